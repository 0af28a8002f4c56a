"""The cost of a policy on fresh simulated paths."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from impulse_rl.evaluation.clocks import BridgeClock, Clock, EvenClock
from impulse_rl.problem.model import Costs
from impulse_rl.simulation.scales import Scales
from impulse_rl.simulation.simulators import Random, Simulator
from impulse_rl.solution.line_policy import LinePolicy

Z95 = 1.96
STEP_ERROR = 3e-4  # what is left of the time-step bias; it shows only when the process is nearly deterministic
STEPS = 1500  # stop doubling the horizon after this many steps, if the cost rate has settled
MOST_STEPS = 12000
CHAIN = 64  # the most jumps at one instant, for a policy that splits a long jump into short ones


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

    def summary(self) -> dict[str, Any]:
        mean, interval = mean_and_interval(self.total, STEP_ERROR)
        parts = {
            "running_cost": float(self.running.mean()),
            "intervention_cost": float(self.intervention.mean()),
        }
        return {"cost": mean, "interval": interval, **parts, "interventions_per_time": self.frequency}


def standard_error(values: Tensor) -> float:
    """Of the mean of per-path values, from the differences within strata."""
    return float((values[::2] - values[1::2]).norm() / len(values))


def mean_and_interval(values: Tensor, relative_error: float = 0) -> tuple[float, list[float]]:
    mean = float(values.mean())
    margin = Z95 * math.hypot(standard_error(values), relative_error * mean)
    return mean, [mean - margin, mean + margin]


def start_states(costs: Costs, scales: Scales, count: int, seed: int) -> Tensor:
    random = Random(seed, "starts")
    return scales.states_at(random.stratified(2, count // 2).T.flatten(), random, costs)


@torch.inference_mode()
def roll_out(simulator: Simulator, costs: Costs, scales: Scales, policy: Any, starts: Tensor, seed: int) -> Outcome:
    """Follow `policy.jump` from `starts`. The same seed gives any policy the same noise.

    The horizon doubles until discounting has made the rest negligible, or the cost rate has settled. The rest
    is then that rate over r. The rate is averaged under a sin² window, so that a nearly periodic process does
    not leave a part-cycle in it.
    """
    clock: Clock
    if simulator.period is None and isinstance(policy, LinePolicy):
        clock = BridgeClock(simulator, costs, scales, policy)
    else:
        clock = EvenClock(simulator, simulator.period or 1 / (100 * scales.rate + 50 * costs.r))
    decide = _decider(policy.jump, costs, CHAIN if isinstance(clock, BridgeClock) else 1)
    x, paid = decide(starts)
    time, f = torch.zeros_like(x[:, 0]), costs.f(x)
    discounted = torch.stack([torch.zeros_like(time), paid[0]])  # running, intervention
    rate, begin, end, steps = torch.zeros_like(paid[0]), 0.0, 48 * clock.dt, 0
    shown = len(x) // 2
    trace = [torch.cat([time[shown, None], x[shown]])]
    for stage in range(64):
        random = Random(seed, "rollout", stage)
        window = time.new_zeros(4, len(x))  # running, intervention, count, time
        while (live := time < end).any() and steps < 2 * MOST_STEPS:
            after, dt = clock.advance(x, random)
            after, dt = after.where(live[:, None], x), dt * live
            decay, f_after = (-costs.r * dt).exp(), costs.f(after)
            # A row of data is charged at its opening state; continuous time takes the trapezoid.
            flow = dt * (f if simulator.period else (f + decay * f_after) / 2)
            x, paid = decide(after)
            discounted += (-costs.r * time).exp() * torch.stack([flow, decay * paid[0]])
            middle = ((time + dt / 2 - begin) / (end - begin)).clamp(0, 1)
            elapsed = dt if simulator.period else dt * (1 + decay) / 2
            weights = (math.pi * middle).sin() ** 2
            window += weights * torch.stack([flow, decay * paid[0], decay * paid[1], elapsed])
            time, f, steps = time + dt, costs.f(x) if paid[1].any() else f_after, steps + 1
            if len(trace) < 4000 and live[shown]:
                trace += [torch.cat([time[shown, None], state[shown]]) for state in (after, x)]
        if stage and live.any():  # out of steps part-way: keep the estimate from the last whole stage
            break
        rates = window[:3] / window[3].clamp(min=1e-300)
        horizon = simulator.period / -math.expm1(-costs.r * simulator.period) if simulator.period else 1 / costs.r
        remaining = (-costs.r * time).exp() * horizon
        running, intervention = discounted + remaining * rates[:2]
        drift, rate = remaining * (rates[:2].sum(0) - rate), rates[:2].sum(0)
        error = standard_error(running + intervention)
        negligible = float(drift.mean().abs()) <= 0.2 * error + 1e-5 * float((running + intervention).abs().mean())
        settled = negligible or float(drift.mean().abs()) <= 2 * standard_error(drift)
        if (negligible and costs.r * end > 4) or (settled and steps >= STEPS) or steps >= MOST_STEPS:
            break
        begin, end = end, 2 * end
    return Outcome(running, intervention, float(rates[2].mean()), settled, torch.stack(trace).unique_consecutive(dim=0))


def _decider(jump: Callable[[Tensor], Tensor], costs: Costs, chain: int) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    def decide(x: Tensor) -> tuple[Tensor, Tensor]:
        """The states after any jumps, and what those cost and how many they were, with shape (2, n)."""
        x, paid, rows = x.clone(), x.new_zeros(2, len(x)), torch.arange(len(x))
        for _ in range(chain):
            xi = jump(x[rows])
            moved = xi.any(-1).nonzero()[:, 0]
            if not len(moved):
                break
            rows, xi = rows[moved], xi[moved]
            x[rows] += xi
            paid[0, rows] += costs.l(xi)
            paid[1, rows] += 1
        return x, paid

    return decide
