"""Replay policies on the later rows of the data, which training never saw."""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from impulse_rl.data.history import History
from impulse_rl.dynamics.profile import Profile
from impulse_rl.numerics.interpolation import evenly, midpoints
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.search import cheapest_state
from impulse_rl.solution.controller import Policy
from impulse_rl.solution.line_policy import LinePolicy
from impulse_rl.summary import LEVELS, BacktestReport, ReplayReport
from impulse_rl.task import Task

RESAMPLES = 2000
FEWEST_BLOCKS, MOST_BLOCKS = 10, 1000
PROFILE_CELLS = 4096
BOUND_MARGIN = 1e-3  # of the width
POLICY_NAMES = {
    "learned": "learned",
    "baseline": "Gaussian baseline",
    "miller_orr": "Miller-Orr",
    "no_intervention": "no intervention",
    "your_band": "your band",
}


@dataclass(frozen=True)
class Replay:
    states: Tensor  # (n,), before each row's decision
    jumps: Tensor  # (n,)
    costs: Tensor  # (n,), not discounted


@dataclass(frozen=True)
class Backtest:
    report: BacktestReport
    replays: dict[str, Replay]
    dates: np.ndarray | None  # of the rows


def backtest(task: Task, own: str, policy: Policy, rivals: dict[str, LinePolicy]) -> Backtest:
    """Measure the `rivals` against the run's `policy`, which is called `own` and replaces any rival of that name."""
    history, profile = task.history, task.dynamics.profile
    assert history is not None and isinstance(policy, LinePolicy)
    policies = {own: policy} | {name: rival for name, rival in rivals.items() if name != own}
    start, margin = float(cheapest_state(task.costs)), BOUND_MARGIN * float(task.scales.width)
    replays = {name: replay(rule, history, profile, task.costs, start, margin) for name, rule in policies.items()}
    ours = replays[own]
    rows = len(ours.costs)
    block = _block_length(rows, int(ours.jumps.count_nonzero()))
    reports = {}
    for name, result in replays.items():
        levels = policies[name].describe()
        reports[name] = ReplayReport(
            name=POLICY_NAMES[name],
            cost=float(result.costs.sum()),
            interventions=int(result.jumps.count_nonzero()),
            levels=[levels[key] for key in LEVELS],
        )
        if name != own:
            extra = result.costs - ours.costs
            reports[name]["extra_cost"] = float(extra.sum())
            reports[name]["extra_cost_interval"] = block_bootstrap(extra, block, Random(task.seed, "bootstrap"))
    report = BacktestReport(rows=rows, block=block, policies=reports, verdict=_verdict(own, reports))
    return Backtest(report, replays, None if history.dates is None else history.dates[history.split :])


def replay(policy: LinePolicy, history: History, profile: Profile, costs: Costs, start: float, margin: float) -> Replay:
    """Each row: decide, pay for the resulting state, then take the row's move. Paths restart where they did."""
    later, restarts = slice(history.split, None), {0: start}
    if history.states is not None:
        states = history.states[later]
        restarts = {row: float(states[row]) for row in [0, *history.first[later].nonzero()[:, 0].tolist()]}
    # The rows depend on each other, and plain floats and lists step through them fastest.
    grid = evenly(profile.nodes[0], profile.nodes[-1], PROFILE_CELLS)
    cells, (means, sizes) = grid[:-1].tolist(), (values.tolist() for values in profile(grid))
    edges, cuts = [-math.inf, *policy.edges.tolist(), math.inf], midpoints(policy.states).tolist()
    lowest, highest, targets = costs.bounds.lower + margin, costs.bounds.upper - margin, policy.targets.tolist()
    x, waits_above, waits_below = start, 0.0, 0.0
    before, after = [], []
    for row, shock in enumerate(profile.shocks_of(history)[later].tolist()):
        x = min(max(restarts.get(row, x), lowest), highest)
        before.append(x)
        if not waits_above < x < waits_below:
            k = bisect_left(edges, x)
            if k % 2 and x < edges[k]:  # in a waiting region
                waits_above, waits_below = edges[k - 1], edges[k]
            else:
                x = targets[bisect_left(cuts, x)]
        after.append(x)
        cell = 0 if history.states is None else bisect_left(cells, x)
        x += means[cell] + sizes[cell] * shock
    opening, decided = grid.new_tensor(before), grid.new_tensor(after)
    jumps = decided - opening
    return Replay(opening, jumps, costs.f(decided[:, None]) * history.dt + costs.l(jumps[:, None]).where(jumps != 0, 0))


def _block_length(rows: int, jumps: int) -> int:
    """A block must span the time for which a cost is remembered: about two gaps between interventions."""
    wanted = round(max(math.cbrt(rows), 2 * rows / max(jumps, 1)))
    return max(min(wanted, rows // FEWEST_BLOCKS), rows // MOST_BLOCKS, 1)


def block_bootstrap(values: Tensor, block: int, random: Random) -> list[float]:
    """A 95% interval for the sum of dependent `values`, from circular blocks."""
    sums = torch.cat([values.new_zeros(1), values, values[: block - 1]]).cumsum(0)
    means = (sums[block:] - sums[:-block]) / block
    totals = len(values) * means[random.integers(len(values), RESAMPLES, len(values) // block)].mean(1)
    return totals.quantile(values.new_tensor([0.025, 0.975])).tolist()


def _verdict(own: str, reports: dict[str, ReplayReport]) -> str:
    rivals = [report for name, report in reports.items() if name != own]
    best = min(rivals, key=lambda rival: rival["cost"])
    if best["extra_cost"] <= 0:
        margin = "clearly cheaper" if best["extra_cost_interval"][1] < 0 else "no dearer, though within the noise"
        return f"The {own} policy does not win: {best['name']} was {margin}."
    if close := [rival["name"] for rival in rivals if rival["extra_cost_interval"][0] <= 0]:
        return f"The {own} policy was cheapest, but its lead over {' and '.join(close)} is within the noise."
    return f"The {own} policy was clearly cheapest."
