"""TD steps on twin paths, towards returns that look several steps ahead."""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.learner.gradient import GradientSteps, level_decay
from impulse_rl.learner.on_policy.actor import Decider
from impulse_rl.learner.on_policy.paths import TWINS, Walks
from impulse_rl.learner.td_error import Equation, LogisticEquation, TdErrors
from impulse_rl.learner.transitions import Transitions
from impulse_rl.numerics.random import Random

BLOCK_NUMBERS = 2**16  # of the next states that are valued at a time, so that they stay in cache
EDGE, EDGE_WEIGHT = 0.02, 20  # the level counts most where the decision is within this share of a cycle's money
AVERAGED = 0.4  # the last share of the iterations, over which the answer is the mean of the weights


class ActorEquation(LogisticEquation):
    """Outside its region W is a guess, and a guess that is too low would spread inwards. So it is not used."""

    def current_errors(self, step: Transitions) -> TdErrors:
        if not isinstance(decider := self.frozen, Decider):  # ψ⁰, which never intervenes
            return super().current_errors(step)
        intervene = decider.intervene(step.after, xi := decider.jump(step.after))
        waiting = torch.where(
            decider.must_jump(step.after, xi), intervene + self.network.unit, self.network(step.after)
        )
        return self.errors(step, self.network(step.x), waiting, intervene)


@dataclass
class TraceSteps(GradientSteps):
    """TD(λ), with the trace cut at each jump. The level of W is fitted apart from its shape."""

    decider: Decider
    trace: float  # the λ of TD(λ)
    twin_weight: float  # of the difference between twins' errors, against their mean

    @cached_property
    def mean_decider(self) -> Decider:
        return copy.deepcopy(self.decider).requires_grad_(False)

    def descend(self, equation: Equation, transitions: Transitions, iteration: int, random: Random) -> Tensor:
        assert isinstance(transitions, Walks)
        network, (steps, paths) = self.network, transitions.waited.shape
        error, acts = td_errors(equation, transitions)
        discount = self.trace * math.exp(-equation.stage.r * float(transitions.dt[0]))
        returns = traced(error - error.mean(), discount * (transitions.waited & ~acts.any(1))[:, None])
        x = transitions.x.unflatten(0, (steps, TWINS, paths)).transpose(1, 2).flatten(0, 1)
        value = network(x)
        targets = value + returns.transpose(1, 2).flatten(0, 1)
        advantage = self.decider.advantage(x[:, 0], value[:, 0]) / network.unit
        weights = 1 + EDGE_WEIGHT * (-(advantage / EDGE).square()).exp()
        order = random.uniform(len(x)).argsort()
        for k in range(self.steps):
            rows = order[torch.arange(k * self.batch, (k + 1) * self.batch, device=x.device) % len(x)]
            with torch.enable_grad():
                first, second = ((network(x[rows]) - targets[rows]) / network.unit).T
                squares = weights[rows] * (first + second).square() + self.twin_weight * (first - second).square()
                loss = squares.mean() / 4
            self._schedule(iteration, k)
            self.optimizer.zero_grad()
            loss.backward()
            self.optimizer.step()
        network.raise_level(error.mean() / level_decay(equation.stage, transitions).mean())
        self._average(iteration)
        return error.square().mean().sqrt()

    def _average(self, iteration: int) -> None:
        count = max(1, iteration + 1 - math.floor((1 - AVERAGED) * len(self.iterations)))
        for mean, latest in zip(self.mean_decider.parameters(), self.decider.parameters(), strict=True):
            mean.lerp_(latest, 1 / count)

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": super().state_dict(), "mean": self.mean_decider.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state["optimizer"])
        self.mean_decider.load_state_dict(state["mean"])


def td_errors(equation: Equation, walks: Walks) -> tuple[Tensor, Tensor]:
    """Those of each step, and whether a jump is due after it. Both have shape (steps, twins, paths)."""
    parts = [equation.current_errors(block) for block in walks.blocks(max(1, BLOCK_NUMBERS // walks.after[0].numel()))]
    error, chance = torch.cat([part.error for part in parts]), torch.cat([part.chance[:, 0] for part in parts])
    return error.view(len(walks.waited), TWINS, -1), chance.view(len(walks.waited), TWINS, -1) > 1 / 2


def traced(errors: Tensor, carried: Tensor) -> Tensor:
    """Each step's error, plus the share `carried` of that sum for the next step. Steps are along the first axis."""
    sums = errors.clone()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += carried[step] * sums[step + 1]
    return sums
