"""The cost of a policy on fresh simulated paths."""

import math
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from impulse_rl.evaluation.bridge import BridgeClock
from impulse_rl.evaluation.clocks import EvenClock
from impulse_rl.evaluation.paths import COSTS, ContinuousPaths, Counts, Paths, PeriodPaths
from impulse_rl.numerics import TINY
from impulse_rl.numerics.random import Random
from impulse_rl.phases import phase
from impulse_rl.problem.costs import Costs
from impulse_rl.solution.line_policy import LinePolicy
from impulse_rl.solution.policy import Policy
from impulse_rl.task import Task

Z95 = 1.96
LOOKS, LOOKS_PER_DISCOUNT = 100, 50  # at a policy in several dimensions: between interventions, and in a time 1 / r
FIRST_STEPS = 48  # in the first horizon
ENOUGH_STEPS, MOST_STEPS = 700, 12000  # the horizon stops doubling after these, if the rate has settled, or anyway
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


def start_states(task: Task, count: int) -> Tensor:
    if task.start is not None:
        return task.start.repeat(count // 2 * 2, 1)
    random = Random(task.seed, "starts")
    return task.scales.range.at(random.stratified(2, count // 2).T.flatten(), random)


@torch.inference_mode()
def roll_out(task: Task, policy: Policy, starts: Tensor, seed: int, name: str = "the policy") -> Outcome:
    """Follow the policy from `starts`. The same seed gives any policy the same noise.

    The horizon doubles until discounting has made the rest negligible, or the cost rate has settled. The rest
    is then that rate for ever. With model.r=0 the rate is the answer.
    """
    paths = _choose_paths(task, policy, starts.to(task.device))
    with phase(f"Pricing {name}", lambda: paths.steps, unit="steps"):
        return _until_settled(paths, _pace(task, starts), task, seed)


def _until_settled(paths: Paths, pace: float, task: Task, seed: int) -> Outcome:
    effort = min(len(paths.x) / THOROUGH_PATHS, 1)
    begin, end, earlier = 0.0, FIRST_STEPS * paths.dt, torch.zeros_like(paths.time)
    fullest: Counts = {}  # the window in which most time passed: the last, unless paths end
    for stage in count():
        counts = paths.run(begin, end, 2 * MOST_STEPS, Random(seed, "rollout", stage, device=task.device))
        if stage and paths.unfinished(end).any():  # out of steps part-way: keep the last whole stage's estimate
            break
        fullest = max(counts, fullest or counts, key=lambda window: float(window["time"].sum()))
        parts, future, left = _estimate(paths, counts, task.costs)
        total, revision = parts.sum(0), left * (future - earlier)
        change, error, size = abs(float(revision.mean())), standard_error(total), float(total.abs().mean())
        negligible = change <= NEGLIGIBLE * error + ROUNDING * size
        is_steady = negligible or change <= Z95 * standard_error(revision)
        is_over = not left or (negligible and task.costs.r * end > DISCOUNTED)
        settled = is_over or (is_steady and end * pace >= max(effort * FEWEST_CYCLES, 1))
        is_precise = end * pace >= PRECISE_CYCLES and error <= PRECISE * size
        if is_over or (settled and (is_precise or paths.steps >= effort * ENOUGH_STEPS)) or paths.steps >= MOST_STEPS:
            break
        begin, end, earlier = end, 2 * end, future
    rates = {name: float(amounts.sum() / fullest["time"].sum().clamp(min=TINY)) for name, amounts in fullest.items()}
    trace = torch.stack(paths.trace).cpu().unique_consecutive(dim=0)
    return Outcome(parts[0].cpu(), parts[1].cpu(), rates, settled, trace)


def _estimate(paths: Paths, counts: Counts, costs: Costs) -> tuple[Tensor, Tensor, float]:
    """Each path's two costs `(2, n)`; the cost `(n,)` of going on as in the window of `counts`; and its mean weight.

    That cost is pooled over the paths. Each keeps its own part in the error of it, so that the interval holds.
    """
    amounts, per = torch.stack([counts[name] for name in COSTS]), counts["time" if costs.levy else "fading"]
    mean = per.mean().clamp(min=TINY)
    pooled = amounts.mean(1, keepdim=True) / mean
    own = (amounts - pooled * per) / mean
    if costs.levy:
        return pooled + own, (pooled + own).sum(0), 1.0
    left = paths.alive * (-costs.r * paths.time).exp()
    return paths.discounted + left * pooled + left.mean() * own, (pooled + own).sum(0), float(left.mean())


def _pace(task: Task, starts: Tensor) -> float:
    """One over the time in which paths get far from their starts."""
    x, width = starts[:: max(1, len(starts) // PACED)], task.scales.width
    return max(
        task.scales.rate, float(task.dynamics.motion(x, width.expand_as(x), task.costs.fade).pace(width).median())
    )


def _choose_paths(task: Task, policy: Policy, starts: Tensor) -> Paths:
    if task.dynamics.period:
        return PeriodPaths(task, policy.to(task.device), starts)
    if isinstance(policy, LinePolicy):
        return ContinuousPaths(task, policy.to(task.device), starts, BridgeClock(task, policy))
    wanted = torch.tensor(1 / (LOOKS * task.scales.rate + LOOKS_PER_DISCOUNT * task.costs.r), dtype=torch.float64)
    dt = float(task.dynamics.usable_dt(wanted))
    return ContinuousPaths(task, policy.to(task.device), starts, EvenClock(task.dynamics, dt))
