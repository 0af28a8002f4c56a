"""The values of a batch of stocks, by backward induction from some periods ahead.

A step pays for the period in which its order arrives. With a lead time and no bound, the state is the position, which
is exact. With a bound, it is the stock that is expected on arrival, and `pipeline.py` improves on the result.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from impulse_rl.problem.batch import Batch
from impulse_rl.solvers.induction import sweep
from impulse_rl.solvers.rolling.extent import SETTLED, span, steps_of
from impulse_rl.solvers.rolling.grid import NODES, Demand, Grid, at_places, places, places_of
from impulse_rl.solvers.rolling.orders import best_orders, order_prices
from impulse_rl.solvers.rolling.steady import steady_values
from impulse_rl.system.phases import phase
from impulse_rl.system.workers import in_threads

ROWS = 512  # that are planned at a time, so that their grids stay in cache
ROLLED = 6  # steps that are kept for a pipeline
UNCERTAIN = 0.5  # the share of the lead time's variance that is left on arrival, as each stock-out wipes it out
SIZES = torch.tensor([NODES // 4, NODES // 2, NODES])  # of the grids that are solved
MARGIN = 8  # a trigger must lie above this part of the grid, as the values below the grid are a guess
WIDENINGS = 10  # times that a grid may be doubled


@dataclass(frozen=True)
class Plan:
    """For the first step, or with a pipeline the first few: shape (steps, NODES, n)."""

    grid: Grid
    costs: Tensor  # with a pipeline: of the period, by the stock at which it opens
    values: Tensor  # after the decision
    orders: Tensor  # in cells; only with a pipeline, and after the first step
    prices: Tensor  # of those

    def __getitem__(self, rows: Tensor | slice) -> "Plan":
        return Plan(self.grid[rows], *(part[..., rows] for part in (self.costs, self.values, self.orders, self.prices)))


def for_each_part(batch: Batch, use: Callable[[Batch, Plan, Tensor], Tensor]) -> Tensor:
    """Plan all rows, on all cores. `use` gets a part, its plan and its rows, and gives a result with the rows last."""
    parts, results = list(batch.parts(ROWS)), list[Tensor]()
    with phase("Planning", lambda: sum(result.shape[-1] for result in results), len(batch), "series"):
        results.extend(in_threads(lambda rows: use(part := batch[rows], make_plan(part), rows), parts))
    return torch.cat(results, -1)[..., torch.cat(parts).argsort()]


def make_plan(batch: Batch) -> Plan:
    """Small counts are solved on fewer nodes, and a row whose levels lie beyond its grid on a wider one."""
    whole = Grid.spanning(*span(batch, 1), batch.forecast.unit)
    plan = Plan(whole, *whole.low.new_empty(4, 1 + ROLLED * batch.has_pipeline, NODES, len(batch)))
    rows = torch.arange(len(batch))
    for widening in range(WIDENINGS):
        low, high = span(batch[rows], 2**widening)
        grid, pressed = Grid.spanning(low, high, batch.forecast.unit[rows]), []
        whole.low[rows], whole.cell[rows], whole.is_count[rows] = grid.low, grid.cell, grid.is_count
        sizes = SIZES[torch.bucketize(((high - low) / grid.cell).ceil(), SIZES[:-1], right=True)]
        for size in sizes.unique().tolist():
            own = rows[sizes == size]
            tables, is_pressed = _solve(batch[own], replace(whole[own], size=size))
            every = places(NODES).expand(-1, len(own))
            for table, steps in zip((plan.costs, plan.values, plan.orders, plan.prices), tables, strict=True):
                table[..., own] = torch.stack([at_places(step.double(), every) for step in steps])
            pressed.append(own[is_pressed])
        if not len(rows := torch.cat(pressed)):
            break
    return plan


def _solve(batch: Batch, grid: Grid) -> tuple[Iterable[Sequence[Tensor]], Tensor]:
    """The steps of each table of a `Plan`, and the rows whose target or trigger lies beyond their grid."""
    forecast, lead, count, first = batch.forecast, batch.lead, steps_of(batch), batch.at(0)
    decay, has_pipeline = math.exp(-first.r * first.period), batch.has_pipeline
    states = torch.cat([grid.nodes[:1] - grid.cell, grid.nodes])[..., None]  # one more tells the slope below the grid
    lowest, loss, _ = first.bounds.stop(states[0])
    is_open, is_inside = (lowest == states[0])[:, 0], grid.nodes <= first.feasible.upper[:, 0] + grid.cell / 2
    running = cache(lambda problem: problem.period * problem.f(problem.bounds.clamp(states)))
    prices = cache(lambda problem: order_prices(problem, grid).float())
    reaches_top, has_trigger = torch.zeros_like(is_open), ~is_open

    def period(k: int, demand: Demand, later: Tensor) -> tuple[Tensor, Tensor]:
        """By the stock when an order arrives: what that period and all `later` cost, and their slope below."""
        below, f = running(batch.at(k + lead)).split([1, grid.size])
        slope = below[0] - f[0] + is_open * (later[0] - later[1])
        if first.charge == "closing":
            return demand.mean_of(f + later, slope + loss), slope
        return f + demand.mean_of(later, is_open * (later[0] - later[1]) + loss), slope

    def delayed(costs: Tensor, slope: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """The same by the state of a step, given the demand in the lead time."""
        until = grid.demand(mean, variance * (UNCERTAIN if has_pipeline else 1))
        by_position = until.mean_of(costs, slope)
        return at_places(by_position, places_of(until.left(is_open))) if has_pipeline else by_position

    def step(k: int, later: Tensor, rate: float) -> tuple[Tensor, tuple[Tensor, ...]]:
        demand = grid.demand(*forecast.total(k + lead, 1))
        own, slope = period(k, demand, 0 * later if lead else decay * later)
        waiting = own
        if lead:
            moves = demand if has_pipeline else grid.demand(*forecast.total(k, 1))
            waiting = delayed(own, slope, *forecast.total(k, lead))
            waiting += decay * moves.mean_of(later, is_open * (later[0] - later[1]))
        best = best_orders(prices(batch.at(k)), waiting.float(), is_inside, has_pipeline and 0 < k <= ROLLED)
        reaches_top.logical_or_(best.reaches_top)
        has_trigger.logical_or_(best.pays[grid.size // MARGIN] & (k == 0 or batch.is_timed))
        return waiting.where(~best.pays, best.totals), (own, waiting, best.cells, best.prices)

    mean, variance = (total / SETTLED for total in forecast.total(count + lead, SETTLED))
    usual, slope = period(count, grid.demand(mean, variance), 0 * grid.nodes)
    usual = delayed(usual, slope, lead * mean, lead * variance) if lead else usual
    one, two = (first.l((k * grid.size * grid.cell)[:, None], states[0]) for k in (1, 2))
    usual += (
        (1 - decay) * (two - one).nan_to_num(0, 0, 0) * places(grid.size) / grid.size
    )  # interest on the stock's price
    cheapest = torch.stack([prices(batch.at(k))[:, 0] for k in range(count)]).amin(0).double()
    last = steady_values(usual, cheapest, mean / grid.cell, is_open, is_inside)
    kept = sweep(step, range(count + 1), last, first.period)[1][: 1 + ROLLED * has_pipeline]
    could_rise = grid.nodes[-1] + grid.cell / 2 < first.feasible.upper[:, 0]
    return zip(*kept, strict=True), reaches_top & could_rise | ~has_trigger
