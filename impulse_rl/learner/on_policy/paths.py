"""Experience that follows the policy: fresh steps in every outer iteration, on paths that go on from the last."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from impulse_rl.dynamics.process import Process
from impulse_rl.learner.experience import Experience
from impulse_rl.learner.on_policy.actor import REGION, Decider
from impulse_rl.learner.plan import PathPlan
from impulse_rl.learner.transitions import Transitions
from impulse_rl.numerics.random import Random
from impulse_rl.scaling.tuning import Survey

TWINS = 2
TEMPERATURE, MOST_CHANCE = 0.03, 0.8  # of the decision, as a share of a cycle's money. It must see what waiting brings
EVEN_RATE = 16  # π where acting is just as good as waiting, in jumps a cycle
LANDING_NOISE, TWIN_OFFSET = 0.05, 0.1  # in widths
RESTART_CYCLES = 10  # a path starts afresh about this seldom, or sooner if the discount has made its future moot
ANYWHERE, STATED_SHARE = 1.3, 0.25  # restarts land within this many widths; this share of them on the user's own states


@dataclass(frozen=True)
class Walks(Transitions):
    """Their rows are ordered by step, then by twin, then by path. Paths go on along the first branch."""

    waited: Tensor = field(kw_only=True)  # (steps, paths), whether the next step begins where this one ended


class OwnPaths(Experience):
    """The paper's two randomizations explore: when a path jumps is drawn, and so is where it lands.

    Each path has a twin, which shares its shocks and decisions but lands on the other side of the target. The
    difference between the two shows the slope of the value, with most of the noise cancelled.
    """

    def __init__(
        self, process: Process, survey: Survey, decider: Decider, stated: Tensor, paths: PathPlan, random: Random
    ) -> None:
        """`stated` are states that the user will ask about."""
        self.process, self.decider, self.paths = process.banked(random), decider, paths
        self._center, self._width = decider.actor.center, decider.actor.width
        self._temperature = TEMPERATURE * survey.money
        self._log_odds = min(math.log(EVEN_RATE * process.dt / survey.cycle), 0)
        restart_rate = max(1 / (RESTART_CYCLES * (survey.cycle + process.lead_time)), process.costs.r / 2)
        self._restart_chance, limits, stated = restart_rate * process.dt, decider.actor.limits, stated.to(self._center)
        near = stated.clamp(self._center - REGION / 2 * self._width, self._center + REGION / 2 * self._width)
        self.stated = stated.where(self._is_inside(stated) | ~limits.movable, near)
        # Exploring goes only halfway from the frame to a bound, as the model need not hold on the bound itself.
        self._lowest = (limits.within(self._center - self._width) + limits.lower) / 2
        self._highest = (limits.within(self._center + self._width) + limits.upper) / 2
        self.deciding = survey.states.to(self._center)  # the latest states from which a jump was due
        self.x = self.deciding[random.integers(len(self.deciding), paths.count)].repeat(TWINS, 1, 1)

    def gather(self, random: Random, explore: bool = True) -> Walks:
        record, deciding = [], []
        for _ in range(self.paths.steps):
            after, cost = self.process.step(self.x, self.paths.branches, random)
            x = after[0, :, 0]
            xi = self.decider.jump(x)
            advantage = self.decider.network(x) - self.decider.intervene(x, xi)
            chance = self._chance(advantage) if explore else advantage > 0
            draw, restart_draw = random.uniform(2, len(x))
            jumps = (draw < chance) | ~self._is_inside(x).all(-1)
            restarts = (restart_draw < self._restart_chance * explore) | ~self._is_inside(x + xi).all(-1)
            record.append((self.x, cost.mean(-1), after, ~(jumps | restarts)))
            deciding.append(x[jumps | (advantage > 0)])
            self.x, rows = after[:, :, 0].clone(), (jumps | restarts).nonzero()[:, 0]
            if len(rows):
                landings = torch.where(restarts[rows, None], self._anywhere(len(rows), random), (x + xi)[rows])
                self.x[:, rows] = self._twins_around(landings, random) if explore else landings
        self.deciding = due if len(due := torch.cat(deciding)) else self.deciding
        x, cost, after, waited = (torch.stack(part) for part in zip(*record, strict=True))
        x, cost, after = (part.flatten(0, 2) for part in (x, cost, after))
        weights = cost.new_full(after.shape[:2], 1 / self.paths.branches)
        return Walks(x, cost / self.process.dt, torch.full_like(cost, self.process.dt), after, weights, waited=waited)

    def _chance(self, advantage: Tensor) -> Tensor:
        """Of a jump: πΔt / (1 + πΔt)."""
        return (advantage / self._temperature + self._log_odds).sigmoid().clamp(max=MOST_CHANCE)

    def _is_inside(self, x: Tensor) -> Tensor:
        return (x - self._center).abs() < REGION * self._width

    def _anywhere(self, count: int, random: Random) -> Tensor:
        """One of the stated states, or some way from its target towards any other place."""
        limits, stated = self.decider.actor.limits, self.stated[random.integers(len(self.stated), count)]
        other = self._center + ANYWHERE * self._width * (2 * random.uniform(*stated.shape) - 1)
        share, draw = random.uniform(2, count, 1)
        between = limits.whole(
            torch.lerp(stated + self.decider.jump(stated), other.clamp(self._lowest, self._highest), share)
        )
        return self.process.confined(between.where(limits.movable & (draw > STATED_SHARE), stated))

    def _twins_around(self, landings: Tensor, random: Random) -> Tensor:
        limits = self.decider.actor.limits
        noise, offset = self._width * random.normal(2, *landings.shape)
        twins = landings + LANDING_NOISE * noise + TWIN_OFFSET * torch.stack([offset, -offset])
        twins = twins.clamp(self._lowest.minimum(landings), self._highest.maximum(landings))
        rounded = limits.whole(twins + limits.unit * (random.uniform(*twins.shape) - 0.5))  # up or down, without bias
        return self.process.confined(rounded.where(limits.movable, landings))

    def state_dict(self) -> dict[str, Any]:
        return {"x": self.x, "deciding": self.deciding}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.x, self.deciding = (state[name].to(self.x) for name in ("x", "deciding"))
