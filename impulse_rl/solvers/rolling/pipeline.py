"""A lead time with a bound, as with lost sales: each pending order matters, and no grid could hold them all.

The plan goes by one number, the stock that is expected on arrival. A rollout improves on it: each of a few orders is
followed by the plan's own through the same scenarios of demand, and the cheapest is placed.
"""

import math
from functools import cache

import torch
from torch import Tensor

from impulse_rl.problem.batch import Batch
from impulse_rl.problem.bounds import UP
from impulse_rl.solvers.rolling.grid import NODES, Grid, at_places
from impulse_rl.solvers.rolling.plan import ROLLED, Plan

SCENARIOS = 128


def on_arrival(batch: Batch, grid: Grid, state: Tensor) -> Tensor:
    """The chances of the stock when today's order arrives, without it."""
    upper, chances = batch.at(0).feasible.upper[:, 0], grid.chances(state[None, :, 0], state.new_ones(()))
    for k, due in enumerate(state.diff().T):
        moved = grid.demand(*batch.forecast.total(k, 1)).moved(chances)
        chances = grid.chances((grid.nodes + due).minimum(upper), moved)
    return chances


def rollout(batch: Batch, plan: Plan, state: Tensor, arrival: Tensor, sizes: Tensor) -> Tensor:
    """The cost that follows each of today's orders `(m, n)`, without its price."""
    bounds, grid = batch.at(0).bounds, plan.grid
    stock = grid.nodes + sizes[:, None]
    excess = (stock - bounds.upper[:, 0]).clamp(min=0)
    first = grid.read(plan.costs[0], stock - excess) + bounds.price(UP)[:, 0] * excess  # this needs no scenarios
    return (arrival * first).sum(1) + _later_costs(batch, plan, state, sizes)


def _later_costs(batch: Batch, plan: Plan, state: Tensor, sizes: Tensor) -> Tensor:
    """Amounts here are in cells, and have shape (m, SCENARIOS, n)."""
    problem, grid, lead = batch.at(0), plan.grid, batch.lead
    decay, overflow = math.exp(-problem.r * problem.period), (problem.bounds.price(UP)[:, 0] * grid.cell).float()
    levels = (problem.bounds.lower, problem.bounds.upper, state)
    floor, ceiling, stock = (((level[:, 0] - grid.low) / grid.cell).float() for level in levels)
    pending = [(amount / grid.cell).float() for amount in (*state.diff().T[:-1], sizes[:, None])]
    demands = [grid.demand(*batch.forecast.total(k, 1)) for k in range(lead + ROLLED)]
    left = [demand.left(floor < 0).float() for demand in demands]
    costs, values = ((part - part.amin(1, keepdim=True)).float() for part in (plan.costs, plan.values))
    orders = plan.orders.float()
    total = stock.new_zeros(len(sizes), SCENARIOS, len(stock))
    for k, draws in enumerate(_scenarios(lead + ROLLED - 1), 1):
        stock = (stock - demands[k - 1].quantiles(draws)).maximum(floor) + pending.pop(0)
        if k > lead:
            excess = (stock - ceiling).clamp(min=0)
            total += decay ** (k - lead) * (at_places(costs[k - lead], stock - excess) + overflow * excess)
        expected = stock = stock.minimum(ceiling)
        if k <= ROLLED:
            for j, due in enumerate([*pending, 0]):
                expected = (at_places(left[k + j], expected) + due).minimum(ceiling)
            nearest = expected.round().clamp(0, NODES - 1).long().flatten(0, 1)
            pending.append(orders[k].gather(0, nearest).view_as(total))
            total += decay**k * plan.prices[k].gather(0, nearest).view_as(total)
        if k == ROLLED:
            total += decay**k * at_places(values[k], expected + pending[-1])
    return total.double().mean(1)


@cache
def _scenarios(periods: int) -> Tensor:
    """Sobol's points `(periods, SCENARIOS)`. In each period they are the middles of equal strata."""
    corners = torch.quasirandom.SobolEngine(periods, scramble=True, seed=0).draw(SCENARIOS, dtype=torch.float64).T
    return ((corners * SCENARIOS).floor() + 0.5) / SCENARIOS
