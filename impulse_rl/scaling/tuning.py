"""Tune the plain rules by simulation. The best of them shows a learner where a well-run process lives.

Each rule is searched for by the cross-entropy method: try some rules around the present one on the same paths, and
move to the mean of the best. All coordinates move alike at first, and then each on its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.dynamics.process import Process, StateOf
from impulse_rl.numerics.random import Random
from impulse_rl.phases import phase
from impulse_rl.scaling.rules import RULE_NAMES, Rule, Trial, try_rules
from impulse_rl.scaling.scales import Scales

CANDIDATES, KEPT = 32, 6
ALIKE = (1.0, 1.0, 0.8, 0.6, 0.45, 0.3, 0.2, 0.15)  # how far apart the candidates lie in each round, as `Guess` counts
APART = (0.3, 0.25, 0.2, 0.2, 0.15, 0.15, 0.1, 0.1)
CYCLE_STEPS, CYCLES, FEWEST_STEPS = 16, 4, 24  # steps between two jumps; cycles, and steps, in a trial
TRIAL_MOVES, MANY = 2**16, 16  # that a candidate is tried on, counting each coordinate up to this many
FEWEST_PATHS, FINAL_PATHS = 8, 256
LONGEST_CYCLE = 2  # times 1 / r: a rule that waits longer might as well never act
DRIFT_SHARE = 1 / 4  # of a cycle's drift: how far a level may be off although there is no noise
OVERSHOOT = 0.5826  # -ζ(1/2) / √2π: how far a random walk passes a level, in standard deviations of a step
TAIL = 0.005  # the share of the states that the frame leaves out on each side
TARGET_MARGIN = 0.1  # of the frame, kept beyond each target
FRAME_STATES = 2**13

Processes = Callable[[float], Process]  # the process with decisions about that far apart


@dataclass(frozen=True)
class Survey:
    """The tuned rules, and the scales of the process under the best of them. Coordinates are those of the process."""

    rules: dict[str, Rule]
    best: Rule
    center: Tensor  # (dim,), with nearly all states within a `width` of it
    width: Tensor
    cheapest: Tensor  # (dim,), where f is least, and often has a kink
    cycle: float  # the time between two jumps
    money: float  # about what is at stake in one cycle
    states: Tensor  # (n, dim), before a decision
    state_of: StateOf


@dataclass(frozen=True)
class Guess:
    """Rules as the textbooks have them: the drift of a cycle, and some standard deviations of its noise."""

    process: Process
    cheapest: Tensor
    drift: Tensor
    sigma: Tensor
    width: Tensor  # the unit of a coordinate that does not move at all

    def rule(self, kind: str, cycle: Tensor, offsets: Tensor) -> Rule:
        """For times `(rules, 1, 1)`, and `(4, rules, 1, dim)` offsets of the target, its spread and the triggers."""
        limits, lead_time = self.process.costs.limits, self.process.lead_time
        base, used = self.cheapest - self.drift * lead_time, -self.drift * cycle
        noise = self.sigma * (cycle + lead_time).sqrt()
        unit = (noise + DRIFT_SHARE * used.abs()).where((self.sigma > 0) | (self.drift != 0), self.width)
        shift, spread, below, above = unit * offsets
        spread = DRIFT_SHARE * spread.abs() * (limits.one_way == 0)
        target = base + used + shift
        low, high = (limits.within(limits.whole(level)) for level in (target - spread, target + spread))
        triggers = base + used.clamp(max=0) - noise + below, base + used.clamp(min=0) + noise + above
        lowest, highest = map(limits.within, triggers)
        return Rule(kind, lowest, low, high, highest, cycle, limits)


class Tuned(NamedTuple):
    rule: Rule
    trial: Trial  # a last one, with its states
    process: Process  # of that trial


def survey(processes: Processes, scales: Scales, cheapest: Tensor, seed: int) -> Survey:
    process = processes(1 / scales.rate)
    motion = process.dynamics.motion(scales.center[None], scales.width[None], process.costs.fade)
    guess = Guess(process, *map(process.lifted, (cheapest, motion.mean[0], motion.variance[0].sqrt(), scales.width)))
    movable, random = process.costs.limits.movable, Random(seed, "rules")
    starts = guess.cheapest.where(movable, process.lifted(scales.range.at(random.stratified(FINAL_PATHS), random)))
    kinds = ("periodic", "own_bands", "together") if movable.sum() > 1 else ("periodic", "band")
    tuned = {kind: _Search(kind, guess, processes, 1 / scales.rate, starts, seed).run() for kind in kinds}
    best = min(tuned.values(), key=lambda each: float(each.trial.cost))
    return _measured({kind: each.rule for kind, each in tuned.items()}, best, guess, process.lifted(scales.range.ends))


class _Search:
    """For one kind of rule. Its paths go on from round to round, so that they are always well into their cycles."""

    def __init__(self, kind: str, guess: Guess, processes: Processes, cycle: float, starts: Tensor, seed: int) -> None:
        self._kind, self._guess, self._processes, self._random = kind, guess, processes, Random(seed, "tuning", kind)
        self._cycle, self._offsets, self._x = cycle, starts.new_zeros(4, 1, 1, starts.shape[1]), starts
        self._rounds = 0

    def run(self) -> Tuned:
        with phase(f"Tuning {RULE_NAMES[self._kind]}", lambda: self._rounds, len(ALIKE + APART) + 1, "rounds"):
            return self._search()

    def _search(self) -> Tuned:
        cycles, offsets = [], []
        for spreads, columns in ((ALIKE, 1), (APART, self._x.shape[1])):
            for spread in spreads:
                self._improve(spread, columns)
                self._rounds += 1
            cycles.append(self._cycle)
            offsets.append(self._offsets)
        # With many coordinates, moving each on its own may have added only noise. So both results are tried.
        times = self._x.new_tensor(cycles)[:, None, None]
        rules, trials, process = self._try(times, torch.cat(offsets, 1), is_last=True)
        k = int(trials.cost.argmin())
        trial = Trial(trials.cost[k], trials.end[k], *(part[:, k] for part in trials[2:]))
        return Tuned(_asked_often(rules[k], self._guess, process.dt), trial, process)

    def _improve(self, spread: float, columns: int) -> None:
        process = self._guess.process
        stretch, shifts = (spread * _pairs(self._random, *shape) for shape in ((1, 1), (4, 1, columns)))
        longest = max(LONGEST_CYCLE / process.costs.fade, process.dynamics.period)
        cycles = (self._cycle * (stretch / 2).exp()).clamp(process.dynamics.period, longest)
        offsets = self._offsets + shifts.transpose(0, 1)
        trial = self._try(cycles, offsets, is_last=False).trial
        best = trial.cost.argsort()[:KEPT]
        self._cycle, self._offsets = float(cycles[best].log().mean().exp()), offsets[:, best].mean(1, keepdim=True)
        self._x = torch.cat([self._x[trial.end.shape[1] :], trial.end[best[0]]])  # the paths take turns

    def _try(self, cycles: Tensor, offsets: Tensor, is_last: bool) -> Tuned:
        process, dim = self._processes(self._cycle / CYCLE_STEPS), self._x.shape[1]
        steps = max(math.ceil(CYCLES * (self._cycle + process.lead_time) / process.dt), FEWEST_STEPS)
        paths = max(TRIAL_MOVES // (steps * process.ticks * min(dim, MANY)), FEWEST_PATHS)
        rules = self._guess.rule(self._kind, cycles, offsets)
        rules = replace(rules, every=(cycles / process.dt).round().clamp(min=1) * process.dt)
        if not is_last:
            return Tuned(rules, try_rules(rules, process, self._x[:paths], steps, self._random), process)
        return Tuned(rules, try_rules(rules, process, self._x, 2 * steps, self._random, kept=True), process)


def _pairs(random: Random, *shape: int) -> Tensor:
    half = random.normal(CANDIDATES // 2, *shape)
    return torch.cat([half, -half])


def _asked_often(rule: Rule, guess: Guess, dt: float) -> Rule:
    """A rule that was asked every `dt` acted past its triggers. In use it is asked more often, so move them there."""
    period, limits = guess.process.dynamics.period, rule.limits
    noise, drift = OVERSHOOT * guess.sigma * (math.sqrt(dt) - math.sqrt(period)), guess.drift * (dt - period) / 2
    below, above = noise.maximum(-drift), noise.maximum(drift)
    return replace(
        rule,
        lower_trigger=(rule.lower_trigger - below).maximum(limits.lower),
        upper_trigger=(rule.upper_trigger + above).minimum(limits.upper),
    )


def _measured(rules: dict[str, Rule], best: Tuned, guess: Guess, reported: Tensor) -> Survey:
    (rule, trial, process), costs = best, best.process.costs
    later = slice(len(trial.states) // CYCLES, None)  # by then the start is forgotten
    before, jumps = trial.states[later].flatten(0, 1), trial.jumps[later].flatten(0, 1)
    rows = Random(0, "frame").integers(len(before), FRAME_STATES)
    low, high = torch.cat([before[rows], (before + jumps)[rows]]).quantile(before.new_tensor([TAIL, 1 - TAIL]), 0)
    frequency = float((jumps != 0).double().mean(0).max()) / process.dt
    if frequency < costs.fade / LONGEST_CYCLE:  # these paths never came near an edge, but the user's states may
        low, high = low.minimum(reported[0]), high.maximum(reported[1])
    # The cost hardly changes with a target, so the best one may lie well beyond this rule's.
    margin, movable = TARGET_MARGIN * (high - low), costs.limits.movable
    low = low.minimum(rule.upper_target - margin).where(movable, low)
    high = high.maximum(rule.lower_target + margin).where(movable, high)
    low, high = costs.limits.within(low), costs.limits.within(high)
    width = ((high - low) / 2).maximum(costs.limits.unit)
    cycle = max(1 / max(frequency, costs.fade / LONGEST_CYCLE), process.dynamics.period)
    running = trial.running[later] / process.dt
    money = costs.fixed_cost + cycle * float((running - running.mean()).abs().mean())
    width = width.where(width > 0, guess.width)
    return Survey(rules, rule, (low + high) / 2, width, guess.cheapest, cycle, money, before[rows], process.state_of)
