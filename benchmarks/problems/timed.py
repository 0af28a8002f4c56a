"""Problems with a horizon or a cycle, their optima, and what a policy costs on each. No code is the package's.

The optima come from backward induction outside this project. SIN1 is from Rossi's test set, the seasons are those of
Dehaybe, Catanzaro and Chevalier (2024), the exchange rate is Azimzadeh and Forsyth's without its control of the drift,
and the harvest is Grenard's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

Act = Callable[..., np.ndarray]

SIN1 = [47, 30, 13, 6, 13, 30, 47, 54, 47, 30, 13, 6, 13, 30, 47, 30, 15, 8, 11, 30]
STOCKS = np.arange(-600, 900)
CYCLES = 40  # after which the start is forgotten


class Case(NamedTuple):
    model: dict[str, Any]
    start: float
    optimum: float
    cost: Callable[[Act], float]


def backlog(means: Sequence[float], fixed: float, per_unit: float, optimum: float, **others: Any) -> Case:
    """h = 1 and p = 10. The law of the stock is carried forward."""

    def cost(act: Act) -> float:
        orders = [act(STOCKS.astype(float), t=t).astype(int) for t in range(len(means))]
        law = 1.0 * (STOCKS == 0)
        for _ in range(CYCLES if "cycle" in others else 1):
            total = 0.0
            for mean, xi in zip(means, orders, strict=True):
                assert (xi >= 0).all() and xi.max() <= others.get("max_jump", np.inf)
                total += law @ (fixed * (xi > 0) + per_unit * xi)
                decided = np.bincount(np.arange(len(STOCKS)) + xi, law, len(STOCKS))
                law = np.convolve(decided[::-1], stats.poisson.pmf(np.arange(400), mean))[: len(STOCKS)][::-1]
                total += law @ np.maximum(STOCKS, -10 * STOCKS)
        return total / others.get("cycle", 1)

    model = {"period": 1, "move": "-poisson(demand[t])", "params": {"demand": list(means)}, "charge": "closing", "r": 0}
    model |= {"f": "max(x, -10 * x)", "l": f"{fixed} + {per_unit} * xi", "directions": "up"}
    return Case(model | (others if "cycle" in others else others | {"horizon": len(means)}), 0, optimum, cost)


def seasons(penalty: float, fixed: float, optimum: float) -> Case:
    """Lost sales with a lead time of 2. The law of the stock and of what is pending is carried forward."""

    def cost(act: Act, most: int = 160) -> float:
        law, total, stocks = np.zeros((most, most)), 0.0, np.arange(most)
        law[20, 0], left = 1, stocks[:, None] - stocks
        for t in range(104):
            chances = stats.poisson.pmf(stocks, 10 + 5 * np.sin(4 * np.pi * (t + 1) / 104))
            x, pending = (law > 1e-12).nonzero()
            mass, xi = law[x, pending], act(x.astype(float), pending[:, None], t=t).astype(int)
            total += mass @ (fixed * (xi > 0) + (np.maximum(left, -penalty * left) @ chances)[x])
            law = np.zeros_like(law)
            np.add.at(law, (left[x].clip(min=0) + pending[:, None], xi[:, None]), mass[:, None] * chances)
        return total

    model = {"period": 1, "horizon": 104, "move": "-poisson(10 + 5 * sin(4 * pi * (t + 1) / 104))", "lead_time": 2}
    model |= {"charge": "closing", "r": 0, "f": "x", "l": fixed, "lower_bound": 0, "lower_cost": penalty}
    return Case(model | {"directions": "up"}, 20, optimum, cost)


@dataclass(frozen=True)
class Shop:
    """A small one in which all that can change with time does. It takes no order in the period `closed`."""

    means: list[float]
    fees: list[float]
    holding: list[float]
    closed: int
    lead: int
    lot: int
    is_lost: bool
    is_closing: bool
    r: float
    salvage: float | None  # for a unit at the horizon, where one short costs 3. None for a cycle

    @classmethod
    def random(cls, seed: int) -> "Shop":
        random = np.random.default_rng([seed, 25])
        count, (is_lost, is_closing, is_discounted, ends) = (
            int(random.integers(2, 8)),
            (random.random(4) < 0.6).tolist(),
        )
        means, fees, holding = (
            random.uniform(low, high, count).round(2).tolist() for low, high in ((0, 4), (2, 15), (0.3, 1))
        )
        closed, lead, lot = random.integers([1, 0, 1], [2 * count, 3, 3]).tolist()
        return cls(
            means, fees, holding, closed, lead, lot, is_lost, is_closing, 0.1 * is_discounted, 0.2 if ends else None
        )

    @property
    def model(self) -> dict[str, Any]:
        model = {"period": 1, "move": "-poisson(mean[t])", "f": "max(h[t] * x, -6 * x)", "l": "fee[t] + 0.5 * xi"}
        model |= {"params": {"mean": self.means, "fee": self.fees, "h": self.holding}, "allowed": f"t != {self.closed}"}
        model |= {"r": self.r, "lead_time": self.lead, "lot": self.lot, "directions": "up"}
        model |= {"charge": "closing" if self.is_closing else "opening"}
        model |= {"lower_bound": 0, "lower_cost": 7} if self.is_lost else {}
        if self.salvage is None:
            return model | {"cycle": len(self.means)}
        return model | {"horizon": len(self.means), "terminal_cost": f"max(-{self.salvage} * x, -3 * x)"}

    def optimum(self, start: int) -> float:
        """By backward induction over the stock and what arrives next, with every order tried."""
        x, orders = np.arange(0 if self.is_lost else -45, 60), np.arange(0, 48, self.lot)
        stock, pending, order, demand = np.ix_(x, orders if self.lead == 2 else orders[:1], orders, np.arange(22))
        opened = stock + order * (self.lead == 0)
        closed = (opened - demand).clip(0 if self.is_lost else None, np.inf).astype(int)
        arrived = (closed + (pending if self.lead == 2 else order * self.lead) - x[0]).clip(0, len(x) - 1)
        charged, lost = closed if self.is_closing else opened, 7 * (closed - opened + demand)
        values = np.zeros(stock.shape[:1] + pending.shape[1:2])
        values += 0 if self.salvage is None else np.maximum(-self.salvage * x, -3 * x)[:, None]
        while True:
            before = values
            for t in reversed(range(len(self.means))):
                later = np.exp(-self.r) * values[arrived, order // self.lot * (self.lead == 2)]
                paid = np.where(order > 0, np.inf if t == self.closed else self.fees[t] + 0.5 * order, 0)[..., 0]
                costs = lost + np.maximum(self.holding[t] * charged, -6 * charged) + later
                values = (paid + costs @ stats.poisson.pmf(demand.ravel(), self.means[t])).min(2)
            change, here = (values - before)[: 30 - x[0], :5], (start - x[0], 0)
            if self.salvage is not None or (np.abs(change).max() if self.r else np.ptp(change)) < 1e-7:
                return float(values[here] if self.r or self.salvage else change[here] / len(self.means))
            values = (values + before) / 2 if not self.r else values


def exchange_cost(horizon: float, act: Act, steps: int = 1000) -> float:
    """By implicit differences, in which the states that act are tied to where they land."""
    x, dt = np.linspace(-3, 3, 601), horizon / steps
    nodes, rate, value = np.arange(len(x)), 0.3**2 / 2 / (x[1] - x[0]) ** 2, np.zeros_like(x)
    for step in reversed(range(steps)):
        xi = act(x, t=(step + 0.5) * dt)
        waits = (xi == 0) * rate
        below, above = waits * (nodes > 0), waits * (nodes < len(x) - 1)
        bands = [-np.roll(above, 1), np.where(xi == 0, 1 / dt + 0.02 + below + above, 1), -np.roll(below, -1)]
        known = value
        for _ in range(3):  # the value where a jump lands is itself unknown
            jumping = 0.1 + np.abs(xi) + np.interp(x + xi, x, known)
            known = linalg.solve_banded((1, 1), np.array(bands), np.where(xi == 0, x**2 + value / dt, jumping))
        value = known
    return float(value[len(x) // 2])


def exchange_rate(horizon: float, optimum: float) -> Case:
    model = {"drift": 0, "sigma": 0.3, "r": 0.02, "f": "x**2", "l": "0.1 + abs(xi)", "horizon": horizon}
    return Case(model, 0, optimum, partial(exchange_cost, horizon))


def harvest_cost(act: Act, paths: int = 8192) -> float:
    """By simulation. The sums of the shocks, whose mean is known to be 0, are regressed out."""
    random, x, total, surprises = np.random.default_rng(0), np.ones((paths, 6)), np.zeros(paths), [np.ones(paths)]
    for t in range(10):
        xi, z = act(x, t=t), random.standard_normal(x.shape)
        assert (xi <= 0).all()
        y = x + xi - 1
        total += np.exp(-0.2 * t) * (0.05 * (xi < 0) - 0.7 * xi + 0.906346 * y**2 + 0.219039 * y + 0.045325).sum(1)
        x = x + xi + 0.25 + 0.25 * z
        surprises += [shape.sum(1) for shape in (z, z * y, z**2 - 1, z.clip(min=0) - (2 * np.pi) ** -0.5)]
    return float(np.linalg.lstsq(np.stack(surprises, 1), total, rcond=None)[0][0])


HARVEST = {"dim": 6, "period": 1, "horizon": 10, "move": "normal(0.25, 0.25)", "r": 0.2, "directions": "down"}
HARVEST |= {
    "f": "sum(0.906346 * (x - 1)**2 + 0.219039 * (x - 1) + 0.045325)",
    "l": "sum(0.05 * (xi < 0) + 0.7 * abs(xi))",
}

CASES = {
    "four periods": backlog([20, 40, 60, 40], 100, 0, 332.176743),
    "four periods with a cap": backlog([20, 40, 60, 40], 100, 0, 395.372398, max_jump=65),
    "SIN1": backlog(SIN1, 250, 2, 3022.454265),
    "SIN1 for ever": backlog(SIN1, 250, 0, 96.650549, cycle=20),
    "exchange rate 1": exchange_rate(1, 0.0444),
    "exchange rate 10": exchange_rate(10, 1.6327),
    "seasons 5": seasons(5, 10, 1584.190),
    "seasons 10": seasons(10, 30, 2740.433),
    "harvest": Case(HARVEST, 1, 6.0299, harvest_cost),
}
