"""The landing rule that trains the actor down the slope of W + l."""

from typing import Any

import torch
from torch import Tensor

from impulse_rl.learner.gradient import cosine_decay
from impulse_rl.learner.landing.base import LandingRule
from impulse_rl.learner.on_policy.actor import Decider
from impulse_rl.learner.on_policy.paths import OwnPaths
from impulse_rl.learner.transitions import Environment
from impulse_rl.numerics import Function
from impulse_rl.numerics.random import Random
from impulse_rl.problem.randomization import Randomization

STEPS, LEARNING_RATE, BETAS = 8, 3e-3, (0.9, 0.99)  # in each outer iteration; the rate is in widths
PATIENCE = 8  # outer iterations, until W has seen whole cycles and its slope means something
SLOWEST = 0.1  # of the learning rate: the actor must keep up with W to the end
REACH = 0.05  # widths on each side of the target over which a slope is taken, which smooths the curves' corners
IDLE_PULL = 0.05  # on a target that is not in use. It is faint, as a pull that goes one way turns noise into a bias
HAIR = 1e-9  # widths: the shortest jump that still pays its own fixed cost


class ActorLanding(LandingRule):
    """Slopes are differences along one random coordinate for each state, so l may be any function at all."""

    def __init__(self, environment: Environment, points: int, paths: OwnPaths, iterations: int) -> None:
        super().__init__(environment, points, paths.x.device)
        self._paths, self._iterations, self._done = paths, iterations, 0
        self.actor = paths.decider.actor
        self._optimizer = torch.optim.Adam(self.actor.parameters(), betas=BETAS, fused=True)

    def freeze(self, value: Function, law: Randomization, random: Random) -> Decider:
        self._done += 1
        share = max(cosine_decay(self._done / self._iterations), SLOWEST)
        self._optimizer.param_groups[0]["lr"] = share * LEARNING_RATE
        for _ in range(STEPS if self._done >= PATIENCE else 0):
            self._improve(self._paths.deciding[random.integers(len(self._paths.deciding), self.count)], random)
        return self._paths.decider

    def _improve(self, x: Tensor, random: Random) -> None:
        actor, decider, limits = self.actor, self._paths.decider, self.actor.limits
        movable = limits.movable.nonzero()
        axis = movable[random.integers(len(movable), len(x))]
        with torch.enable_grad():
            floor, ceiling = actor(x)
            sides = limits.one_way.where(limits.one_way != 0, (floor + ceiling - 2 * x).detach().sign())
            side, gap = sides.gather(1, axis), torch.where(sides > 0, floor - x, x - ceiling).gather(1, axis)
            least = actor.least[axis] * actor.width[axis]
        room, width, xi = limits.room(x, sides).gather(1, axis), actor.width[axis], decider.jump(x)

        def cost_with(size: Tensor) -> Tensor:
            changed = xi.scatter(1, axis, side * size)
            return (decider.network(x + changed) + decider.l(changed, x))[:, None] / decider.network.unit

        size, reach = gap.clamp(min=HAIR * width).minimum(room), (REACH * width).maximum(limits.unit[axis] / 2)
        shorter, longer = (size - reach).clamp(min=HAIR * width).minimum(room), (size + reach).minimum(room)
        slope = ((cost_with(longer) - cost_with(shorter)) / (longer - shorter)).nan_to_num(0, 0, 0)
        self._optimizer.zero_grad()
        # A target that the state has passed, or cannot reach, may only be pulled back to where it counts.
        idle_pull = torch.where(gap > 0, slope.clamp(min=0), slope.clamp(max=0))
        gap.backward(slope.where((gap > 0) & (gap < room), IDLE_PULL * idle_pull))
        if self._paths.process.costs.has_own_fees:
            # The least gap gives way where it moves a coordinate that is better left, or the reverse.
            gain = (cost_with(torch.zeros_like(size)) - cost_with(size)).nan_to_num(0, 0, 0)
            least.backward(gain.where((gap > 0) & ((gap > least) != (gain > 0)), 0) / width)
        self._optimizer.step()
        actor.least.clamp_(min=0)

    def get_extra_state(self) -> dict[str, Any]:
        return {"done": self._done, "optimizer": self._optimizer.state_dict()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._done = state["done"]
        self._optimizer.load_state_dict(state["optimizer"])
