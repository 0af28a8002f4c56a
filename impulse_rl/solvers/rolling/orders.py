"""The orders that a batch of stocks may place, and their prices. Sizes and stocks have shape (..., n)."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.feasible import FeasibleSet
from impulse_rl.problem.problem import Problem
from impulse_rl.solvers.rolling.grid import Grid, places


class Orders(NamedTuple):
    """The best from each node."""

    totals: Tensor  # its price, and the value where it lands
    pays: Tensor
    reaches_top: Tensor  # for each row: whether any that pays lands on the last node
    cells: Tensor  # its size if it pays, and else 0
    prices: Tensor  # likewise


def feasible_orders(problem: Problem, stock: Tensor, wanted: Tensor) -> Tensor:
    """The nearest to those `wanted`: at least one lot, or 0 where there is none."""
    feasible = _feasible(problem)
    wanted = wanted[..., None].where(wanted[..., None] <= 0, wanted[..., None].maximum(feasible.lots))
    return feasible.nearest(stock[..., None], wanted)[..., 0]


def price(problem: Problem, stock: Tensor, sizes: Tensor) -> Tensor:
    """In the money of the period in which they arrive. An order of nothing has none, and is infinite."""
    costs = problem.l(sizes[..., None], stock[..., None]) * math.exp(problem.r * problem.lead_time)
    return costs.nan_to_num(math.inf, math.inf).where(sizes > 0, math.inf)


def order_prices(problem: Problem, grid: Grid) -> Tensor:
    """Of rising by 0, 1, ... cells from each node: shape (nodes, nodes or 1, n). Infinite if no order is that size."""
    wanted, feasible = (grid.cell * places(grid.size))[:, None], _feasible(problem)
    if problem.l_uses_state or (feasible.condition and feasible.condition.uses_state):
        stock, sizes = grid.nodes, feasible.rounded(grid.low[:, None], wanted[..., None]).expand(-1, grid.size, -1, -1)
        sizes = sizes[..., 0] * feasible.permits(stock[..., None], sizes)
    else:
        stock, sizes = grid.low, feasible_orders(problem, grid.low, wanted)
    return price(problem, stock, sizes).where((sizes - wanted).abs() <= grid.cell / 2, math.inf)


def best_orders(prices: Tensor, values: Tensor, is_inside: Tensor, with_sizes: bool) -> Orders:
    """The intervention operator M, for `values` after the decision. Finding the sizes too takes longer."""
    landed, nodes = values.where(is_inside, math.inf), torch.arange(count := len(values))
    best, cells = torch.full_like(values, math.inf), torch.zeros_like(values)
    for size in range(1, count):
        totals = landed[size:] + prices[size, : count - size]
        if with_sizes:
            torch.maximum(cells[:-size], (best[:-size] - totals).sign_().nan_to_num_(0).mul_(size), out=cells[:-size])
        torch.minimum(best[:-size], totals, out=best[:-size])
    pays, prices = best < values, prices.expand(-1, count, -1)
    reaches_top = (pays & (landed[-1] + prices[nodes.flip(0), nodes] <= best)).any(0)
    return Orders(best, pays, reaches_top, cells * pays, prices.gather(0, cells.long()[None])[0].where(pays, 0))


def _feasible(problem: Problem) -> FeasibleSet:
    """The bounds do not hold for what has yet to arrive."""
    return replace(problem.feasible, bounds=Bounds()) if problem.lead_time else problem.feasible
