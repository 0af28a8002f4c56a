"""The actor, which proposes a jump from each state, and the decision between that jump and waiting."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from impulse_rl.learner.frozen import Frozen, Pooling
from impulse_rl.learner.networks.base import Frame, Network
from impulse_rl.learner.networks.hinges import SPAN
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import JumpCost
from impulse_rl.problem.intervention import FORBIDDEN
from impulse_rl.problem.limits import Limits

HIDDEN = 48
SIGHT = 2.0  # widths from the centre. Further out, the actor answers as it does there
LEAST_SPREAD = 1e-3  # widths, at the start: at 0 it would have no slope


class Actor(nn.Module):
    """Each coordinate has a target. One that can jump both ways is left alone within a spread around it.

    Both follow the state: freely where it is only observed, and slowly where it can jump. There they matter less,
    and with many coordinates they would chase the noise of W into places where it was never trained.
    """

    center: Tensor
    width: Tensor
    sees: Tensor
    pace: Tensor

    def __init__(self, frame: Frame, limits: Limits, floor: Tensor, ceiling: Tensor, random: Random) -> None:
        super().__init__()
        self.limits, dim, movable = limits, len(frame.center), limits.movable
        self.register_buffer("center", frame.center.clone())
        self.register_buffer("width", frame.width.clone())
        sees_all = torch.arange(HIDDEN) < HIDDEN // 2
        self.register_buffer("sees", (sees_all[:, None] | ~movable).float())
        self.register_buffer("pace", torch.where(sees_all, 1 / movable.sum() ** 2, (~movable).any().float()))
        self.inner = nn.Parameter(
            random.normal(HIDDEN, dim).float() / self.sees.sum(1, keepdim=True).clamp(min=1).sqrt()
        )
        self.bias = nn.Parameter(random.normal(HIDDEN).float() / 2)
        target, spread = ((floor + ceiling) / 2 - frame.center) / frame.width, (ceiling - floor) / 2 / frame.width
        self.levels = nn.Parameter(
            (target if limits.is_one_way else torch.cat([target, spread + LEAST_SPREAD])).float()
        )
        self.outer = nn.Parameter(torch.zeros(len(self.levels), HIDDEN))
        # A smaller gap is not worth closing. This is trained only if each coordinate has a fixed cost of its own.
        self.least = nn.Parameter(torch.zeros(dim))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The floor and the ceiling for each coordinate. They stay among the knots of W."""
        z = ((x - self.center).float() / self.width.float()).clamp_(-SIGHT, SIGHT)
        levels = linear(self.pace * silu(linear(z, self.sees * self.inner, self.bias)), self.outer, self.levels)
        if self.limits.is_one_way:
            return (target := self._placed(levels)), target
        target, spread = levels.chunk(2, -1)
        spread = spread.abs() * (self.limits.one_way == 0)
        return self._placed(target - spread), self._placed(target + spread)

    def _placed(self, levels: Tensor) -> Tensor:
        """In training they are not held in, so that one that has gone too far still has a slope to come back by."""
        return torch.addcmul(self.center, self.width, levels if levels.requires_grad else levels.clamp(-SPAN, SPAN))

    def wish(self, x: Tensor) -> Tensor:
        """The jump from x, if there were no lots and no caps."""
        limits, (floor, ceiling) = self.limits, self(x)
        landing = limits.whole(floor) if floor is ceiling else x.clamp(limits.whole(floor), limits.whole(ceiling))
        xi = limits.one_way_only(limits.within(landing) - x)
        return xi * (xi.abs() > self.least * self.width) if self.least.any() else xi


class Decider(nn.Module, Frozen):
    """MW(x) is taken at the actor's jump alone: with λ₂ as small as `auto` makes it, μ* is all in one place."""

    def __init__(self, network: Network, actor: Actor, l: JumpCost) -> None:
        super().__init__()
        self.network, self.actor, self.l = network, actor, l

    def jump(self, x: Tensor) -> Tensor:
        return self.actor.limits.nearest(x, self.actor.wish(x))

    def intervene(self, x: Tensor, xi: Tensor) -> Tensor:
        """What it is worth to make the jumps `xi`."""
        return (self.network(x + xi) + self.l(xi, x)).where(xi.any(-1), FORBIDDEN)

    def advantage(self, x: Tensor, value: Tensor) -> Tensor:
        return value - self.intervene(x, self.jump(x))

    def advantage_gradient(self, network: Network) -> Pooling:
        return lambda x, weights: network.pooled(x, weights) - network.pooled(x + self.jump(x), weights)

    def value(self, x: Tensor) -> Tensor:
        """ψ."""
        return self.network(x).minimum(self.intervene(x, self.jump(x)))

    def to_device(self, device: torch.device) -> "Decider":
        self.actor.limits = self.actor.limits.to(device)
        return self.to(device)
