"""Tune the plain rules by simulation. The best of them shows a learner where a well-run process lives.

Each rule is searched for by the cross-entropy method: try some rules around the present one on the same paths, and
move to the mean of the best. All coordinates move alike at first, and then each on its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from impulse_rl.dynamics.process import Process
from impulse_rl.numerics.random import Random
from impulse_rl.scaling.rules import RULE_NAMES, Rule, Trial, try_rules
from impulse_rl.scaling.scales import Scales

CANDIDATES, KEPT = 32, 6
ALIKE = (1.0, 1.0, 0.8, 0.6, 0.45, 0.3, 0.2, 0.15)  # how far apart the candidates lie in each round, in `Guess.unit`s
APART = (0.3, 0.25, 0.2, 0.2, 0.15, 0.15, 0.1, 0.1)
CYCLE_STEPS, CYCLES, FEWEST_STEPS = 16, 4, 24  # steps between two jumps; cycles, and steps, in a trial
PATH_TICKS, PATHS = 2**12, (8, 64)  # the moves that a candidate is tried on, and its fewest and most paths
FINAL_PATHS = 256
LONGEST_CYCLE = 2  # times 1 / r: a rule that waits longer might as well never act
DRIFT_SHARE = 1 / 4  # of a cycle's drift: how far a level may be off although there is no noise
OVERSHOOT = 0.5826  # -ζ(1/2) / √2π: how far a random walk passes a level, in standard deviations of a step
TAIL = 0.005  # the share of the states that the frame leaves out on each side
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
        low, high = (
            limits.whole(base + used + shift + side * spread).clamp(limits.lower, limits.upper) for side in (-1, 1)
        )
        triggers = base + used.clamp(max=0) - noise + below, base + used.clamp(min=0) + noise + above
        lowest, highest = (trigger.clamp(limits.lower, limits.upper) for trigger in triggers)
        return Rule(kind, lowest, low, high, highest, cycle, limits)


def survey(processes: Processes, scales: Scales, cheapest: Tensor, seed: int) -> Survey:
    process = processes(1 / scales.rate)
    motion = process.dynamics.motion(scales.center[None], scales.width[None], process.costs.fade)
    guess = Guess(process, *map(process.lifted, (cheapest, motion.mean[0], motion.variance[0].sqrt(), scales.width)))
    starts = process.lifted(scales.range.at(Random(seed, "rules").stratified(FINAL_PATHS), Random(seed, "starts")))
    starts = guess.cheapest.where(process.costs.limits.movable, starts)
    kinds = [kind for kind in RULE_NAMES if kind != "own_bands" or process.costs.limits.movable.sum() > 1]
    tuned = {kind: _tune(kind, guess, processes, 1 / scales.rate, starts, seed) for kind in kinds}
    best, trial, process = min(tuned.values(), key=lambda result: float(result[1].cost))
    return _measured({kind: rule for kind, (rule, *_) in tuned.items()}, best, trial, process, guess, starts)


def _tune(
    kind: str, guess: Guess, processes: Processes, cycle: float, starts: Tensor, seed: int
) -> tuple[Rule, Trial, Process]:
    """The rule, and a last trial of it on that process."""
    random, dim, period = Random(seed, "tuning", kind), starts.shape[1], guess.process.dynamics.period
    offsets, x, finalists = starts.new_zeros(4, 1, 1, dim), starts[random.integers(len(starts), PATHS[1])], []

    def trial_of(cycles: Tensor, offsets: Tensor, x: Tensor, kept: bool = False) -> tuple[Rule, Trial, Process]:
        process = processes(cycle / CYCLE_STEPS)
        steps = max(math.ceil(CYCLES * (cycle + process.lead_time) / process.dt), FEWEST_STEPS)
        paths = len(x) if kept else min(max(PATH_TICKS // (steps * process.ticks), PATHS[0]), PATHS[1])
        rule = guess.rule(kind, cycles, offsets)
        rule = replace(rule, every=(cycles / process.dt).round().clamp(min=1) * process.dt)
        return rule, try_rules(rule, process, x[torch.arange(paths) % len(x)], steps, random, kept), process

    for spreads, columns in ((ALIKE, 1), (APART, dim)):
        for spread in spreads:
            stretch, shifts = (spread * _pairs(random, *shape) for shape in ((1, 1), (4, 1, columns)))
            cycles = (cycle * (stretch / 2).exp()).clamp(period, LONGEST_CYCLE / guess.process.costs.fade)
            _, trial, _ = trial_of(cycles, candidates := offsets + shifts.transpose(0, 1), x)
            best = trial.cost.argsort()[:KEPT]
            cycle, offsets = float(cycles[best].log().mean().exp()), candidates[:, best].mean(1, keepdim=True)
            x = trial.end[best[0]]
        finalists.append((x.new_full((1, 1, 1), cycle), offsets))
    # With many coordinates, moving each on its own may have added only noise.
    settled = x[torch.arange(len(starts)) % len(x)].where(
        guess.process.costs.limits.movable | (guess.process.lead_time > 0), starts
    )
    times, levels = (torch.cat(parts, axis) for axis, parts in enumerate(zip(*finalists, strict=True)))
    rules, trials, process = trial_of(times, levels, settled, kept=True)
    k = int(trials.cost.argmin())
    trial = Trial(trials.cost[k], trials.end[k], *(part[:, k] for part in trials[2:]))
    return _asked_often(rules[k], guess, process.dt), trial, process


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


def _measured(
    rules: dict[str, Rule], best: Rule, trial: Trial, process: Process, guess: Guess, starts: Tensor
) -> Survey:
    costs, later = process.costs, slice(len(trial.states) // CYCLES, None)  # the first cycle forgets the start
    before, jumps = trial.states[later].flatten(0, 1), trial.jumps[later].flatten(0, 1)
    rows = Random(0, "frame").integers(len(before), FRAME_STATES)
    low, high = torch.cat([before[rows], (before + jumps)[rows]]).quantile(before.new_tensor([TAIL, 1 - TAIL]), 0)
    # A coordinate that seldom jumps is seldom seen at its target.
    low, high = (
        end.where(~costs.limits.movable, pick(end, target))
        for end, pick, target in ((low, torch.minimum, best.upper_target), (high, torch.maximum, best.lower_target))
    )
    width = ((high - low) / 2).maximum(costs.limits.unit)
    frequency = float((jumps != 0).double().mean(0).max()) / process.dt
    cycle = max(1 / max(frequency, costs.fade / LONGEST_CYCLE), process.dynamics.period)
    running = trial.running[later] / process.dt
    money = costs.fixed_cost + cycle * float((running - running.mean()).abs().mean())
    return Survey(
        rules, best, (low + high) / 2, width.where(width > 0, guess.width), guess.cheapest, cycle, money, before[rows]
    )
