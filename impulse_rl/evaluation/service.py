"""What a stock is judged by, apart from its cost. The simulation and the backtest count alike."""

from collections.abc import Mapping

from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.problem.bounds import DOWN, UP
from impulse_rl.problem.costs import Costs
from impulse_rl.summary import Service
from impulse_rl.task import Task


def is_stock(task: Task) -> bool:
    """Whether demand drains the state period by period, and orders refill it."""
    dynamics, sides, scales = task.dynamics, task.costs.sides, task.scales
    if not dynamics.period or not (task.costs.limits.rise > 0).all():
        return False
    drains = (dynamics.motion(scales.center[None], scales.width, task.costs.fade).mean < 0).all()
    return bool(drains) and (DOWN not in sides or dynamics.longest_move(scales.center[None], scales.rate, UP) <= 0)


def empty_level(costs: Costs) -> Tensor:
    return costs.limits.lower.nan_to_num(neginf=0)


def service_counts(costs: Costs, jumps: Tensor, decided: Tensor, moved: Tensor) -> dict[str, Tensor]:
    """For periods `(n, dim)` in which the stock went from `decided` to `moved`, before any bound cut it off."""
    empty, demand = empty_level(costs).to(moved), (decided - moved).clamp(min=0)
    left = costs.allowed.tidy(moved) - empty
    counts = {
        "unshort": (left >= 0).to(left),
        "demand": demand,
        "unmet": (-left).clamp(min=0).minimum(demand),
        "stock": (costs.bounds.clamp(moved, 0) - empty).clamp(min=0),
        "orders": (jumps > 0).to(left),
        "ordered": jumps.clamp(min=0),
    }
    return {name: count.mean(-1) for name, count in counts.items()}


def service(means: Mapping[str, float]) -> Service:
    """From the means of the `service_counts` per period."""
    return Service(
        periods_without_shortage=means["unshort"],
        demand_met=1 - means["unmet"] / max(means["demand"], TINY),
        mean_stock=means["stock"],
        mean_order=means["ordered"] / max(means["orders"], TINY),
    )
