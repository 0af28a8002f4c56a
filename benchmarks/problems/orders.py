"""Orders of any shape, with their known optima, and what a policy costs on each. No code is the package's.

The optima come from policy iteration over every jump, outside this project. The full trucks are the setting of
Vanvuchelen, Gijsbrechts and Boute (2020), and the lost sales are Zipkin's (2008).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import signal, stats

Act = Callable[..., np.ndarray]

COUNTS = np.arange(64)
LOWEST, HIGHEST = -90, 130  # stocks over which the law of two items is carried
PERIODS, WARM_UP = 600, 40
NUMPY = {"sum": lambda v: v.sum(-1, keepdims=True), "max": np.maximum, "ceil": np.ceil, "where": np.where, "abs": abs}


@dataclass(frozen=True)
class Items:
    """Backlog, a period of 1, and the long-run average cost. Formulas are in the words that NumPy shares."""

    demand: Sequence[float]  # Poisson means, or the largest of a uniform count
    h: Any
    p: Any
    l: str
    optimum: float | None = None
    coupling: str = "0"  # what f adds to holding and backlog
    is_uniform: bool = False
    allowed: str | None = None
    lead_time: Sequence[int] = ()
    params: dict[str, Any] = field(default_factory=dict)

    @property
    def model(self) -> dict[str, Any]:
        return {
            "dim": len(self.demand),
            "period": 1,
            "move": "-floor(uniform(0, demand + 1))" if self.is_uniform else "-poisson(demand)",
            "charge": "closing",
            "r": 0,
            "f": f"sum(h * max(x, 0) + p * max(-x, 0)) + {self.coupling}",
            "l": self.l,
            "allowed": self.allowed,
            "lead_time": list(self.lead_time) or 0,
            "directions": "up",
            "params": {"demand": list(self.demand), "h": self.h, "p": self.p, **self.params},
        }

    def formula(self, text: str, **variables: np.ndarray) -> np.ndarray:
        """One number for each row. The text is this file's own."""
        names = NUMPY | {name: np.array(value) for name, value in self.params.items()} | variables
        return (eval(text, names) + np.zeros((*next(iter(variables.values())).shape[:-1], 1)))[..., 0]

    def chances(self, periods: Sequence[int]) -> list[np.ndarray]:
        """Of each item's demand over so many periods being 0, 1, 2, ..."""
        if self.is_uniform:
            return [(most >= COUNTS) / (most + 1) for most in self.demand]
        return [stats.poisson.pmf(COUNTS, mean * count) for mean, count in zip(self.demand, periods, strict=True)]

    def f(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.array(self.h) * x, -np.array(self.p) * x).sum(-1) + self.formula(self.coupling, x=x)

    def ordering(self, act: Act, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The orders from stocks plus what is on order, and their cost."""
        xi = act(x.astype(float))
        assert (xi >= 0).all() and (xi == xi.round()).all()
        assert self.allowed is None or self.formula(self.allowed, xi=xi[xi.any(1)]).all()
        return xi.astype(int), xi.any(1) * self.formula(self.l, xi=xi)


def cost_of_two(items: Items, act: Act) -> float:
    """Exactly, by carrying the law of the two positions forward until it has settled."""
    stocks, wider = np.arange(LOWEST, HIGHEST), np.arange(LOWEST - COUNTS[-1], HIGHEST)
    x = np.stack(np.meshgrid(stocks, stocks, indexing="ij"), -1).reshape(-1, 2)
    until_due = np.outer(*items.chances([periods + 1 for periods in items.lead_time or (0, 0)]))
    running = signal.fftconvolve(items.f(np.stack(np.meshgrid(wider, wider, indexing="ij"), -1)), until_due, "valid")
    moves = [
        np.where((gap := stocks[:, None] - stocks) >= 0, np.append(c, 0)[gap.clip(0, len(c))], 0)
        for c in items.chances((1, 1))
    ]
    for matrix in moves:
        matrix[:, 0] += 1 - matrix.sum(1)
    law, places, paid = (x == 0).all(1).astype(float), np.full(len(x), -1), np.zeros(len(x))
    for _ in range(PERIODS):
        if (new := (law > 1e-14) & (places < 0)).any():  # the policy is asked only where it goes
            xi, paid[new] = items.ordering(act, x[new])
            places[new] = np.ravel_multi_index((x[new] + xi - LOWEST).T, running.shape)
        law = law * (places >= 0)
        decided = np.bincount(places.clip(min=0), law, len(x)).reshape(running.shape)
        cost, law = law @ paid + (decided * running).sum(), (law + (moves[0].T @ decided @ moves[1]).ravel()) / 2
    return float(cost)


def cost_of_many(items: Items, act: Act, paths: int = 512, periods: int = 200) -> tuple[float, float]:
    """By simulation, with its standard error. Surprises, whose mean is known to be 0, are regressed out."""
    random, means = np.random.default_rng(0), np.array(items.demand)
    stocks, chances = np.arange(2 * LOWEST, 2 * HIGHEST), np.array(items.chances([1] * len(means)))
    left = (stocks[:, None] - COUNTS)[..., None]
    alone = (np.maximum(np.array(items.h) * left, -np.array(items.p) * left) * chances.T).sum(1)
    x, totals, surprises = np.zeros((paths, len(means)), int), np.zeros(paths), np.zeros((paths, 2 * len(means)))
    for weight in [0] * WARM_UP + list(np.sin(np.pi * (np.arange(periods) + 0.5) / periods) ** 2 * 2 / periods):
        xi, paid = items.ordering(act, x)
        demand = random.poisson(means, (16, *x.shape))
        coupling = items.formula(items.coupling, x=x + xi - demand).mean(0)
        totals += weight * (paid + np.take_along_axis(alone, x + xi - stocks[0], 0).sum(1) + coupling)
        surprises += weight * np.hstack([demand[0] - means, (demand[0] - means) * (x + xi)])
        x = x + xi - demand[0]
    design = np.hstack([np.ones((paths, 1)), surprises])
    fitted = np.linalg.lstsq(design, totals, rcond=None)[0]
    return float(fitted[0]), float((totals - design @ fitted).std() / np.sqrt(paths))


def _full_trucks(k: list[float], h: list[float], optimum: float) -> Items:
    l, allowed = "75 * sum(xi) / 6 + sum(k * (xi > 0))", "sum(xi) % 6 == 0"
    return Items([5, 3], h, [19 * each for each in h], l, optimum, is_uniform=True, allowed=allowed, params={"k": k})


PAIRS = {
    "trucks": Items([3, 5], 0.5, 9, "60 * ceil(sum(xi) / 20)", 31.592984),
    "own fees": Items([1, 6], [0.2, 1], [4, 9], "15 + sum(k * (xi > 0))", 19.645133, params={"k": [30, 5]}),
    "substitutes": Items([3, 3], 0.4, 0.8, "5 + sum(25 * (xi > 0))", 14.835688, "10 * max(-sum(x), 0)"),
    "lead times": Items([3, 5], 0.5, 9, "40 + sum(5 * (xi > 0))", 24.174478, lead_time=(1, 4)),
    "full trucks 1": _full_trucks([10, 10], [1, 1], 64.918336),
    "full trucks 2": _full_trucks([40, 10], [1, 1], 71.444812),
    "full trucks 3": _full_trucks([40, 10], [5, 1], 95.529217),
}
MANY = {
    "three suppliers": Items(
        [3, 5, 1, 6, 3, 3],
        [0.5, 0.5, 0.2, 1, 0.4, 0.4],
        [9, 9, 4, 9, 0.8, 0.8],
        "60 * ceil(sum(a * xi) / 20) + 15 * (sum(b * xi) > 0) + 5 * (sum(c * xi) > 0) + sum(k * (xi > 0))",
        66.073805,
        "10 * max(-sum(c * x), 0)",
        params={"a": [1, 1, 0, 0, 0, 0], "b": [0, 0, 1, 1, 0, 0], "c": [0, 0, 0, 0, 1, 1], "k": [0, 0, 30, 5, 25, 25]},
    ),
    "eight on a truck": Items([1, 1, 1, 2, 2, 2, 3, 4], 0.5, 9, "150 * ceil(sum(xi) / 60)"),
}


def random_pair(seed: int) -> Items:
    """Two items whose costs mix steps, thresholds, fees and a coupled f."""
    random = np.random.default_rng(seed)

    def draw(low: float, high: float, count: int | None = None) -> Any:
        return np.exp(random.uniform(np.log(low), np.log(high), count)).round(2).tolist()

    demand, h = draw(1, 7, 2), draw(0.2, 1, 2)
    load, fee = round(sum(demand) * draw(1.5, 5)), draw(15, 80)
    parts = [
        f"{fee} * ceil(sum(w * xi) / {load})",
        f"{fee} * (sum(xi) < {load})",  # free delivery
        "sum(k * (xi > 0))",
        f"sum(xi * where(xi >= {load // 2 + 1}, 0.5, 1.5))",  # a discount on all units
    ]
    l = " + ".join([str(draw(2, 20)), *(parts[k] for k in random.permutation(len(parts))[: random.integers(1, 4)])])
    couplings = ["0", f"{draw(2, 10)} * max(-sum(x), 0)", f"{draw(0.5, 3)} * max(sum(max(x, 0)) - {load}, 0)"]
    allowed = [None, None, f"sum(xi) >= {load}", f"sum(xi) <= {2 * load}"][random.integers(4)]
    params = {"w": [1, int(random.integers(1, 3))], "k": draw(2, 30, 2)}
    p = [round(each * draw(3, 20), 2) for each in h]
    return Items(demand, h, p, l, None, couplings[random.integers(3)], allowed=allowed, params=params)


# Zipkin's: the penalty and the lead time, with the least cost. That for 10 periods is the best capped base stock's.
ZIPKIN = {(4, 1): 4.040711, (4, 2): 4.395295, (4, 3): 4.598719, (19, 2): 7.664417, (4, 4): 4.73, (4, 10): 5.27}
