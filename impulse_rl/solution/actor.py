"""A solution that was learned on its own paths: a network for the value, and an actor for the jump."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.dynamics.process import StateOf, position
from impulse_rl.fit import Fit
from impulse_rl.learner.networks.base import Frame
from impulse_rl.learner.networks.hinges import SPAN, Hinges
from impulse_rl.learner.on_policy.actor import SIGHT, Actor, Decider
from impulse_rl.learner.on_policy.conclusion import ActorFit, lengths
from impulse_rl.numerics.interpolation import evenly
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import JumpCost
from impulse_rl.problem.limits import Limits
from impulse_rl.scaling.ball import Ball
from impulse_rl.scaling.scales import Range
from impulse_rl.solution.controller import DENSITY_POINTS, Controller, State, law_state
from impulse_rl.solution.field import SHOWN_SPREADS, plane_table
from impulse_rl.solution.policy import Moment, Policy
from impulse_rl.solution.targets import usual_targets
from impulse_rl.summary import NO_LEVELS, PolicyReport
from impulse_rl.task import Task

BLOCK = 2**16  # numbers of the states that are decided at a time, so that they stay in cache


@dataclass(frozen=True)
class ActorPolicy(Policy):
    """Act where the actor's jump is worth more than waiting, or is longer than any that was ever put off."""

    decider: Decider
    rim: Tensor
    threshold: float
    report: PolicyReport
    state_of: StateOf

    def to(self, device: torch.device) -> "ActorPolicy":
        return replace(self, decider=copy.deepcopy(self.decider).to_device(device), rim=self.rim.to(device))

    def jump(self, x: Tensor) -> Tensor:
        parts = map(self.weigh, x.split(max(1, BLOCK // x.shape[1])))
        return torch.cat([xi.where(advantage[:, None] > 0, 0) for xi, advantage in parts])

    def decide(self, now: Moment) -> Tensor:
        return self.jump(self.state_of(now.x, now.pending))[:, -now.x.shape[1] :]

    def weigh(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The actor's jumps, and what each gains over waiting. Past the rim, that is infinite."""
        actor, network = self.decider.actor, self.decider.network
        xi = actor.limits.nearest(x, wish := actor.wish(x))
        # A coordinate that is far out and stays there would only blur the difference.
        seen = x.where(xi != 0, x.clamp(actor.center - SIGHT * actor.width, actor.center + SIGHT * actor.width))
        advantage = network(seen) - network(seen + xi) - self.decider.l(xi, x) - self.threshold
        is_far = (lengths(wish, actor.width) > self.rim).any(-1) | self.decider.must_jump(x, xi)
        return xi, advantage.masked_fill(is_far, math.inf).masked_fill(~xi.any(-1), -math.inf)

    def describe(self) -> PolicyReport:
        return self.report.copy()


class ActorController(Controller):
    state_of = staticmethod(position)
    policy: ActorPolicy

    def __init__(self, state: State, size: NetworkSettings, l: JumpCost) -> None:
        super().__init__(state)
        center, width, self.dim = state["decider"]["actor.center"], state["decider"]["actor.width"], state["dim"]
        frame = Frame(center, width, 1.0, Ball(center, width, SIGHT))
        actor = Actor(frame, Limits(**state["limits"]), Random(0))
        decider = Decider(Hinges(size, frame, Random(0)), actor, l)
        decider.requires_grad_(False).load_state_dict(state["decider"])
        self.policy = ActorPolicy(decider, state["rim"], state["threshold"], state["report"], self.state_of)

    @classmethod
    def from_fit(cls, fit: ActorFit, task: Task) -> Self:
        decider, x = fit.decider, fit.deciding
        xi = decider.jump(x) if len(x) else x
        assert fit.law is not None
        report = PolicyReport(**NO_LEVELS, shape="region", center=fit.law.landing_mean[-task.costs.dim :].tolist())
        report["targets"] = usual_targets(x[:, -task.costs.dim :], xi[:, -task.costs.dim :], task.names)
        state = {
            "law": law_state(fit.law),
            "dim": task.costs.dim,
            "decider": dict(decider.state_dict()),
            "limits": decider.actor.limits.state,
            "rim": fit.rim,
            "threshold": fit.threshold,
            "lowest": float(decider.value(cls._candidates(task, x + xi)).min()) if task.costs.levy else 0.0,
            "report": report,
        }
        return cls(state, decider.network.size, task.costs.l)

    @staticmethod
    def _candidates(task: Task, landings: Tensor) -> Tensor:
        """The states among which the lowest value is sought."""
        return torch.cat([task.scales.range.states, landings])

    def value(self, x: Tensor) -> Tensor:
        decider, (xi, advantage) = self.policy.decider, self.policy.weigh(x := self._lifted(x))
        return torch.where(advantage > 0, decider.intervene(x, xi), decider.network(x)) - self.state["lowest"]

    def advantage(self, x: Tensor) -> Tensor:
        return self.policy.weigh(self._lifted(x))[1]

    def jump_density(self, x: Tensor, fit: Fit, task: Task) -> tuple[Tensor, Tensor]:
        """The normal law with which the paths explored, around the actor's jump."""
        assert fit.law is not None
        mean, std = self.policy.weigh(self._lifted(x[None]))[0][0, -self.dim], fit.law.landing_std[-self.dim]
        scores = SHOWN_SPREADS * evenly(-1, 1, DENSITY_POINTS)
        return mean + std * scores, (-(scores**2) / 2).exp() / (std * math.sqrt(2 * math.pi))

    def policy_table(self, reported: Range) -> tuple[str, dict[str, Tensor]]:
        return "plane", plane_table(self, self._shown(reported))

    def _shown(self, reported: Range) -> Range:
        """Where the policy lives. The others are then halfway through a cycle, and these two decide."""
        actor = self.policy.decider.actor
        ends = actor.limits.within(actor.center + SPAN * actor.width * evenly(-1, 1, 2)[:, None])
        return replace(reported, ends=ends.where(actor.limits.movable, reported.ends))

    def _lifted(self, x: Tensor) -> Tensor:
        """The user's states, in the coordinates of the networks."""
        return x
