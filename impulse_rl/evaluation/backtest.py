"""Replay policies on the later rows of the data, which training never saw."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from impulse_rl.data.history import History
from impulse_rl.problem.model import Costs
from impulse_rl.simulation.empirical import Empirical, Profile
from impulse_rl.simulation.scales import cheapest_state
from impulse_rl.simulation.simulators import Random
from impulse_rl.solution.line_policy import LinePolicy, band_policy
from impulse_rl.solution.solution import capture
from impulse_rl.solvers.baseline import row_estimates
from impulse_rl.solvers.dispatch import solve_baseline
from impulse_rl.solvers.task import Task

RESAMPLES = 2000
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


def backtest(task: Task, policy: LinePolicy) -> tuple[dict[str, Any], dict[str, Replay]]:
    """A summary, and the replays. The run's own policy comes first, and the others are measured against it."""
    history, costs, simulator = task.history, task.costs, task.simulator
    assert history is not None and isinstance(simulator, Empirical)
    own = "learned" if task.settings.solver.name == "td" else "baseline"
    floor = cheapest_state(costs, None)
    policies = {own: policy}
    if own == "learned":
        policies["baseline"] = LinePolicy(**capture(solve_baseline(task, 4097), costs)["policy"])
    if levels := miller_orr(costs, float(floor), row_estimates(history.training_moves, history.dt)[1]):
        policies["miller_orr"] = band_policy(levels, costs)
    policies["no_intervention"] = band_policy([None] * 4, costs)
    if task.settings.evaluation.band is not None:
        policies["your_band"] = band_policy(task.settings.evaluation.band, costs)

    margin = 1e-3 * float(task.scales.width)
    limits = (costs.bounds[0] + margin, costs.bounds[1] - margin)
    replays = {name: replay(p, history, simulator.profile, costs, float(floor), limits) for name, p in policies.items()}
    ours = replays[own]
    rows, jumps = len(ours.costs), int(ours.jumps.count_nonzero())
    # A block must span the time for which a cost is remembered: about two gaps between interventions.
    block = max(1, rows // 1000, min(round(max(rows ** (1 / 3), 2 * rows / max(jumps, 1))), rows // 10))
    results: dict[str, Any] = {}
    for name, result in replays.items():
        results[name] = {
            "name": POLICY_NAMES[name],
            "cost": float(result.costs.sum()),
            "interventions": int(result.jumps.count_nonzero()),
        }
        if name != own:
            extra = result.costs - ours.costs
            interval = block_bootstrap(extra, block, Random(task.settings.seed, "bootstrap"))
            results[name] |= {"extra_cost": float(extra.sum()), "extra_cost_interval": interval}
        results[name]["levels"] = list(policies[name].describe().values())[:4]
    return {"rows": rows, "block": block, "policies": results, "verdict": _verdict(own, results)}, replays


def miller_orr(costs: Costs, floor: float, sigma: float) -> list[float] | None:
    """Miller and Orr's levels above the cheapest balance, if transfers go both ways and holding costs are linear."""
    reach = sigma / math.sqrt(costs.r) * torch.tensor([0, 0.01, 0.1, 1, 10], dtype=torch.float64)
    slopes = costs.f(floor + reach[:, None]).diff() / reach.diff()
    if len(costs.sides) < 2 or not (slopes[-1] > 0 and torch.allclose(slopes, slopes[-1], rtol=1e-3, atol=0)):
        return None
    spread = float(0.75 * costs.fixed_costs().mean() * sigma**2 / slopes[-1]) ** (1 / 3)
    return [floor, floor + spread, floor + spread, floor + 3 * spread] if floor + spread < costs.bounds[1] else None


def replay(
    policy: LinePolicy, history: History, profile: Profile, costs: Costs, start: float, limits: tuple[float, float]
) -> Replay:
    """Each row: decide, pay for the resulting state, then take the row's move. Paths restart where they did."""
    later = slice(history.split, None)
    shocks, restarts = history.moves[later], {0: start}
    if history.states is not None:
        shocks, states = profile.shocks(history.states[later], shocks), history.states[later]
        restarts = {row: float(states[row]) for row in [0, *history.first[later].nonzero()[:, 0].tolist()]}
    # The rows depend on each other, and plain floats and lists step through them fastest.
    grid = torch.linspace(profile.nodes[0], profile.nodes[-1], 4096, dtype=torch.float64)
    means, sizes = (values.tolist() for values in profile(grid))
    cells, waits, edges = grid[:-1].tolist(), (0.0, 0.0), [-math.inf, *policy.edges.tolist(), math.inf]
    cuts, targets = ((policy.states[1:] + policy.states[:-1]) / 2).tolist(), policy.targets.tolist()
    x, before, after = start, [], []
    for row, shock in enumerate(shocks.tolist()):
        x = min(max(restarts.get(row, x), limits[0]), limits[1])
        before.append(x)
        if not waits[0] < x < waits[1]:
            k = bisect_left(edges, x)
            if k % 2 and x < edges[k]:
                waits = edges[k - 1], edges[k]
            else:
                x = targets[bisect_left(cuts, x)]
        after.append(x)
        cell = 0 if history.states is None else bisect_left(cells, x)
        x += means[cell] + sizes[cell] * shock
    opening, decided = shocks.new_tensor(before), shocks.new_tensor(after)
    jumps = decided - opening
    return Replay(opening, jumps, costs.f(decided[:, None]) * history.dt + costs.l(jumps[:, None]).where(jumps != 0, 0))


def block_bootstrap(values: Tensor, block: int, random: Random) -> list[float]:
    """A 95% interval for the sum of dependent `values`, from circular blocks."""
    sums = torch.cat([values.new_zeros(1), values, values[: block - 1]]).cumsum(0)
    means = (sums[block:] - sums[:-block]) / block
    totals = len(values) * means[random.integers(len(values), RESAMPLES, len(values) // block)].mean(1)
    return totals.quantile(values.new_tensor([0.025, 0.975])).tolist()


def _verdict(own: str, results: dict[str, Any]) -> str:
    rivals = {POLICY_NAMES[name]: r for name, r in results.items() if name != own}
    name, best = min(rivals.items(), key=lambda rival: rival[1]["cost"])
    if best["extra_cost"] <= 0:
        margin = "clearly cheaper" if best["extra_cost_interval"][1] < 0 else "no dearer, though within the noise"
        return f"The {own} policy does not win: {name} was {margin}."
    if close := [name for name, result in rivals.items() if result["extra_cost_interval"][0] <= 0]:
        return f"The {own} policy was cheapest, but its lead over {' and '.join(close)} is within the noise."
    return f"The {own} policy was clearly cheapest."
