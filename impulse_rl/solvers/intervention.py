"""The intervention operator M, the value of intervening now.

    classical    Mψ(x) = min over y of ψ(y) + l(y - x)
    randomized   Mψ(x) = -λ log E exp(-(ψ(Y) + l(Y - x)) / λ),  Y from the landing law

The randomized one is attained by the Gibbs law μ*, whose density is proportional to the integrand.
Landing points do not depend on x, so ψ is evaluated on them once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from impulse_rl.problem.formula import Function
from impulse_rl.problem.model import TINY
from impulse_rl.simulation.regions import interpolate, locate
from impulse_rl.solvers.fit import Randomization
from impulse_rl.solvers.networks import Network, features

Pooling = Callable[[Tensor, Tensor], Tensor]

FORBIDDEN = 1e200  # stands for an infinite cost where inf - inf would give NaN
BLOCK = 2**19  # numbers in one block of jumps: small enough to stay in cache


def soft_minimum(costs: Tensor, log_weights: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
    """Return -λ log Σ w exp(-cost / λ) along the last axis, and the Gibbs probabilities."""
    logits = torch.add(log_weights, costs, alpha=-1 / temperature)
    top = logits.amax(-1, keepdim=True)
    gibbs = logits.sub_(top).clamp_(min=-50).exp_()  # the floor keeps slow subnormal numbers out
    total = gibbs.sum(-1, keepdim=True)
    return -temperature * (top + total.log())[..., 0], gibbs.div_(total)


def jump_costs(l: Function, x: Tensor, y: Tensor) -> Tensor:
    """l(y - x) for states `(n, dim)` and landing points `(m, dim)`: shape (n, m)."""
    blocks = [l(y - part[:, None]) for part in x.split(max(1, BLOCK // y.numel()))]
    return torch.cat(blocks).double().nan_to_num_(FORBIDDEN, FORBIDDEN)


def trapezoid_weights(nodes: Tensor) -> Tensor:
    return torch.cat([nodes[1:2] - nodes[:1], nodes[2:] - nodes[:-2], nodes[-1:] - nodes[-2:-1]]) / 2


class Quadrature:
    """The trapezoid rule on a grid whose nodes are both the states and the landing points."""

    def __init__(self, l: Function, nodes: Tensor) -> None:
        self.nodes, self.points = nodes, nodes[:, None]
        self._costs = jump_costs(l, self.points, self.points)
        self._fixed = l(nodes.new_tensor([[TINY], [-TINY]])).clamp(max=FORBIDDEN)

    def __call__(self, values: Tensor, randomization: Randomization) -> tuple[Tensor, Tensor]:
        """Mψ at the nodes, and μ* from each node to each."""
        # l may step at ξ = 0. Half of that node's weight belongs to each side.
        half = self._fixed.new_full((2,), math.log(0.5))
        self._costs.diagonal().copy_(soft_minimum(self._fixed, half, randomization.lambda2)[0])
        log_weights = trapezoid_weights(self.nodes).log() + randomization.log_density(self.points)
        return soft_minimum(self._costs, log_weights - values / randomization.lambda2, randomization.lambda2)


@dataclass(frozen=True)
class Tabulated:
    """M for a frozen ψ in one dimension: computed on nodes, interpolated between them.

    What is interpolated is the advantage ψ - Mψ. It is nearly flat where ψ is steep, whereas an error in Mψ
    itself could there exceed the fixed cost, and make jumping on the spot look profitable.
    """

    nodes: Tensor  # (k,)
    table: Tensor  # (k,)
    gibbs: Tensor  # (k, m)
    points: Tensor  # (m, 1)

    def advantage(self, x: Tensor, value: Tensor) -> Tensor:
        """ψ - Mψ at states `(n, branches, dim)` where ψ is `value`."""
        return interpolate(self.nodes, self.table, x[..., 0])

    def gradient(self, network: Network) -> Pooling:
        """∂(ψ - Mψ)/∂head with μ* held, pooled as `network.pooled` pools ∂ψ/∂head."""
        at_nodes = features(network, self.nodes[:, None]) - self.gibbs @ features(network, self.points)

        def pooled(x: Tensor, weights: Tensor) -> Tensor:
            cell, along = locate(self.nodes, x[..., 0])
            along = along.clamp(0, 1)
            shares = torch.cat([weights * (1 - along), weights * along], 1)
            return embedding_bag(torch.cat([cell, cell + 1], 1), at_nodes, per_sample_weights=shares, mode="sum")

        return pooled


@dataclass(frozen=True)
class Sampled:
    """Mψ for a frozen ψ in any dimension, from weighted landing points that all states share."""

    l: Function
    points: Tensor  # (m, dim)
    log_weights: Tensor  # (m,), of the integration rule times exp(-ψ / λ)
    temperature: float

    def law(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mψ at states `(n, dim)`, and μ* from each of them to the points."""
        costs = jump_costs(self.l, x.to(self.points.dtype), self.points)
        return soft_minimum(costs, self.log_weights, self.temperature)

    def __call__(self, x: Tensor) -> Tensor:
        return torch.cat([self.law(part)[0] for part in x.split(max(1, BLOCK // len(self.points)))])

    def advantage(self, x: Tensor, value: Tensor) -> Tensor:
        """As `Tabulated.advantage`. M is costly here, and the first branch is a fair sample of them all."""
        return (value[:, 0] - self(x[:, 0]))[:, None].expand_as(value)

    def gradient(self, network: Network) -> Pooling:
        landed = features(network, self.points.double())
        return lambda x, weights: weights.sum(1, True) * (features(network, x[:, 0]) - self.law(x[:, 0])[1] @ landed)


Frozen = Tabulated | Sampled


class GridMinimum:
    """The classical operator on a grid: a global search among some nodes, then a local one among all."""

    def __init__(self, l: Function, nodes: Tensor) -> None:
        self._l, self._nodes = l, nodes
        self._stride = max(1, len(nodes) // 256)
        coarse = nodes[:: self._stride, None]
        self._coarse_costs = jump_costs(l, coarse, coarse).fill_diagonal_(FORBIDDEN)

    def __call__(self, values: Tensor, guess: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Mψ at the nodes, and the index of the best landing node. It is no worse than `guess`."""
        stride, here = self._stride, torch.arange(len(self._nodes))
        coarse = (self._coarse_costs + values[::stride]).argmin(1) * stride
        neighbours = [coarse[(here // stride + k).clamp(max=len(coarse) - 1)] for k in (0, 1)]
        trials = torch.stack(neighbours + ([] if guess is None else [guess]), 1)
        while True:
            costs = self._l((self._nodes[trials] - self._nodes[:, None])[..., None]) + values[trials]
            costs = costs.nan_to_num(FORBIDDEN, FORBIDDEN).masked_fill(trials == here[:, None], FORBIDDEN)
            best, choice = costs.min(1, keepdim=True)
            target = trials.gather(1, choice)
            if stride == 0:
                return best[:, 0], target[:, 0]
            trials = (target + torch.tensor([0, -stride, stride])).clamp(0, len(here) - 1)
            stride //= 2
