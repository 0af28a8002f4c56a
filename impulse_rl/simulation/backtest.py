"""Replay policies on the later rows of the data, which they were not made from."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from impulse_rl.data.history import History
from impulse_rl.numerics.random import Random
from impulse_rl.policies.base import Policy
from impulse_rl.policies.rules import RULE_NAMES
from impulse_rl.problem.problem import Problem
from impulse_rl.reports.summary import LEVELS, BacktestReport, ReplayReport
from impulse_rl.scales.scales import Scales
from impulse_rl.simulation.replay import Replay, replay
from impulse_rl.system.phases import phase

RESAMPLES, FEWEST_JUMPS = 2000, 5
FEWEST_BLOCKS, MOST_BLOCKS = 10, 1000
POLICY_NAMES = {
    "eoq": "EOQ + safety stock",
    "eoq_forecast": "EOQ on forecast",
    "baseline": "Gaussian baseline",
    "miller_orr": "Miller-Orr",
    "no_intervention": "no intervention",
    "your_band": "your band",
    **RULE_NAMES,
}


@dataclass(frozen=True)
class Backtest:
    report: BacktestReport
    replays: dict[str, Replay]
    costs: dict[str, Tensor]  # of every row, also after a ruin
    dates: np.ndarray | None  # of the rows


def backtest(problem: Problem, scales: Scales, policies: dict[str, Policy], history: History, seed: int) -> Backtest:
    """Measure the other `policies` against the first, on the later rows of the `history`."""
    rows = len(history.moves) - history.split
    replays: dict[str, Replay] = {}
    with phase("Backtesting", lambda: len(replays), len(policies), "policies"):
        for name, policy in policies.items():
            replays[name] = replay(problem, scales, policy, history)
    reports = {name: _report(name, policies[name], result) for name, result in replays.items()}
    costs = {name: pad(result.costs, (0, rows - len(result.costs))) for name, result in replays.items()}
    report = compare(costs, reports, next(iter(reports.values()))["interventions"], seed)
    report["earlier_rows"] = history.split
    return Backtest(report, replays, costs, None if history.dates is None else history.dates[history.split :])


def compare(costs: dict[str, Tensor], reports: dict[str, ReplayReport], jumps: float, seed: int) -> BacktestReport:
    """Add to each rival's report its extra cost over the first policy, which makes that many `jumps` in a series."""
    own, *rivals = costs
    rows = len(costs[own])
    block = _block_length(rows, jumps)
    for name in rivals:
        extra = costs[name] - costs[own]
        reports[name]["extra_cost"] = float(extra.sum())
        reports[name]["extra_cost_interval"] = block_bootstrap(extra, block, Random(seed, "bootstrap"))
    return BacktestReport(rows=rows, block=block, policies=reports, verdict=_verdict(own, reports))


def _report(name: str, policy: Policy, result: Replay) -> ReplayReport:
    levels = policy.describe()
    report = ReplayReport(
        name=POLICY_NAMES.get(name, name),
        cost=float(result.costs.sum()),
        interventions=int(result.counts["jumps"].sum()),
        levels=[levels[key] for key in LEVELS],
    )
    if result.has_ended:
        report["ended_at"] = len(result.costs) - 1
    if result.service:
        report["service"] = result.service
    return report


def _block_length(rows: int, jumps: float) -> int:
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
    if 0 < max(reports[own]["interventions"], best["interventions"]) < FEWEST_JUMPS:
        outcome = "was cheapest" if best["extra_cost"] > 0 else "does not win"
        return f"The {own} policy {outcome}, but so few interventions tell nothing."
    if best["extra_cost"] <= 0:
        margin = "clearly less" if best["extra_cost_interval"][1] < 0 else "no more. The difference is within the noise"
        return f"The {own} policy does not win: {best['name']} cost {margin}."
    if close := [rival["name"] for rival in rivals if rival["extra_cost_interval"][0] <= 0]:
        return f"The {own} policy was cheapest, but its lead over {' and '.join(close)} is within the noise."
    return f"The {own} policy was clearly cheapest."
