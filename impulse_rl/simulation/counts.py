"""What a step adds to the figures of a price or a backtest."""

from collections.abc import Mapping

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.problem.bounds import NAMES
from impulse_rl.problem.problem import Problem, Step
from impulse_rl.reports.summary import Service
from impulse_rl.scales.stock import empty_level

COSTS = ("running", "intervening")
Counts = dict[str, Tensor]  # for each path


def counts_of(step: Step, problem: Problem, is_stock: bool) -> Counts:
    """The two `COSTS` and the `jumps`; under each bound's name, what it cut off or ended; and a stock's service."""
    (moved, _, cut), bounds = step.move, problem.bounds
    counts = {"running": step.running_cost, "intervening": step.jump_cost, "jumps": step.xi.any(-1).to(moved)}
    for side in bounds.finite:
        past = bounds.cut_off(moved, side)
        met = (past >= 0) * (1 - step.alive) if side in bounds.absorbing else past.clamp(min=0)
        counts[NAMES[side]] = met + (cut or {}).get(side, 0)
    return counts | _service_counts(step, problem) if is_stock else counts


def _service_counts(step: Step, problem: Problem) -> Counts:
    moved, jumps = step.move.x, problem.coordinates.position(step.xi)
    empty, demand = empty_level(problem).to(moved), (problem.coordinates.own(step.decided) - moved).clamp(min=0)
    counts = {
        "unshort": (moved >= empty).to(moved),
        "demand": demand,
        "unmet": (empty - moved).clamp(min=0).minimum(demand),
        "stock": (problem.bounds.clamp(moved) - empty).clamp(min=0),
        "orders": (jumps > 0).to(moved),
        "ordered": jumps.clamp(min=0),
    }
    return dict(zip(counts, torch.stack(list(counts.values())).mean(-1), strict=True))


def service(means: Mapping[str, float]) -> Service:
    """From the means of the counts per period."""
    return Service(
        periods_without_shortage=means["unshort"],
        demand_met=1 - means["unmet"] / max(means["demand"], TINY),
        mean_stock=means["stock"],
        mean_order=means["ordered"] / max(means["orders"], TINY),
    )
