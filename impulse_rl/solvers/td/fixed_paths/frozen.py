"""Mψⁿ, frozen for one outer iteration."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from impulse_rl.networks.base import Network
from impulse_rl.numerics.interpolation import locate
from impulse_rl.problem.intervention import FORBIDDEN, SampledOperator, jump_law

Pooling = Callable[[Tensor, Tensor], Tensor]  # like `Network.pooled`


class Frozen(ABC):
    operator: SampledOperator | None = None  # Mψⁿ at any state, which a policy in several dimensions needs

    @abstractmethod
    def advantage(self, x: Tensor, value: Tensor) -> Tensor:
        """ψⁿ - Mψⁿ at states `(n, branches, dim)` where ψⁿ is `value`."""

    @abstractmethod
    def advantage_gradient(self, network: Network) -> Pooling:
        """∂(ψ - Mψ)/∂head with μ* held, as a weighted sum over branches."""


class NeverIntervene(Frozen):
    def advantage(self, x: Tensor, value: Tensor) -> Tensor:
        return torch.full_like(value, -FORBIDDEN)

    def advantage_gradient(self, network: Network) -> Pooling:
        return lambda x, weights: weights.new_zeros(())


@dataclass(frozen=True)
class Held(Frozen):
    """Mψⁿ stays where it is while ψ moves on from the `earlier` network, ψⁿ."""

    frozen: Frozen
    earlier: Network

    def advantage(self, x: Tensor, value: Tensor) -> Tensor:
        earlier = self.earlier(x)
        return value - earlier + self.frozen.advantage(x, earlier)

    def advantage_gradient(self, network: Network) -> Pooling:
        return network.pooled


@dataclass(frozen=True)
class Tabulated(Frozen):
    """In one dimension: computed on nodes, and interpolated between them.

    What is interpolated is the advantage ψ - Mψ. It is nearly flat where ψ is steep, whereas an error in Mψ
    itself could there exceed the fixed cost, and make jumping on the spot look profitable.

    With a period it can be the other way round: next to ruin, the value of waiting is steep and Mψ is not. So
    both are then interpolated, and the smaller advantage counts.
    """

    nodes: Tensor  # (k,)
    advantages: Tensor  # (k,)
    jump_law: Tensor  # (k, m)
    points: Tensor  # (m, 1)
    intervene: Tensor | None = None  # (k,), Mψ itself

    def advantage(self, x: Tensor, value: Tensor) -> Tensor:
        cell, along = locate(self.nodes, x[..., 0])

        def between(known: Tensor) -> Tensor:
            return torch.lerp(known.take(cell), known.take(cell + 1), along.clamp(0, 1))

        advantage = between(self.advantages)
        return advantage if self.intervene is None else advantage.minimum(value - between(self.intervene))

    def advantage_gradient(self, network: Network) -> Pooling:
        landed = network.cross(network.features(self.points), self.jump_law.T.contiguous()).T
        at_nodes = network.features(self.nodes[:, None]) - landed

        def pooled(x: Tensor, weights: Tensor) -> Tensor:
            cell, along = locate(self.nodes, x[..., 0])
            along = along.clamp(0, 1)
            shares = torch.cat([weights * (1 - along), weights * along], 1)
            return embedding_bag(torch.cat([cell, cell + 1], 1), at_nodes, per_sample_weights=shares, mode="sum")

        return pooled


class Sampled(Frozen):
    """In any dimension. M is costly here, so it is taken at the first branch, which is a fair sample of them all."""

    operator: SampledOperator

    def __init__(self, operator: SampledOperator) -> None:
        self.operator = operator

    def advantage(self, x: Tensor, value: Tensor) -> Tensor:
        return (value[:, 0] - self.operator(x[:, 0]))[:, None].expand_as(value)

    def advantage_gradient(self, network: Network) -> Pooling:
        at_points = network.features(self.operator.points.double())

        def pooled(x: Tensor, weights: Tensor) -> Tensor:
            landed = jump_law(self.operator.terms(x[:, 0])) @ at_points
            return weights.sum(1, keepdim=True) * (network.features(x[:, 0]) - landed)

        return pooled
