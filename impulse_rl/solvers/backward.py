"""Solve a problem with a clock on the line, with any way of taking a step back in time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.numerics.interpolation import PiecewiseCubic
from impulse_rl.policies.base import Policy
from impulse_rl.policies.timed import TimedPolicy
from impulse_rl.problem.coordinates import with_time
from impulse_rl.problem.problem import Problem
from impulse_rl.scales.scales import Scales, time_steps
from impulse_rl.solvers.fit import Fit, Tabulation, grid_error
from impulse_rl.solvers.induction import Induced, Kept, induct
from impulse_rl.solvers.result import Ending, Randomized, Result
from impulse_rl.solvers.tabulation.table import table_result

RESOLVED = 2e-3  # the time steps are halved until that moves the value by less than this


class Stepper(Protocol):
    nodes: Tensor
    tolerance: float  # to which a cycle is to repeat itself
    halvings: int  # the most of its time steps, where there is no period

    def earlier(self, now: Problem, later: Tensor, rate: float) -> tuple[Tensor, tuple[Fit, Tabulation]]:
        """One step of `induction.py`: the values at the nodes before the decision, and the step's solution."""


class Follower(ABC):
    @abstractmethod
    def follow(self, now: Problem, later: Tensor, rate: float, xi: Tensor) -> Tensor:
        """The values of `Stepper.earlier`, if these jumps `(nodes, 1)` are made. It takes the model to know them."""


@dataclass(frozen=True)
class Sweep:
    line: Problem
    scales: Scales
    stepper: Stepper
    times: list[float]

    @cached_property
    def moments(self) -> list[Problem]:
        return [self.line.at(t) for t in self.times[:-1]]

    def induced(self, step: Callable[[Problem, Tensor, float], tuple[Tensor, Kept]], guess: Tensor) -> Induced[Kept]:
        """A cycle is swept from the `guess`."""
        line, stepper = self.line, self.stepper
        last = line.terminal(stepper.nodes[:, None]) if line.terminal else guess
        return induct(lambda k, *later: step(self.moments[k], *later), line, self.times, last, stepper.tolerance)


@dataclass(frozen=True)
class LineAnswer:
    sweep: Sweep
    induced: Induced[tuple[Fit, Tabulation]]
    diagnostics: dict[str, float]

    @cached_property
    def result(self) -> Result:
        sweep, induced, line = self.sweep, self.induced, self.sweep.line
        stages = [
            table_result(fit, _with_time_left(now, line, t), sweep.scales, table)
            for (fit, table), now, t in zip(induced.kept, sweep.moments, sweep.times, strict=False)
        ]
        first, times = stages[0], torch.tensor(sweep.times, dtype=torch.float64)
        levels = times.new_tensor(induced.levels[:-1]) if induced.levels else 0 * times[:-1]
        if line.gain_rate:  # the lowest value counts as 0
            x = sweep.stepper.nodes[:, None]
            levels -= (torch.stack([stage.policy.value(x).min() for stage in stages]) + levels).min()
        policy = TimedPolicy(times, [stage.policy for stage in stages], levels, 1, first.policy.law)
        converged = induced.converged and all(stage.ending.converged for stage in stages)
        ending = Ending(converged, induced.history, self.diagnostics, induced.average)
        if first.randomized is None:
            return Result(policy, ending)

        def jump_density(x: Tensor) -> tuple[Tensor, Tensor]:
            own = stages[int((times[:-1] - x[-2]).abs().argmin())].randomized
            assert own is not None
            return own.jump_density(x)

        return Result(policy, ending, Randomized(first.randomized.law, jump_density))

    def policy_cost(self, policy: Policy) -> float | None:
        """What any other policy on the line costs, on the same nodes and at the same times."""
        sweep, stepper = self.sweep, self.sweep.stepper
        if not isinstance(stepper, Follower):
            return None
        times = dict(zip(sweep.moments, sweep.times, strict=False))
        jumps_at = cache(lambda now: policy.act(with_time(stepper.nodes[:, None], times[now], 1))[:, -1:])
        induced = sweep.induced(
            lambda now, later, rate: (stepper.follow(now, later, rate, jumps_at(now)), None), self.induced.values[-1]
        )
        if induced.average is not None:
            return induced.average
        value = PiecewiseCubic(stepper.nodes, induced.values[0])
        return sweep.scales.range.mean(sweep.moments[0].with_overhead(value), sweep.line.start)


def solve_backward(line: Problem, scales: Scales, stepper: Stepper, is_rough: bool = False) -> LineAnswer:
    """Without a period, the steps are halved until they are fine enough. The last change is its `time_step_error`."""
    assert line.clock is not None
    steps = time_steps(line, scales) // 2
    answer: LineAnswer | None = None
    for _ in range(1 if line.period or is_rough else 1 + stepper.halvings):
        sweep = Sweep(line, scales, stepper, line.clock.times(steps))
        induced = sweep.induced(stepper.earlier, answer.induced.values[-1] if answer else 0 * stepper.nodes)
        change = _change(induced, answer.induced) if answer else None
        answer, steps = LineAnswer(sweep, induced, {} if change is None else {"time_step_error": change}), 2 * steps
        if change is not None and change < RESOLVED:
            break
    assert answer is not None
    return answer


def _change(finer: Induced[Any], coarser: Induced[Any]) -> float:
    if finer.average is None or coarser.average is None:
        return grid_error(finer.values[0], coarser.values[0])
    return abs(coarser.average - finer.average) / (abs(finer.average) + TINY)


def _with_time_left(now: Problem, line: Problem, t: float) -> Problem:
    """Beyond the mesh, the value is taken to be that of a problem that lasts about as long, but never changes."""
    if line.clock is None or line.terminal is None:
        return now
    rate = 1 / (line.clock.length - t)
    return replace(now.charging(rate, line.terminal), r=now.r + rate)
