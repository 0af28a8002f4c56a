"""The cost of a policy on fresh simulated paths."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.numerics.random import Random
from impulse_rl.policies.base import Policy
from impulse_rl.policies.intervals import IntervalPolicy
from impulse_rl.problem.clock import SLACK
from impulse_rl.problem.problem import Problem, Step
from impulse_rl.scales.mesh import build_mesh
from impulse_rl.scales.scales import Scales, time_steps
from impulse_rl.scales.stock import is_stock
from impulse_rl.simulation.bridge import BridgeMoves
from impulse_rl.simulation.counts import COSTS, Counts, counts_of
from impulse_rl.simulation.moves import EvenMoves, Moves, usual_step
from impulse_rl.simulation.paths import Paths
from impulse_rl.system.phases import phase

Z95 = 1.96
BRIDGE_NODES = 257  # on the line, the time steps are tabulated between these
TRACED = 4000  # points of the path that is shown
FIRST_STEPS = 48  # in the first horizon
ENOUGH_STEPS, MOST_STEPS = 700, 12000  # the horizon stops doubling after these, if the rate has settled, or anyway
SLOWEST = 20  # times the usual number of steps, in which any path reaches a horizon
THOROUGH_PATHS = 256  # whoever asks for fewer wants a quick answer, and gets a shorter horizon too
NEGLIGIBLE, ROUNDING = 0.2, 1e-4  # shares of the standard error, and of the cost, that a change may be ignored within
DISCOUNTED = 4  # e-folds
FEWEST_CYCLES = 4  # in the problem's own time: over a shorter horizon, a rate may only seem to have settled
PACED = 16  # starts at which that time is measured
PRECISE, PRECISE_CYCLES = 1e-3, 16  # a relative standard error that is enough, if the horizon is this long


@dataclass(frozen=True)
class Outcome:
    """Per path. Paths 2k and 2k + 1 start in the same stratum of the range."""

    running: Tensor
    intervention: Tensor
    rates: dict[str, float]  # of all that paths count, per unit of time in the long run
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


class Leg(NamedTuple):
    """A stretch of the clock in which the paths follow one policy."""

    end: float
    policy: Policy
    moves: Moves


class Tally:
    """Paths under a policy, with their discounted costs so far and the trace of one of them."""

    def __init__(self, problem: Problem, scales: Scales, policy: Policy, starts: Tensor, device: torch.device) -> None:
        self._is_stock, starts, problem = is_stock(problem, scales), starts.to(device), problem.simulated
        self.paths = Paths(problem, problem.coordinates.state(starts), torch.zeros_like(starts[:, 0]))
        self.legs, nought = _legs(problem, scales, policy, device), self.paths.time
        self.discounted = torch.stack([problem.with_overhead(lambda x: nought)(starts), nought])
        self.steps = 0
        self.trace: list[Tensor] = []

    def live(self, end: float) -> Tensor:
        return self.paths.live(end - self.paths.problem.period / 2)

    def run(self, begin: float, end: float, random: Random) -> Counts:
        """Go on until `end`, and return the sums of the counts, with their `time` and the future's `decay` in it.

        Unless there is a horizon, they are taken under a sin² window, so that they hold no part-cycle.
        """
        paths, problem = self.paths, self.paths.problem
        time, names, sums = paths.time, [*COSTS, "jumps", "time", "decay"], paths.time.new_zeros(())
        most = 2 * MOST_STEPS + (SLOWEST * math.ceil(end / self.dt) if problem.terminal else 0)
        for step in islice(self._follow(begin, end - problem.period / 2, random), most - self.steps):
            live = paths.has_moved
            dt, counts = step.move.dt.expand_as(time), counts_of(step, problem, self._is_stock)
            left = (-problem.r * dt).exp()
            counts |= {"time": dt if problem.period else dt * (1 + left) / 2, "decay": 1 - step.alive * left}
            names, amounts = list(counts), torch.stack(list(counts.values())).where(live, 0)
            self.discounted += (-problem.r * time).exp() * amounts[: len(COSTS)]
            along = ((time + dt / 2 - begin) / (end - begin)).clamp(0, 1)
            sums = sums + (amounts if problem.terminal else (math.pi * along).sin() ** 2 * amounts)
            self._record(step, time, live)
            time, self.steps = paths.time, self.steps + 1
        return dict(zip(names, sums.expand(len(names), len(time)), strict=True))

    @property
    def dt(self) -> float:
        return self.legs[0].moves.dt

    def _follow(self, begin: float, end: float, random: Random) -> Iterator[Step]:
        paths, length = self.paths, self.legs[-1].end
        for lap in count(begin, length):
            for leg in self.legs:
                decide = leg.policy.asked_every(leg.moves.dt)
                yield from paths.follow(decide, leg.moves, random, min(lap + leg.end, end))
            if lap + length >= end:
                return

    def _record(self, step: Step, time: Tensor, live: Tensor) -> None:
        shown, problem = len(time) // 2, self.paths.problem
        if len(self.trace) < TRACED and live[shown]:
            self.trace.append(torch.cat([time[shown, None], problem.coordinates.own(step.decided[shown])]))
            self.trace.append(torch.cat([self.paths.time[shown, None], problem.bounds.clamp(step.move.x[shown])]))


@torch.inference_mode()
def roll_out(problem: Problem, scales: Scales, policy: Policy, starts: Tensor, random: Random, name: str) -> Outcome:
    """Follow the policy from `starts`. The same `random` gives any policy the same noise.

    Unless the problem ends, the time doubles until discounting has made the rest negligible, or the cost rate has
    settled. The rest is then that rate for ever. For a long-run average, the rate is the answer.
    """
    tally = Tally(problem, scales, policy, starts, torch.device(random.device))
    with phase(f"Pricing {name}", lambda: tally.steps, unit="steps"):
        if problem.clock and problem.terminal:
            counts = tally.run(0.0, problem.clock.length, random.branch(0))
            return _outcome(tally, tally.discounted, counts, not tally.live(problem.clock.length * (1 - SLACK)).any())
        return _until_settled(tally, _pace(problem, scales, starts), random)


def _until_settled(tally: Tally, pace: float, random: Random) -> Outcome:
    paths = tally.paths
    effort = min(len(paths.x) / THOROUGH_PATHS, 1)
    begin, end, earlier = 0.0, FIRST_STEPS * tally.dt, torch.zeros_like(paths.time)
    if clock := paths.problem.clock:  # a window of two cycles or more weighs all their times alike
        end = clock.length * max(math.ceil(end / clock.length), 2)
    fullest: Counts = {}  # the window in which most time passed: the last, unless paths end
    for stage in count():
        counts = tally.run(begin, end, random.branch(stage))
        if stage and tally.live(end).any():  # out of steps part-way: keep the last whole stage's estimate
            break
        fullest = max(counts, fullest or counts, key=lambda window: float(window["time"].sum()))
        parts, future, left = _estimate(tally, counts)
        total, revision = parts.sum(0), left * (future - earlier)
        change, error, size = abs(float(revision.mean())), standard_error(total), float(total.abs().mean())
        negligible = change <= NEGLIGIBLE * error + ROUNDING * size
        is_steady = negligible or change <= Z95 * standard_error(revision)
        is_over = not left or (negligible and paths.problem.r * end > DISCOUNTED)
        settled = is_over or (is_steady and end * pace >= max(effort * FEWEST_CYCLES, 1))
        is_precise = end * pace >= PRECISE_CYCLES and error <= PRECISE * size
        if is_over or (settled and (is_precise or tally.steps >= effort * ENOUGH_STEPS)) or tally.steps >= MOST_STEPS:
            break
        begin, end, earlier = end, 2 * end, future
    return _outcome(tally, parts, fullest, settled)


def _outcome(tally: Tally, parts: Tensor, counts: Counts, settled: bool) -> Outcome:
    rates = {name: float(amounts.sum() / counts["time"].sum().clamp(min=TINY)) for name, amounts in counts.items()}
    trace = torch.stack(tally.trace).cpu().unique_consecutive(dim=0)
    return Outcome(parts[0].cpu(), parts[1].cpu(), rates, settled, trace)


def _estimate(tally: Tally, counts: Counts) -> tuple[Tensor, Tensor, float]:
    """Each path's two costs `(2, n)`; the cost `(n,)` of going on as in the window of `counts`; and its mean weight.

    That cost is pooled over the paths. Each keeps its own part in the error of it, so that the interval holds.
    """
    paths, problem = tally.paths, tally.paths.problem
    amounts, per = torch.stack([counts[name] for name in COSTS]), counts["time" if problem.gain_rate else "decay"]
    mean = per.mean().clamp(min=TINY)
    pooled = amounts.mean(1, keepdim=True) / mean
    own = (amounts - pooled * per) / mean
    if problem.gain_rate:
        return pooled + own, (pooled + own).sum(0), 1.0
    left = paths.alive * (-problem.r * paths.time).exp()
    return tally.discounted + left * pooled + left.mean() * own, (pooled + own).sum(0), float(left.mean())


def _pace(problem: Problem, scales: Scales, starts: Tensor) -> float:
    """One over the time in which paths get far from their starts."""
    x = starts[:: max(1, len(starts) // PACED)]
    return max(scales.rate, float(problem.motion(x, scales.width.expand_as(x)).pace(scales.width).median()))


def _legs(problem: Problem, scales: Scales, policy: Policy, device: torch.device) -> list[Leg]:
    """One for all time, unless triggers are watched that change with it."""
    if problem.period or not isinstance(policy.at(0), IntervalPolicy):
        return [Leg(math.inf, policy.to(device), EvenMoves(problem, scales, usual_step(problem, scales)))]
    mesh, legs = build_mesh(scales, problem).nodes(BRIDGE_NODES), []
    for begin, end in pairwise(problem.clock.times(time_steps(problem, scales)) if problem.clock else [0, math.inf]):
        now, own = problem.at((begin + end) / 2), policy.at((begin + end) / 2)
        assert isinstance(own, IntervalPolicy)
        legs.append(Leg(end, own.to(device), BridgeMoves(now, scales, mesh, own, (end - begin) / 2, device)))
    return legs
