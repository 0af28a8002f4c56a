"""Paths under a policy, and what happens along them."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from impulse_rl.evaluation.clocks import Clock
from impulse_rl.evaluation.service import is_stock, service_counts
from impulse_rl.numerics.random import Random
from impulse_rl.problem.bounds import NAMES
from impulse_rl.problem.costs import Costs
from impulse_rl.solution.policy import Moment, Policy
from impulse_rl.task import Task

TRACED = 4000  # points of the path that is shown
COSTS = ("running", "intervening")

# What one step adds, for each path: the two `COSTS`, `jumps` and `time`, all discounted to its start. There may
# also be what a bound cut off or ended, under the bound's name, and the counts of service.
Counts = dict[str, Tensor]


class Paths(ABC):
    """Each has its own time, and ends if a bound absorbs it."""

    dt: float  # a typical step

    def __init__(self, policy: Policy, costs: Costs, starts: Tensor) -> None:
        self._policy, self._costs = policy, costs
        self.x, self.time, self.alive = starts, torch.zeros_like(starts[:, 0]), torch.ones_like(starts[:, 0])
        self.discounted = starts.new_zeros(len(COSTS), len(starts))
        self.steps = 0
        self.trace: list[Tensor] = []

    @abstractmethod
    def _step(self, live: Tensor, random: Random) -> tuple[Tensor, Counts]:
        """Move the `live` paths on. Return the time that passed, and the counts, which matter for those paths only."""

    def run(self, begin: float, end: float, most_steps: int, random: Random) -> Counts:
        """Go on until `end`, and return the sums of the counts, with the share of the future that is `fading` away.

        They are taken under a sin² window, so that a nearly periodic process does not leave a part-cycle in them.
        """
        names, r = [*COSTS, "jumps", "time", "fading"], self._costs.r
        sums = self.time.new_zeros(())
        while (live := self.unfinished(end)).any() and self.steps < most_steps:
            dt, counts = self._step(live, random)
            counts["fading"] = 1 - self.alive * (-r * dt).exp()
            names, amounts = list(counts), torch.stack(list(counts.values())).where(live, 0)
            self.discounted += (-r * self.time).exp() * amounts[: len(COSTS)]
            sums = sums + (math.pi * ((self.time + dt / 2 - begin) / (end - begin)).clamp(0, 1)).sin() ** 2 * amounts
            self.time, self.steps = self.time + dt * live, self.steps + 1
        return dict(zip(names, sums.expand(len(names), len(self.x)), strict=True))

    def unfinished(self, end: float) -> Tensor:
        return (self.time < end) & (self.alive > 0)

    def _record(self, *points: tuple[Tensor, Tensor]) -> None:
        """Each point is the times and the states of all paths."""
        shown = len(self.x) // 2
        if len(self.trace) < TRACED:
            self.trace += [torch.cat([time[shown, None], x[shown]]) for time, x in points]


class PeriodPaths(Paths):
    """A step is a period, as docs/config.md defines it."""

    def __init__(self, task: Task, policy: Policy, starts: Tensor) -> None:
        super().__init__(policy, task.stated, starts)
        self.dt, self._dynamics, self._is_stock = task.dynamics.period, task.dynamics, is_stock(task)
        self._pipeline = starts.new_zeros(len(starts), task.lead_periods)  # in the order of arrival

    def unfinished(self, end: float) -> Tensor:
        return super().unfinished(end - self.dt / 2)

    def _step(self, live: Tensor, random: Random) -> tuple[Tensor, Counts]:
        costs, dt = self._costs, self.time.new_full((1,), self.dt)
        opened, overflow, pending = receive(costs, self.x, self._pipeline)
        jumps = self._policy.decide(Moment(opened, pending, self.steps * self.dt, self.dt))
        acts = jumps.any(-1)
        paid = costs.l(jumps, opened).where(acts, 0)
        decided, self._pipeline = dispatch(costs, opened, jumps, self._pipeline)
        moved = self._dynamics.step(decided, dt[:, None], random.normal(len(decided), self._dynamics.noise_dim))
        closed, running, alive = costs.close_period(decided, moved, self.dt)
        if costs.bounds.absorbing:  # a jump onto such a bound ends the problem there and then
            _, last_cost, goes_on = costs.bounds.stop(decided)
            running, alive = running.where(goes_on > 0, last_cost), alive * goes_on
        self._record((self.time, decided), (self.time + dt * live, closed.where(live[:, None], decided)))
        self.x, self.alive = closed.where(live[:, None], self.x), self.alive * alive
        counts = {
            "running": running + overflow,
            "intervening": paid,
            "jumps": acts.to(paid),
            "time": dt.expand_as(paid),
        }
        counts |= costs.bounds.met(costs.allowed.tidy(moved))
        return dt, counts | (service_counts(costs, jumps, decided, moved) if self._is_stock else {})


def receive(costs: Costs, x: Tensor, pipeline: Tensor) -> tuple[Tensor, Tensor | float, Tensor]:
    """Step 1 of a period: the state after what is due, the cost of any that did not fit, and what is still pending."""
    if not pipeline.shape[1]:
        return x, 0.0, pipeline
    opened, overflow, _ = costs.bounds.stop(costs.allowed.tidy(x + pipeline[:, :1]))
    return opened, overflow, pipeline[:, 1:]


def dispatch(costs: Costs, opened: Tensor, jumps: Tensor, pipeline: Tensor) -> tuple[Tensor, Tensor]:
    """The end of step 2: the state and the pipeline after the `jumps`, which arrive at once if there is none."""
    if not pipeline.shape[1]:
        return costs.allowed.tidy(opened + jumps), pipeline
    return opened, torch.cat([pipeline[:, 1:], jumps], 1)


class ContinuousPaths(Paths):
    """With a lead time, these are paths of the stock plus what is on order."""

    def __init__(self, task: Task, policy: Policy, starts: Tensor, clock: Clock) -> None:
        super().__init__(policy, task.costs, starts)
        self.dt, self._clock = clock.dt, clock
        last_cost, paid, _ = self._decide(starts, self.alive, 0)
        self.discounted += torch.stack([task.costs.with_overhead(lambda x: last_cost)(starts), paid])
        self._f = task.costs.f(self.x)
        self._record((self.time, self.x))

    def _step(self, live: Tensor, random: Random) -> tuple[Tensor, Counts]:
        costs, f_before = self._costs, self._f
        moved, dt, pushed = self._clock.advance(self.x, random)
        moved, dt = moved.where(live[:, None], self.x), dt * live
        after, leap_cost, survives = costs.bounds.stop(moved)
        touches = (after == moved).all(-1)  # on an absorbing bound but not past it, a jump still comes in time
        decay, f_after = (-costs.r * dt).exp(), costs.f(after)
        last_cost, paid, jumps = self._decide(after, self.alive * survives.masked_fill(touches, 1), self.steps + 1)
        self._f = costs.f(self.x) if jumps.any() else f_after
        self._record((self.time + dt, after), (self.time + dt, self.x))
        running = dt * (f_before + decay * f_after) / 2 + decay * (leap_cost.masked_fill(touches, 0) + last_cost)
        met = costs.bounds.met(self.x + moved - after)
        for side, cut in pushed.items():
            running, met[NAMES[side]] = running + decay.sqrt() * costs.bounds.price(side) * cut, met[NAMES[side]] + cut
        counts = {"running": running, "intervening": decay * paid, "jumps": decay * jumps, "time": dt * (1 + decay) / 2}
        return dt, counts | met

    def _decide(self, x: Tensor, alive: Tensor, step: int) -> tuple[Tensor, Tensor, Tensor]:
        """Make any jumps from x. Return the cost of ending on a bound, that of the jumps, and their number."""
        x, (paid, jumps), rows = x.clone(), x.new_zeros(2, len(x)), alive.nonzero()[:, 0]
        for _ in range(self._clock.chain):
            xi = self._policy.decide(Moment(x[rows], x.new_zeros(len(rows), 0), step * self.dt, self.dt))
            moved = xi.any(-1).nonzero()[:, 0]
            if not len(moved):
                break
            rows, xi = rows[moved], xi[moved]
            paid[rows] += self._costs.l(xi, x[rows])
            x[rows] += xi
            jumps[rows] += 1
        self.x, last_cost, survives = self._costs.bounds.stop(x)
        self.alive = alive * survives
        return alive * last_cost, paid, jumps
