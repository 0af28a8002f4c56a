"""The intervention operator M, the value of intervening now, and the law μ* of the jump that attains it.

    classical    Mψ(x) = min over y of ψ(y) + l(y - x)
    randomized   Mψ(x) = -λ₂ log E exp(-(ψ(Y) + l(Y - x)) / λ₂),  with Y from the landing law

The expectation is a weighted sum over landing points. They do not depend on x, so ψ is evaluated on them once.
With lots or a cap, a jump only aims at such a point, and lands on the nearest that it may.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.numerics import TINY, Function
from impulse_rl.numerics.interpolation import evenly, locate, trapezoid_weights
from impulse_rl.problem.coordinates import JumpCost
from impulse_rl.problem.problem import Problem
from impulse_rl.problem.randomization import Randomization

FORBIDDEN = 1e200  # stands for an infinite cost where inf - inf would give NaN
LOG_NEGLIGIBLE = -50  # smaller terms count as this, which keeps slow subnormal numbers out
BLOCK = 2**19  # numbers in one block of jumps: small enough to stay in cache
TRIALS = 17  # each round narrows the bracket around a target eightfold
OFF_GRID = 1e-9  # of a cell: a landing this far past the last node is rounding


class GibbsTerms(NamedTuple):
    """The terms of the expectation in M, along the last axis. Each is `relative` times exp(`log_largest`)."""

    relative: Tensor
    log_largest: Tensor
    lambda2: float


def gibbs_terms(costs: Tensor, log_weights: Tensor, lambda2: float) -> GibbsTerms:
    """weight · exp(-cost / λ₂) for each landing point, in a form that cannot overflow."""
    logs = torch.add(log_weights, costs, alpha=-1 / lambda2)
    largest = logs.amax(-1)
    return GibbsTerms(logs.sub_(largest[..., None]).clamp_(min=LOG_NEGLIGIBLE).exp_(), largest, lambda2)


def intervention_value(terms: GibbsTerms) -> Tensor:
    """Mψ."""
    return -terms.lambda2 * (terms.log_largest + terms.relative.sum(-1).log())


def jump_law(terms: GibbsTerms) -> Tensor:
    """μ*: the probability of landing on each point."""
    return terms.relative / terms.relative.sum(-1, keepdim=True)


def jump_costs(l: JumpCost, x: Tensor, y: Tensor) -> Tensor:
    """l(y - x) for states `(n, dim)` and landing points `(m, dim)`: shape (n, m)."""
    blocks = [l(y - part[:, None], part[:, None]) for part in x.split(max(1, BLOCK // y.numel()))]
    return torch.cat(blocks).double().nan_to_num_(FORBIDDEN, FORBIDDEN)


class Jumps:
    """The jumps from states x `(n,)` on the line that aim at points y, `(m,)` or `(n, m)`, for a ψ known at `nodes`."""

    def __init__(self, problem: Problem, nodes: Tensor, x: Tensor, y: Tensor) -> None:
        self.nodes, x, feasible = nodes, x[:, None], problem.feasible
        self.jumps = feasible.towards(x, y)
        self.landings = feasible.tidy(x + self.jumps) if feasible.limited else feasible.whole(y)
        jumped = problem.jump(x[..., None], self.jumps[..., None], self.landings[..., None])
        self.prices = jumped.cost.nan_to_num_(FORBIDDEN, FORBIDDEN).masked_fill_(self.jumps == 0, FORBIDDEN)
        self.prices += jumped.last_cost
        self.alive = jumped.alive if problem.bounds.absorbing else None
        self.cell, along = locate(nodes, self.landings)
        self.along = along.clamp(0, 1)
        if feasible.lot:
            self.prices.masked_fill_((along - self.along).abs() > OFF_GRID, FORBIDDEN)
        self.indirect = feasible.limited or self.alive is not None  # else a jump is worth ψ where it aims

    def totals(self, values: Tensor) -> Tensor:
        """l + ψ where each lands, given ψ at the nodes: shape (n, m)."""
        return self.totals_from(torch.lerp(values.take(self.cell), values.take(self.cell + 1), self.along))

    def totals_from(self, landed: Tensor) -> Tensor:
        """The same, given ψ where each lands."""
        return self.prices + (landed if self.alive is None else self.alive * landed)

    def on_nodes(self, weights: Tensor) -> Tensor:
        """Weights `(n, m)` of the jumps, as weights of ψ at the nodes."""
        weights, cell = weights if self.alive is None else self.alive * weights, self.cell.expand_as(weights)
        total = weights.new_zeros(len(weights), len(self.nodes))
        return total.scatter_add_(1, cell, weights * (1 - self.along)).scatter_add_(1, cell + 1, weights * self.along)


class GridOperator:
    """M by the trapezoid rule, on a grid whose nodes are both the states and the landing points."""

    def __init__(self, problem: Problem, nodes: Tensor) -> None:
        self.nodes, self.points = nodes, nodes[:, None]
        self._jumps = Jumps(problem, nodes, nodes, nodes)
        vanishing = nodes.new_tensor([[TINY], [-TINY]]).expand(len(nodes), 2, 1)
        self._fixed = problem.l(vanishing, self.points[:, None]).nan_to_num(FORBIDDEN, FORBIDDEN)

    def __call__(self, values: Tensor, law: Randomization) -> tuple[Tensor, Tensor]:
        """Mψ at the nodes and μ*, as weights of ψ at the nodes, given ψ there."""
        # l may step at ξ = 0. Half of that node's weight belongs to each side.
        halves = torch.full_like(self._fixed, math.log(0.5))
        totals = self._jumps.totals(values)
        totals.diagonal().copy_(values + intervention_value(gibbs_terms(self._fixed, halves, law.lambda2)))
        terms = gibbs_terms(totals, trapezoid_weights(self.nodes).log() + law.log_density(self.points), law.lambda2)
        aimed = jump_law(terms)
        return intervention_value(terms), self._jumps.on_nodes(aimed) if self._jumps.indirect else aimed


def best_jumps(
    problem: Problem, candidates: Jumps, x: Tensor, values: Tensor, value: Function, rounds: int
) -> tuple[Tensor, Tensor]:
    """The classical Mψ at x, and the jumps that attain it. The `candidates` aim at nodes where ψ is `values`.

    The search is over all nodes. It then goes on between the neighbours of the best, for some `rounds`.
    """
    nodes, (lowest, best) = candidates.nodes, candidates.totals(values).min(1, keepdim=True)
    jumps = candidates.jumps.gather(1, best)
    low, high = nodes[(best - 1).clamp(min=0)], nodes[(best + 1).clamp(max=len(nodes) - 1)]
    for _ in range(rounds):
        if (high - low).max() <= 2 * max(problem.feasible.unit, problem.feasible.lot / 2):  # nothing else is feasible
            break
        points = low + (high - low) * evenly(0, 1, TRIALS)
        trials = Jumps(problem, nodes, x, points)
        totals, best = trials.totals_from(value(trials.landings[..., None])).min(1, keepdim=True)
        lowest, jumps = lowest.minimum(totals), torch.where(totals <= lowest, trials.jumps.gather(1, best), jumps)
        low, high = points.gather(1, (best - 1).clamp(min=0)), points.gather(1, (best + 1).clamp(max=TRIALS - 1))
    return lowest[:, 0], jumps[:, 0].where(lowest[:, 0] < FORBIDDEN / 2, 0)


@dataclass(frozen=True)
class SampledOperator:
    """M for one ψ in any dimension, from weighted landing points that all states share."""

    l: JumpCost
    points: Tensor  # (m, dim)
    log_weights: Tensor  # (m,), of the integration rule times exp(-ψ / λ₂)
    lambda2: float

    def terms(self, x: Tensor) -> GibbsTerms:
        return gibbs_terms(jump_costs(self.l, x.to(self.points.dtype), self.points), self.log_weights, self.lambda2)

    def __call__(self, x: Tensor) -> Tensor:
        """Mψ at states `(n, dim)`."""
        parts = x.split(max(1, BLOCK // len(self.points)))
        return torch.cat([intervention_value(self.terms(part)) for part in parts])
