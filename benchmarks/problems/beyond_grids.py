"""Problems for the learner on its own paths, and what a policy costs on each. No code is the package's."""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.problems.classical import stock

Act = Callable[..., np.ndarray]

# Here one of a run's own plain rules is the best policy, or nearly so.
STOCK = {"r": 0, "f": "sum(max(x, -9 * x))", "directions": "up"}
SUITED_TO_RULES = {
    "a large fixed cost for each item": STOCK
    | {
        "dim": 3,
        "period": 1,
        "move": "-poisson(2 + 3 * i)",
        "charge": "closing",
        "l": "10 + sum((30 - 12 * i) * (xi > 0))",
    },
    "no noise": STOCK | {"dim": 2, "drift": [-1, -3], "sigma": 0, "l": 5},
    "the shop with a lead time": stock("negative_binomial(8, 40)", 0.1, 4, 50, lost=True, lot=6, lead_time=3),
}

# Lost sales with a lead time, from Bijvank, Bhulai and Huh.
DEMAND, HOLDING, PENALTY, ORDER = 5, 1, 14, 5
LOST_SALES_OPTIMA = {2: 11.46305, 4: 12.445}  # by lead time
WARM_UP, PERIODS = 40, 400
COUNTS = np.arange(100)


def lost_sales(lead_time: int, penalty: float = PENALTY, order: float = ORDER) -> dict[str, Any]:
    costs = {"r": 0, "f": f"{HOLDING} * x", "l": order, "lower_bound": 0, "lower_cost": penalty, "charge": "closing"}
    return {"period": 1, "move": f"-poisson({DEMAND})", "directions": "up", "lead_time": lead_time, **costs}


def lost_sales_cost(
    act: Act, lead_time: int, paths: int = 4096, seed: int = 0, penalty: float = PENALTY, order: float = ORDER
) -> float:
    """A period's mean cost under `act(stock, pending)`. One seed gives every policy the same demand."""
    left = COUNTS[:, None] - COUNTS
    expected = np.maximum(HOLDING * left, -penalty * left) @ stats.poisson.pmf(COUNTS, DEMAND)
    random, stock, pipeline, total = np.random.default_rng(seed), np.zeros(paths), np.zeros((paths, lead_time)), 0.0
    for period in range(-WARM_UP, PERIODS):
        stock = stock + pipeline[:, 0]
        orders = act(stock, pipeline[:, 1:])
        total += (period >= 0) * (expected[stock.astype(int)] + order * (orders > 0)).mean()
        stock, pipeline = (stock - random.poisson(DEMAND, paths)).clip(min=0), np.c_[pipeline[:, 1:], orders]
    return total / PERIODS


def best_capped_rule(lead_time: int) -> tuple[float, tuple[int, ...]]:
    """The cost of the best (s, S) rule with a cap on the order, and its s, S and cap. It is tuned on other paths."""

    def cost(levels: tuple[int, ...], paths: int, seed: int) -> float:
        def act(stock: np.ndarray, pending: np.ndarray) -> np.ndarray:
            position = stock + pending.sum(1)
            return (position <= levels[0]) * (levels[1] - position).clip(0, levels[2])

        return lost_sales_cost(act, lead_time, paths, seed)

    best: tuple[int, ...] = (DEMAND * (lead_time + 1), DEMAND * (lead_time + 2), 2 * DEMAND)
    tried: dict[tuple[int, ...], float] = {}
    while True:
        near = [(best[0] + a, best[1] + b, best[2] + c) for a, b, c in product((-1, 0, 1), repeat=3)]
        tried |= {levels: cost(levels, 1024, 1) for levels in near if levels not in tried}
        if (better := min(tried, key=tried.__getitem__)) == best:
            return cost(best, 4096, 0), best
        best = better


# Menu costs, from Alvarez and Lippi.
MENU_VALUES = {2: 27.8975, 10: 81.0558, 50: 195.4638}  # ψ(0) with r = 0.05
LOOKS = 400  # at the policy in one cycle


def menu_costs(prices: int, r: float = 0.0) -> dict[str, Any]:
    return {"dim": prices, "drift": 0, "sigma": 1, "r": r, "f": "sum(x**2)", "l": 1}


def menu_optimum(prices: int) -> float:
    """The least long-run average cost."""
    edge = math.sqrt(2 * (prices + 2))
    return prices / edge + prices * edge / (2 * (prices + 2))


def menu_cost(act: Act, prices: int, paths: int = 2048) -> float:
    """The long-run average under `act`, from two cycles of each path.

    By Itô's formula, a cycle from |x|² = a to b lasts (b - a) / n on average, and f adds (b² - a²) / (2n + 4).
    """
    random, dt = np.random.default_rng(0), math.sqrt(2 * (prices + 2)) / prices / LOOKS
    starts = np.zeros((paths, prices))
    for _ in range(2):
        x, rows, ends, landings = starts, np.arange(paths), np.empty_like(starts), np.empty_like(starts)
        while len(rows):
            x = x + math.sqrt(dt) * random.standard_normal(x.shape)
            acts = (jumps := act(x)).any(1)
            ends[rows[acts]], landings[rows[acts]] = x[acts], (x + jumps)[acts]
            x, rows = x[~acts], rows[~acts]
        a, b, starts = (starts**2).sum(1), (ends**2).sum(1), landings
    return float((1 + (b**2 - a**2).mean() / (2 * prices + 4)) * prices / (b - a).mean())


# One item whose demand is quiet or busy, and the regime is seen.
MEANS, SWITCHES, BACKLOG, FIXED = (3, 12), (0.05, 0.15), 9, 64
STOCKS = np.arange(-80, 121)
REGIMES = {
    "dim": 2,
    "period": 1,
    "move": [
        f"-poisson(where(x[1] == 1, {MEANS[1]}, {MEANS[0]}))",
        f"(1 - 2 * x[1]) * (uniform(0, 1) < where(x[1] == 1, {SWITCHES[1]}, {SWITCHES[0]}))",
    ],
    "charge": "closing",
    "r": 0,
    "f": f"max({HOLDING} * x[0], -{BACKLOG} * x[0])",
    "l": FIXED,
    "directions": ["up", "none"],
}


def regime_costs(act: Act) -> tuple[float, float]:
    """The least long-run average cost, and that of `act`, by relative value iteration."""
    moves = [stats.poisson.pmf(STOCKS[:, None] - STOCKS, mean) for mean in MEANS]
    for matrix in moves:
        matrix[:, 0] += 1 - matrix.sum(1)
    switching = np.array([[1 - SWITCHES[0], SWITCHES[0]], [SWITCHES[1], 1 - SWITCHES[1]]])
    closing, places = np.maximum(HOLDING * STOCKS, -BACKLOG * STOCKS), np.arange(len(STOCKS))
    orders = np.array([act(np.c_[STOCKS, np.full(len(STOCKS), regime)])[:, 0] for regime in (0, 1)]).astype(int)

    def average(decide: Callable[[np.ndarray], np.ndarray]) -> float:
        value = np.zeros((2, len(STOCKS)))
        while True:
            change = (
                decide(np.array([m @ (closing + v) for m, v in zip(moves, switching @ value, strict=True)])) - value
            )
            if np.ptp(change) < 1e-7:
                return float(change.mean())
            value += (change - change.mean()) / 2  # by halves, so that a regular cycle cannot keep it swinging

    best = average(lambda w: np.minimum(w, FIXED + np.minimum.accumulate(w[:, ::-1], 1)[:, ::-1]))
    return best, average(lambda w: FIXED * (orders > 0) + np.take_along_axis(w, places + orders, 1))
