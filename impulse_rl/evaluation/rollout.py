"""The cost of a policy on fresh simulated paths."""

import math
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from impulse_rl.evaluation.bridge import BridgeClock
from impulse_rl.evaluation.clocks import Clock, EvenClock, PeriodClock
from impulse_rl.numerics import TINY
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.scales import Range
from impulse_rl.solution.controller import Policy
from impulse_rl.solution.line_policy import LinePolicy
from impulse_rl.task import Task

Z95 = 1.96
LOOKS, LOOKS_PER_DISCOUNT = 100, 50  # at a policy in several dimensions: between interventions, and in a time 1 / r
FIRST_STEPS = 48  # in the first horizon
ENOUGH_STEPS, MOST_STEPS = 1500, 12000  # the horizon stops doubling after these, if the rate has settled, or anyway
NEGLIGIBLE, ROUNDING = 0.2, 1e-5  # shares of the standard error, and of the cost, that a change may be ignored within
DISCOUNTED = 4  # e-folds
TRACED = 4000  # points of the path that is shown


@dataclass(frozen=True)
class Outcome:
    """Per path. Paths 2k and 2k + 1 start in the same stratum of the range."""

    running: Tensor
    intervention: Tensor
    frequency: float  # interventions per unit of time, in the long run
    settled: bool  # whether the cost beyond the horizon could be trusted
    trace: Tensor  # (k, 1 + dim), the time and state of one path

    @property
    def total(self) -> Tensor:
        return self.running + self.intervention


def standard_error(values: Tensor) -> float:
    """Of the mean of per-path values, from the differences within strata."""
    return float((values[::2] - values[1::2]).norm() / len(values))


def mean_and_interval(values: Tensor, relative_error: float = 0) -> tuple[float, list[float]]:
    mean = float(values.mean())
    margin = Z95 * math.hypot(standard_error(values), relative_error * mean)
    return mean, [mean - margin, mean + margin]


def start_states(reported: Range, count: int, seed: int) -> Tensor:
    random = Random(seed, "starts")
    return reported.at(random.stratified(2, count // 2).T.flatten(), random)


@torch.inference_mode()
def roll_out(task: Task, policy: Policy, starts: Tensor, seed: int) -> Outcome:
    """Follow the policy from `starts`. The same seed gives any policy the same noise.

    The horizon doubles until discounting has made the rest negligible, or the cost rate has settled. The rest
    is then that rate for ever.
    """
    clock, r = _choose_clock(task, policy), task.costs.r
    paths = ControlledPaths(clock, policy.to(task.device), task.costs, starts.to(task.device))
    begin, end, last_rate = 0.0, FIRST_STEPS * clock.dt, torch.zeros_like(paths.time)
    for stage in count():
        rates = paths.run(begin, end, Random(seed, "rollout", stage, device=task.device))
        if stage and (paths.time < end).any():  # out of steps part-way: keep the last whole stage's estimate
            break
        rest = (-r * paths.time).exp() * clock.perpetuity(r)
        running, intervention = paths.discounted + rest * rates[:2]
        total, rate, frequency = running + intervention, rates[:2].sum(0), float(rates[2].mean())
        revision = rest * (rate - last_rate)
        change = abs(float(revision.mean()))
        negligible = change <= NEGLIGIBLE * standard_error(total) + ROUNDING * float(total.abs().mean())
        settled = negligible or change <= Z95 * standard_error(revision)
        if (negligible and r * end > DISCOUNTED) or paths.steps >= (ENOUGH_STEPS if settled else MOST_STEPS):
            break
        begin, end, last_rate = end, 2 * end, rate
    trace = torch.stack(paths.trace).cpu().unique_consecutive(dim=0)
    return Outcome(running.cpu(), intervention.cpu(), frequency, settled, trace)


def _choose_clock(task: Task, policy: Policy) -> Clock:
    if task.dynamics.period:
        return PeriodClock(task.dynamics, task.dynamics.period)
    if isinstance(policy, LinePolicy):
        return BridgeClock(task, policy)
    return EvenClock(task.dynamics, 1 / (LOOKS * task.scales.rate + LOOKS_PER_DISCOUNT * task.costs.r))


class ControlledPaths:
    """Paths under a policy, each with its own time, and what they have cost so far."""

    def __init__(self, clock: Clock, policy: Policy, costs: Costs, starts: Tensor) -> None:
        self._clock, self._policy, self._costs = clock, policy, costs
        self.x, paid, _ = self._decide(starts)
        self.time, self.steps = torch.zeros_like(paid), 0
        self.discounted = torch.stack([torch.zeros_like(paid), paid])  # running costs, and those of intervening
        self.trace: list[Tensor] = []
        self._record(self.x)

    def run(self, begin: float, end: float, random: Random) -> Tensor:
        """Go on until `end`. Return the running cost, the cost of jumps and their number, per unit of time: (3, n).

        These are averaged under a sin² window, so that a nearly periodic process does not leave a part-cycle in them.
        """
        clock, r, f = self._clock, self._costs.r, self._costs.f(self.x)
        window = self.time.new_zeros(4, len(self.x))  # the three, and time itself
        while (live := self.time < end).any() and self.steps < 2 * MOST_STEPS:
            after, dt = clock.advance(self.x, random)
            after, dt = after.where(live[:, None], self.x), dt * live
            decay, f_after = (-r * dt).exp(), self._costs.f(after)
            self.x, paid, jumps = self._decide(after)
            amounts = torch.stack(
                [clock.accrued(f, decay * f_after, dt), decay * paid, decay * jumps, clock.accrued(1, decay, dt)]
            )
            self.discounted += (-r * self.time).exp() * amounts[:2]
            along = ((self.time + dt / 2 - begin) / (end - begin)).clamp(0, 1)
            window += (math.pi * along).sin() ** 2 * amounts
            self.time, self.steps = self.time + dt, self.steps + 1
            f = self._costs.f(self.x) if jumps.any() else f_after
            self._record(after, self.x)
        return window[:3] / window[3].clamp(min=TINY)

    def _decide(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The states after any jumps, what those cost, and how many they were."""
        x, (paid, jumps), rows = x.clone(), x.new_zeros(2, len(x)), torch.arange(len(x), device=x.device)
        for _ in range(self._clock.chain):
            xi = self._policy.jump(x[rows])
            moved = xi.any(-1).nonzero()[:, 0]
            if not len(moved):
                break
            rows, xi = rows[moved], xi[moved]
            x[rows] += xi
            paid[rows] += self._costs.l(xi)
            jumps[rows] += 1
        return x, paid, jumps

    def _record(self, *states: Tensor) -> None:
        shown = len(self.x) // 2
        if len(self.trace) < TRACED:
            self.trace += [torch.cat([self.time[shown, None], x[shown]]) for x in states]
