"""Importance sampling from a Gaussian proposal, refitted at each freeze to where jumps land."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from impulse_rl.numerics import Function
from impulse_rl.numerics.random import Random
from impulse_rl.problem.intervention import SampledOperator, jump_law
from impulse_rl.problem.randomization import Randomization
from impulse_rl.solvers.td.fixed_paths.environment import Environment
from impulse_rl.solvers.td.fixed_paths.frozen import Sampled
from impulse_rl.solvers.td.fixed_paths.landing.base import LandingRule

SURVEY = 4096  # points drawn to refit the proposal
PROBES = 64  # states whose jumps it is fitted to
HALVINGS, EFFECTIVE_SHARE = 24, 0.2  # in many dimensions a few points would otherwise decide a whole covariance
NARROWEST = 0.01  # the least standard deviation of the proposal, in widths over dim


def effective_size(probabilities: Tensor) -> Tensor:
    return 1 / probabilities.square().sum(-1)


class Importance(LandingRule):
    """If the landing law is free, it is the proposal itself.

    It then closes in on the best landing points, and the entropy charge for finding them, which grows with the
    dimension, fades.
    """

    mean: Tensor
    root: Tensor  # of the covariance
    sample_size: Tensor

    def __init__(self, environment: Environment, points: int, device: torch.device) -> None:
        super().__init__(environment, points, device)
        scales = environment.scales
        self.width, self.dim = scales.width.to(device), environment.problem.dim
        self.register_buffer("mean", scales.center.to(device, copy=True))
        self.register_buffer("root", torch.diag(self.width / (2 * math.sqrt(self.dim))))  # half a width in all
        self.register_buffer("sample_size", self.width.new_zeros(()))

    def freeze(self, value: Function, law: Randomization, random: Random) -> Sampled:
        rays = self.width * random.directions(PROBES // 2, self.dim)
        probes = self.mean + torch.cat([rays, -rays])
        survey, sample = (self._draw(count, value, law, random) for count in (SURVEY, self.count))
        self.sample_size.copy_(effective_size(jump_law(sample.terms(probes))).median())
        self._refit(survey.points.double(), jump_law(survey.terms(probes)).mean(0))
        return Sampled(sample)

    def metrics(self) -> dict[str, float]:
        return {"effective_sample_size": float(self.sample_size)}

    def landing_law(self, law: Randomization) -> Randomization:
        if not law.free_landing:
            return law
        return replace(law, landing_mean=self.mean.cpu(), landing_std=self.root.norm(dim=1).cpu())

    def _draw(self, count: int, value: Function, law: Randomization, random: Random) -> SampledOperator:
        half = random.normal((count + 1) // 2, self.dim)
        noise = torch.cat([half, -half])
        points = self.mean + noise @ self.root.T
        log_weights = -value(points) / law.lambda2 - math.log(len(points))
        if not law.free_landing:
            log_proposal = (
                -(noise.square().sum(1) + self.dim * math.log(2 * math.pi)) / 2 - self.root.diag().log().sum()
            )
            log_weights = log_weights + law.log_density(points) - log_proposal
        return SampledOperator(self.environment.problem.l, points.float(), log_weights, law.lambda2)

    def _refit(self, points: Tensor, probabilities: Tensor) -> None:
        """Match the moments of where jumps land, after flattening the weights until enough of the points count."""
        powers = 0.5 ** torch.arange(HALVINGS, device=points.device)
        tempered = torch.softmax(powers[:, None] * probabilities.log(), 1)
        too_sharp = (effective_size(tempered) < EFFECTIVE_SHARE * len(points)).sum()
        weights = tempered[min(int(too_sharp), HALVINGS - 1)]
        self.mean.copy_(weights @ points)
        covariance = (weights[:, None] * (points - self.mean)).T @ (points - self.mean)
        floor = (NARROWEST * self.width / self.dim).square().diag()
        self.root.copy_(torch.linalg.cholesky_ex(covariance + floor)[0])
