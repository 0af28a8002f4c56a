"""Today's orders, from a plan. States have shape (n, size), as `Coordinates` lays them out without a clock."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.problem.batch import Batch
from impulse_rl.scales.stock import empty_level
from impulse_rl.solvers.rolling.extent import reach, whole_room
from impulse_rl.solvers.rolling.grid import Grid
from impulse_rl.solvers.rolling.orders import feasible_orders, price
from impulse_rl.solvers.rolling.pipeline import on_arrival, rollout
from impulse_rl.solvers.rolling.plan import Plan, for_each_part

TRIED = torch.arange(-3, 4, dtype=torch.float64)[:, None]  # a rollout tries orders so many steps from the plan's
TRIED_IN_SPREAD = 5  # steps in a standard deviation of the demand until an order has arrived
ROUNDING = 1e-9  # of a value: an order that saves less is not placed
HALVINGS = 12  # of the grid, to find a trigger


class Decision(NamedTuple):
    order: Tensor
    value: Tensor  # above the lowest


class Outlook(NamedTuple):
    """What a planner needs to check an order."""

    forecast: Tensor  # of the demand from now to the end of the period in which it arrives
    stock_on_arrival: Tensor  # the mean, without it
    chance_of_running_out: Tensor  # in that period, with it


def decide(batch: Batch, plan: Plan, state: Tensor) -> Decision:
    problem, grid, stock, values = batch.at(0), plan.grid, state[:, 0], plan.values[0]
    arrival = on_arrival(batch, grid, state) if batch.has_pipeline else None
    position = state[:, -1] if arrival is None else (arrival * grid.nodes).sum(0)
    sizes = feasible_orders(problem, stock, grid.nodes.minimum(problem.feasible.upper[:, 0]) - position)
    order, total = _cheapest(sizes, price(problem, stock, sizes) + grid.read(values, position + sizes))
    waiting = grid.read(values, position)
    value = total.minimum(waiting) - values.amin(0)
    if arrival is not None:
        spread = batch.forecast.total(0, batch.lead + 1)[1].sqrt()
        step = (spread / TRIED_IN_SPREAD).maximum(problem.feasible.lots[:, 0])
        sizes = torch.cat([0 * order[None], feasible_orders(problem, stock, order + TRIED * step)])
        following = rollout(batch, plan, state, arrival, sizes)
        (order, total), waiting = _cheapest(sizes, price(problem, stock, sizes) + following), following[0]
    return Decision(order * (total < waiting - ROUNDING * waiting.abs()), value)


def _cheapest(sizes: Tensor, totals: Tensor) -> tuple[Tensor, Tensor]:
    total, best = totals.min(0)
    return sizes.gather(0, best[None])[0], total


def levels(batch: Batch, plan: Plan) -> tuple[Tensor, Tensor]:
    """With nothing on order: the highest stock from which each row orders, and what to. NaN if it never does."""
    coordinates, unit, low, high = batch.at(0).coordinates, batch.forecast.unit, plan.grid.low, plan.grid.nodes[-1]
    order = decide(batch, plan, coordinates.state(low[:, None])).order
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        middle = middle.where(unit == 0, middle.floor()).maximum(low)
        if (middle == low).all():
            break
        tried = decide(batch, plan, coordinates.state(middle[:, None])).order
        low, high, order = middle.where(tried > 0, low), high.where(tried > 0, middle), tried.where(tried > 0, order)
    return low.where(order > 0, math.nan), (low + order).where(order > 0, math.nan)


def all_levels(batch: Batch) -> Tensor:
    """The triggers, and below them the targets."""
    return for_each_part(batch, lambda part, plan, rows: torch.stack(levels(part, plan)))


def outlook(batch: Batch, state: Tensor, order: Tensor) -> Outlook:
    """On a grid of its own, as the stock may lie far outside the plan's."""
    problem, (mean, variance) = batch.at(0), batch.forecast.total(0, batch.lead + 1)
    room = whole_room(reach(mean, variance), batch.forecast.unit)
    low = problem.feasible.lower[:, 0].maximum(state[:, 0] - room)
    grid = Grid.spanning(low, (state[:, -1] + order).maximum(low + room), batch.forecast.unit)
    arrival = on_arrival(batch, grid, state)
    stock = (grid.nodes + order).minimum(problem.feasible.upper[:, 0]) - empty_level(problem)[:, 0]
    exceeds = grid.demand(*batch.forecast.total(batch.lead, 1)).exceeds  # of amounts, half a cell further on
    risks = grid.read(exceeds, low + stock - ~grid.is_count * grid.cell / 2).clamp(0, 1).where(stock >= 0, 1)
    return Outlook(mean, (arrival * grid.nodes).sum(0), (arrival * risks).sum(0).clamp(0, 1))
