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
from impulse_rl.scaling.rules import Rule

HIDDEN = 48
SIGHT = 2.0  # widths from the centre. Further out, the actor answers as it does there
REGION = 3.0  # widths. W is not trained further out, so there a jump that leads back is always made
JOINS_FROM = 0.6  # of the way to its trigger, a coordinate with its own fee at first joins the others' jump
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

    def __init__(self, frame: Frame, limits: Limits, random: Random) -> None:
        super().__init__()
        self.limits, dim, movable = limits, len(frame.center), limits.movable
        self.register_buffer("center", frame.center.clone())
        self.register_buffer("width", frame.width.clone())
        sees_all = torch.arange(HIDDEN) < HIDDEN // 2
        self.register_buffer("sees", (sees_all[:, None] | ~movable).float())
        self.register_buffer("pace", torch.where(sees_all, 1 / movable.sum() ** 2, (~movable).any()).float())
        self.inner = nn.Parameter(
            random.normal(HIDDEN, dim).float() / self.sees.sum(1, keepdim=True).clamp(min=1).sqrt()
        )
        self.bias = nn.Parameter(random.normal(HIDDEN).float() / 2)
        self.levels = nn.Parameter(
            torch.zeros(dim if limits.is_one_way else 2 * dim).float()
        )  # the targets, then the spreads
        self.outer = nn.Parameter(torch.zeros(len(self.levels), HIDDEN).float())
        # A smaller gap is not worth closing. This is trained only if each coordinate has a fixed cost of its own.
        self.least = nn.Parameter(torch.zeros(dim).float())

    def start_from(self, rule: Rule, has_own_fees: bool) -> None:
        target, spread = (rule.lower_target + rule.upper_target) / 2, (rule.upper_target - rule.lower_target) / 2
        levels = torch.cat([(target - self.center) / self.width, spread / self.width + LEAST_SPREAD])
        self.levels.data.copy_(levels[: len(self.levels)])
        if has_own_fees and rule.kind == "own_bands":
            band = torch.where(self.limits.rise > 0, target - rule.lower_trigger, rule.upper_trigger - target)
            self.least.data.copy_(JOINS_FROM * band.clamp(min=0) * self.limits.movable / self.width)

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

    def must_jump(self, x: Tensor, xi: Tensor) -> Tensor:
        return ((self.actor.center - x) * xi.sign() / self.actor.width).amax(-1) >= REGION

    def advantage(self, x: Tensor, value: Tensor) -> Tensor:
        return value - self.intervene(x, self.jump(x))

    def advantage_gradient(self, network: Network) -> Pooling:
        return lambda x, weights: network.pooled(x, weights) - network.pooled(x + self.jump(x), weights)

    def value(self, x: Tensor) -> Tensor:
        """ψ."""
        intervene = self.intervene(x, xi := self.jump(x))
        return intervene.where(self.must_jump(x, xi), self.network(x).minimum(intervene))

    def to_device(self, device: torch.device) -> "Decider":
        self.actor.limits = self.actor.limits.to(device)
        return self.to(device)
