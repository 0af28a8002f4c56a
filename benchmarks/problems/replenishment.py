"""The joint replenishment problems of Ata, van Eekelen and Zhong, and what a policy costs on them.

The instances and the published costs are those of their repository, wvaneeke/DeepSJRP. This shares no code with the
package: it knows a policy only as a function from stocks `(n, items)` to orders.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

Act = Callable[[np.ndarray], np.ndarray]

WEEKS, R = 52, 0.05
DISCOUNT = np.exp(-R / WEEKS)
LOWEST, HIGHEST = -900, 300  # stocks that are tabulated
HORIZON = 5 * WEEKS  # by then a path has forgotten its start
KINKS = np.linspace(-0.25, 1, 6)  # of the control variates, as shares of an item's first order


@dataclass(frozen=True)
class Case:
    rates: list[float]  # a year
    c: list[float]
    h: list[float]
    p: list[float]
    cv: float | None  # None for Poisson demand
    K: float
    network: float  # their published costs
    classical: float
    optimum: float | None = None

    @property
    def model(self) -> dict[str, Any]:
        demand = (
            "poisson(rate / 52)" if self.cv is None else f"negative_binomial(rate / 52, ({self.cv} * rate)**2 / 52)"
        )
        return {
            "dim": len(self.rates),
            "period": "1/52",
            "move": f"-{demand}",
            "charge": "closing",
            "r": R,
            "f": "sum(h * max(x, 0) + p * max(-x, 0))",
            "l": "K + sum(c * xi)",
            "directions": "up",
            "params": {"rate": self.rates, "c": self.c, "h": self.h, "p": self.p, "K": self.K},
        }

    @cached_property
    def chances(self) -> np.ndarray:
        """Of a week's demand being 0, 1, 2, ..., for each item."""
        counts, mean = np.arange(HIGHEST - LOWEST + 1), np.array(self.rates)[:, None] / WEEKS
        if self.cv is None:
            return stats.poisson.pmf(counts, mean)
        variance = (self.cv * mean) ** 2 * WEEKS
        return stats.nbinom.pmf(counts, mean**2 / (variance - mean), mean / variance)

    def after_demand(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values` (items, stocks) a week on. Below the table they go on in a straight line."""
        count = values.shape[1]
        below = values[:, :1] + (values[:, :1] - values[:, 1:2]) * np.arange(count - 1, 0, -1)
        rows = zip(np.hstack([below, values]), self.chances, strict=True)
        return np.array([np.convolve(row, chances, "valid") for row, chances in rows])

    @cached_property
    def weekly_cost(self) -> np.ndarray:
        x = np.arange(LOWEST, HIGHEST + 1)
        return self.after_demand(np.maximum(np.outer(self.h, x), -np.outer(self.p, x))) / WEEKS


def _two(cv: float | None, *costs: float) -> Case:
    return Case([40, 20], [0.1, 0.4], [2] * 2, [50] * 2, cv, 50, *costs)


def _twelve(cv: float | None, fixed: float, p: float, *costs: float) -> Case:
    rates = [40.0, 35, 40, 40, 40, 20, 20, 20, 28, 20, 20, 20]
    c = [0.1, 0.1, 0.2, 0.2, 0.4, 0.2, 0.4, 0.4, 0.6, 0.6, 0.8, 0.8]
    return Case(rates, c, [2] * 12, [p] * 12, cv, fixed, *costs)


def many(items: int, cv: float | None, fixed: float, *costs: float) -> Case:
    """Three groups of items, in the proportions 15, 15 and 20."""
    groups = [items * 3 // 10] * 2 + [items - 2 * (items * 3 // 10)]
    rates, c, h, p = np.repeat([[50, 25, 12.5], [0.1, 0.2, 0.4], [1, 2, 4], [25, 50, 100]], groups, 1).tolist()
    return Case(rates, c, h, p, cv, fixed, *costs)


CASES = {
    1: _two(0.5, 2940.87, 2963.61, 2935.16),
    2: _two(None, 2606.97, 2682.12, 2607.24),
    3: _two(1, 3236.72, 3233.96, 3214.46),
    4: _twelve(None, 100, 10, 10164.88, 10156.67),
    5: _twelve(None, 20, 50, 7209.34, 7289.92),
    6: _twelve(0.5, 100, 50, 16637.16, 17508.71),
    7: _twelve(0.5, 20, 100, 11459.16, 11867.10),
    8: _twelve(1, 20, 10, 8465.58, 8423.12),
    9: _twelve(1, 200, 50, 27493.10, 29122.03),
    10: many(50, None, 150, 30544.01, 30682.94),
    11: many(50, 0.5, 150, 48528.69, 50034.98),
    12: many(50, 1, 250, 85697.70, 90484.38),
}


def cost_from_empty(case: Case, act: Act, paths: int = 4096) -> tuple[float, float]:
    """The discounted cost from no stock, and its standard error. With two items there is none."""
    return (_by_law(case, act), 0.0) if len(case.rates) == 2 else _by_simulation(case, act, paths)


def _weights() -> np.ndarray:
    """Of each week's cost. The discount is faded out, and what that leaves out is spread over the later weeks.

    Both are smooth, so that a nearly regular cycle leaves no part of itself in the sum.
    """
    share = (np.arange(HORIZON) + 0.5) / HORIZON
    early = DISCOUNT ** np.arange(HORIZON) * np.cos(np.pi / 2 * (2 * share - 0.4).clip(0, 1)) ** 2
    late = np.sin(np.pi * ((share - 0.2) / 0.8).clip(0, 1)) ** 2
    return early + (1 / (1 - DISCOUNT) - early.sum()) * late / late.sum()


def _decide(case: Case, act: Act, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places in the table after ordering, and the mean cost of the week."""
    orders = np.asarray(act(x.astype(float)))
    assert (orders >= 0).all() and (orders == orders.round()).all()
    places = x + orders.astype(int) - LOWEST
    running = case.weekly_cost[np.arange(x.shape[1]), places].sum(1)
    return places, running + case.K * orders.any(1) + orders @ np.array(case.c)


def _by_law(case: Case, act: Act) -> float:
    """Carry the law of the two stocks forward week by week."""
    stocks = np.arange(LOWEST // 2, HIGHEST // 2)
    places, weekly = _decide(case, act, np.stack(np.meshgrid(stocks, stocks, indexing="ij"), -1).reshape(-1, 2))
    (first, rows), (second, columns) = (np.unique(part, return_inverse=True) for part in places.T)
    moves = []
    for levels, chances in zip((first, second), case.chances, strict=True):
        demand = levels[:, None] + LOWEST - stocks
        matrix = np.where(demand >= 0, chances[demand.clip(min=0)], 0)
        matrix[:, 0] += 1 - matrix.sum(1)
        moves.append(matrix)
    law, total = np.outer(stocks == 0, stocks == 0).astype(float).ravel(), 0.0
    for weight in _weights():
        total += weight * law @ weekly
        decided = np.bincount(rows * len(second) + columns, law, len(first) * len(second)).reshape(len(first), -1)
        law = (moves[0].T @ decided @ moves[1]).ravel()
    return float(total)


def _by_simulation(case: Case, act: Act, paths: int) -> tuple[float, float]:
    """Sums of surprises, whose mean is known to be 0, are regressed out of the paths' costs."""
    random, items = np.random.default_rng(0), np.arange(len(case.rates))
    first = np.maximum(act(np.zeros((1, len(items))))[0], 1)[:, None]
    shares = np.arange(LOWEST, HIGHEST + 1) / first
    shapes = [-np.array(case.c)[:, None] * first * shares, *((kink - shares).clip(0, 1) for kink in KINKS)]
    tables, means = (np.stack(each, -1) for each in (shapes, [case.after_demand(shape) for shape in shapes]))
    levels = case.chances.cumsum(1)
    x, totals, surprises = np.zeros((paths, len(items)), int), np.zeros(paths), np.zeros((2, paths, len(shapes)))
    for weight in _weights():
        places, weekly = _decide(case, act, x)
        after = (places - np.stack([row.searchsorted(random.random(paths)) for row in levels], 1)).clip(min=0)
        surprise = (tables[items, after] - means[items, places]).sum(1)
        surprises += weight * np.stack([surprise, surprise * shares[items, places].mean(1, keepdims=True)])
        x, totals = after + LOWEST, totals + weight * weekly
    design = np.hstack([np.ones((paths, 1)), *surprises])
    fitted = np.linalg.lstsq(design, totals, rcond=None)[0]
    return float(fitted[0]), float((totals - design @ fitted).std() / np.sqrt(paths))
