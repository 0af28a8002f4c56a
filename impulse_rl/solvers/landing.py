"""Rules for the integral over landing points in Mψ. `freeze` evaluates ψ once and returns Mψ as a function."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from impulse_rl.problem.formula import Function
from impulse_rl.problem.model import Costs
from impulse_rl.simulation.scales import Scales
from impulse_rl.simulation.simulators import Random
from impulse_rl.solvers.fit import Randomization
from impulse_rl.solvers.intervention import Frozen, Quadrature, Sampled, Tabulated


def effective_size(probabilities: Tensor) -> Tensor:
    return 1 / probabilities.square().sum(-1)


class LandingRule(nn.Module):
    """A module only so that what a rule adapts is saved and moved with the network."""

    def freeze(self, value: Function, randomization: Randomization, random: Random) -> Frozen:
        raise NotImplementedError

    def metrics(self) -> dict[str, Tensor]:
        return {}

    def landing_law(self, randomization: Randomization) -> Randomization:
        """`randomization` with the landing law that the rule last used."""
        return randomization


class QuadratureRule(LandingRule):
    def __init__(self, costs: Costs, nodes: Tensor) -> None:
        super().__init__()
        self._rule = Quadrature(costs.l, nodes)

    def freeze(self, value: Function, randomization: Randomization, random: Random) -> Frozen:
        rule = self._rule
        values = value(rule.points)
        intervene, gibbs = rule(values, randomization)
        return Tabulated(rule.nodes, values - intervene, gibbs, rule.points)


class MonteCarloRule(LandingRule):
    """Fresh draws from the landing law, as in the paper. In one dimension Mψ is tabulated on `nodes`."""

    def __init__(self, costs: Costs, count: int, nodes: Tensor | None) -> None:
        super().__init__()
        self._costs, self._count, self._nodes = costs, count, nodes

    def freeze(self, value: Function, randomization: Randomization, random: Random) -> Frozen:
        noise = random.normal(self._count, self._costs.dim)
        points = randomization.landing_mean.to(noise) + randomization.landing_std.to(noise) * noise
        log_weights = -value(points) / randomization.lambda2 - math.log(self._count)
        outside = ((points <= self._costs.bounds[0]) | (points >= self._costs.bounds[1])).any(-1)
        sampled = Sampled(self._costs.l, points, log_weights.masked_fill(outside, -math.inf), randomization.lambda2)
        if self._nodes is None:
            return sampled
        intervene, gibbs = sampled.law(self._nodes[:, None])
        return Tabulated(self._nodes, value(self._nodes[:, None]) - intervene, gibbs, points)


class ImportanceRule(LandingRule):
    """A Gaussian proposal, refitted at each freeze to where jumps land.

    With `follow`, the landing law is the proposal itself. It then closes in on the best landing points, and the
    entropy charge for finding them, which grows with the dimension, fades.
    """

    mean: Tensor
    root: Tensor
    size: Tensor

    SURVEY = 4096  # points drawn to refit the proposal
    PROBES = 64  # states whose jumps it is fitted to

    def __init__(self, costs: Costs, scales: Scales, count: int, follow: bool) -> None:
        super().__init__()
        self._costs, self._scales, self._count, self._follow = costs, scales, count, follow
        self.register_buffer("mean", scales.center.clone())
        self.register_buffer("root", torch.diag(scales.width / (2 * math.sqrt(costs.dim))))
        self.register_buffer("size", scales.center.new_zeros(()))

    def freeze(self, value: Function, randomization: Randomization, random: Random) -> Frozen:
        rays = self._scales.width.to(self.mean) * random.directions(self.PROBES // 2, self._costs.dim)
        probes = self.mean + torch.cat([rays, -rays])
        survey = self._draw(self.SURVEY, value, randomization, random)
        sampled = self._draw(self._count, value, randomization, random)
        precise, landing = survey.law(probes)
        rough, gibbs = sampled.law(probes)
        self.size.copy_(effective_size(gibbs).median())
        self._refit(survey.points.double(), landing.mean(0))
        # Most of the small sample's error is common to all states, and the large one measures it.
        return replace(sampled, log_weights=sampled.log_weights + (rough - precise).mean() / sampled.temperature)

    def metrics(self) -> dict[str, Tensor]:
        return {"effective_sample_size": self.size}

    def landing_law(self, randomization: Randomization) -> Randomization:
        if not self._follow:
            return randomization
        return replace(randomization, landing_mean=self.mean.cpu(), landing_std=self.root.norm(dim=1).cpu())

    def _draw(self, count: int, value: Function, randomization: Randomization, random: Random) -> Sampled:
        dim = self._costs.dim
        half = random.normal((count + 1) // 2, dim)
        noise = torch.cat([half, -half])
        # μ* has heavier tails than a Gaussian of its own variance, and one draw out there would outweigh the rest.
        root = self.root * (1 if self._follow else 1 + 1 / dim)
        points = self.mean + noise @ root.T
        log_weights = -value(points) / randomization.lambda2 - math.log(len(points))
        if not self._follow:
            log_proposal = -(noise.square().sum(1) + dim * math.log(2 * math.pi)) / 2 - root.diag().log().sum()
            log_weights = log_weights + randomization.log_density(points) - log_proposal
        return Sampled(self._costs.l, points.float(), log_weights, randomization.lambda2)

    def _refit(self, points: Tensor, landing: Tensor) -> None:
        """Match moments, after tempering the weights until a fifth of the points count."""
        powers = 0.5 ** torch.arange(24, device=points.device)
        tempered = torch.softmax(powers[:, None] * landing.log(), 1)
        too_few = (effective_size(tempered) < len(points) / 5).sum().clamp(max=len(powers) - 1)
        weights = tempered.index_select(0, too_few[None])[0]
        mean = weights @ points
        covariance = (weights[:, None] * (points - mean)).T @ (points - mean)
        floor = ((0.2 if self._follow else 0.01) * self._scales.width.to(mean) / len(mean)) ** 2
        trust = 1 / (1 + len(mean) ** 2 / effective_size(weights))  # correlations are noisy in many dimensions
        covariance = trust * covariance + torch.diag((1 - trust) * covariance.diag() + floor)
        self.mean.copy_(mean)
        self.root.copy_(torch.linalg.cholesky_ex(covariance)[0])
