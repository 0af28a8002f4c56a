"""The intervention operator M, the value of intervening now, and the law μ* of the jump that attains it.

    classical    Mψ(x) = min over y of ψ(y) + l(y - x)
    randomized   Mψ(x) = -λ₂ log E exp(-(ψ(Y) + l(Y - x)) / λ₂),  with Y from the landing law

The expectation is a weighted sum over landing points. They do not depend on x, so ψ is evaluated on them once.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.numerics import TINY, Function
from impulse_rl.numerics.interpolation import trapezoid_weights
from impulse_rl.problem.randomization import Randomization

FORBIDDEN = 1e200  # stands for an infinite cost where inf - inf would give NaN
LOG_NEGLIGIBLE = -50  # smaller terms count as this, which keeps slow subnormal numbers out
BLOCK = 2**19  # numbers in one block of jumps: small enough to stay in cache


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


def jump_costs(l: Function, x: Tensor, y: Tensor) -> Tensor:
    """l(y - x) for states `(n, dim)` and landing points `(m, dim)`: shape (n, m)."""
    blocks = [l(y - part[:, None]) for part in x.split(max(1, BLOCK // y.numel()))]
    return torch.cat(blocks).double().nan_to_num_(FORBIDDEN, FORBIDDEN)


class GridOperator:
    """M by the trapezoid rule, on a grid whose nodes are both the states and the landing points."""

    def __init__(self, l: Function, nodes: Tensor) -> None:
        self.nodes, self.points = nodes, nodes[:, None]
        self._costs = jump_costs(l, self.points, self.points)
        self._fixed = l(nodes.new_tensor([[TINY], [-TINY]])).clamp(max=FORBIDDEN)

    def __call__(self, values: Tensor, law: Randomization) -> GibbsTerms:
        """The terms from each node to each, given ψ at the nodes."""
        # l may step at ξ = 0. Half of that node's weight belongs to each side.
        halves = torch.full_like(self._fixed, math.log(0.5))
        self._costs.diagonal().copy_(intervention_value(gibbs_terms(self._fixed, halves, law.lambda2)))
        log_weights = trapezoid_weights(self.nodes).log() + law.log_density(self.points)
        return gibbs_terms(self._costs, log_weights - values / law.lambda2, law.lambda2)


@dataclass(frozen=True)
class SampledOperator:
    """M for one ψ in any dimension, from weighted landing points that all states share."""

    l: Function
    points: Tensor  # (m, dim)
    log_weights: Tensor  # (m,), of the integration rule times exp(-ψ / λ₂)
    lambda2: float

    def terms(self, x: Tensor) -> GibbsTerms:
        return gibbs_terms(jump_costs(self.l, x.to(self.points.dtype), self.points), self.log_weights, self.lambda2)

    def __call__(self, x: Tensor) -> Tensor:
        """Mψ at states `(n, dim)`."""
        parts = x.split(max(1, BLOCK // len(self.points)))
        return torch.cat([intervention_value(self.terms(part)) for part in parts])
