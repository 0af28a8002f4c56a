"""Random problems that mix periods, lead times, bounds, lots, caps, ruin and average cost.

Each comes with the same problem on an even grid, written in NumPy and sharing no code with the package. The grid is in
plain units, and the model in random units of state, money and time.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats
from scipy.integrate import trapezoid

COUNTS = ("poisson", "negative_binomial")
NO_DISCOUNT = 1e-8  # a step's discount that stands for the long-run average


@dataclass
class Mixture:
    """In plain units. Demand has mean `mean`, and is a Brownian motion if there is no `law`."""

    law: str | None
    mean: float
    sd: float
    r: float
    closing: bool
    h: float
    p: float
    power: int
    fixed: float
    per_unit: float
    two_way: bool
    short: str  # backlog, reflect or absorb
    short_cost: float
    lead: int = 0
    lot: float | None = None
    cap: float | None = None
    truck: float | None = None
    room: float | None = None
    surcharge: float = 0.0  # on the fixed cost, for ordering from below 0 or from next to it
    units: tuple[float, float, float] = field(default=(1.0, 1.0, 1.0))  # of state, money and time

    def model(self) -> dict[str, Any]:
        u, money, time = self.units
        z, size, m, s = f"(x / {u})", f"abs(xi) / {u}", self.mean, self.sd
        trips = f"ceil({size} / {self.truck})" if self.truck else "1"
        extra = f" * (1 + {self.surcharge} / (1 + max({z}, 0)))" if self.surcharge else ""
        model: dict[str, Any] = {
            "r": self.r / time,
            "f": f"{money / time} * ({self.h} * max({z}, 0) ** {self.power} + {self.p} * max(-{z}, 0))",
            "l": f"{money} * ({self.fixed} * {trips}{extra} + {self.per_unit} * {size})",
            "directions": "both" if self.two_way else "up",
            "lead_time": self.lead * time,
        }
        sizes = {"lot": self.lot, "max_jump": self.cap, "upper_bound": self.room}
        model |= {key: value * u for key, value in sizes.items() if value}
        if self.short != "backlog":
            cost = self.short_cost * money / (u if self.short == "reflect" else 1)
            model |= {"lower_bound": 0, "at_lower": self.short, "lower_cost": cost}
        if self.law is None:
            return model | {"drift": -m * u / time, "sigma": s * u / time**0.5}
        draw = {
            "poisson": f"poisson({m})",
            "negative_binomial": f"negative_binomial({m}, {s * s})",
            "gamma": f"gamma({m}, {s})",
            "normal": f"normal({m}, {s})",
            "uniform": f"uniform({m - s * 3**0.5}, {m + s * 3**0.5})",
        }[self.law]
        return model | {"period": time, "move": f"-{u} * {draw}", "charge": "closing" if self.closing else "opening"}

    def f(self, x: np.ndarray) -> np.ndarray:
        return self.h * x.clip(min=0) ** self.power + self.p * (-x).clip(min=0)

    def l(self, x: np.ndarray, xi: np.ndarray) -> np.ndarray:
        size = np.abs(xi)
        trips = np.ceil(size / self.truck - 1e-9) if self.truck else 1
        cost = self.fixed * trips * (1 + self.surcharge / (1 + x.clip(min=0))) + self.per_unit * size
        allowed = ((xi > 0) | self.two_way) & (size <= (self.cap or np.inf) + 1e-6)
        allowed &= np.abs(size / self.lot - np.rint(size / self.lot)) < 1e-6 if self.lot else True
        return np.where(size < 1e-9, 0, np.where(allowed, cost, np.inf))

    def steps(self, step: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The moves of one step of the grid in nodes, their chances, and the time that it takes."""
        m, s = self.mean, self.sd
        if self.law is None:
            variance = max(s * s, m * step)
            rates = variance / (2 * step**2) + np.array([1, -1]) * m / (2 * step)
            return np.array([-1, 1]), rates / rates.sum(), 1 / rates.sum()
        law = {
            "poisson": lambda: stats.poisson(m),
            "negative_binomial": lambda: stats.nbinom(m * m / (s * s - m), m / (s * s)),
            "gamma": lambda: stats.gamma((m / s) ** 2, scale=s * s / m),
            "normal": lambda: stats.norm(m, s),
            "uniform": lambda: stats.uniform(m - s * 3**0.5, s * 12**0.5),
        }[self.law]()
        counts = np.arange(np.floor(law.ppf(1e-11) / step), law.isf(1e-11) / step + 1).astype(int)
        chances = law.cdf((counts + 0.5) * step) - law.cdf((counts - 0.5) * step)
        return -counts, chances / chances.sum(), 1.0

    def percent_above_optimum(self, solution: Any) -> tuple[float, float]:
        """Of the solution's policy, and the least cost itself in the model's units, both over its range."""
        u, money, time = self.units
        low, high = np.array(solution.summary["chosen"]["x_range"]) / u
        pad = high - low + 4 * self.sd + self.mean + (40 * self.sd if self.cap and self.law else 0)
        ends = [low - pad if self.short == "backlog" else 0, self.room or high + pad]
        step = 1.0 if self.law in COUNTS else 2.0 ** np.ceil(np.log2((ends[1] - ends[0]) / 1500))
        x = step * np.arange(np.floor(ends[0] / step), np.floor(ends[1] / step + 1e-9) + 1)
        transition, running, before, dt = self._one_step(x, step)
        discount, nodes = np.exp(-self.r * dt) if self.r else 1 - NO_DISCOUNT, np.arange(len(x))

        def cost(xi: np.ndarray) -> np.ndarray:
            place = ((x + xi - x[0]) / step).clip(0, len(x) - 1)
            left = place.astype(int).clip(max=len(x) - 2)
            share = place - left
            onward = (1 - share[:, None]) * transition[left] + share[:, None] * transition[left + 1]
            return np.linalg.solve(np.eye(len(x)) - discount * onward, self.l(x, xi) + np.interp(place, nodes, running))

        jumps, ours = self.l(x[:, None], x - x[:, None]), cost(solution.act(x * u) / u)
        best = ours
        for _ in range(1000):
            onward = best if self.r else best - best.min()
            targets = (jumps + running + discount * transition @ onward).argmin(1)
            earlier, best = best, cost(x[targets] - x)
            if np.abs(best - earlier).max() < 1e-7 * np.abs(best).max():
                break
        inside = np.linspace(low, high, 1001)
        if not self.r:
            return 100 * (ours.mean() / best.mean() - 1), best.mean() * NO_DISCOUNT / dt * money / time
        least, theirs = (trapezoid(np.interp(inside, x, v + before), inside) / (high - low) for v in (best, ours))
        return 100 * (theirs / least - 1), least * money

    def _one_step(self, x: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The transition matrix, the cost of a step, the cost before any order can arrive, and a step's time."""
        moves, chances, dt = self.steps(step)
        nodes, transition = np.arange(len(x)), np.zeros((len(x), len(x)))
        running, before = np.zeros_like(x), np.zeros_like(x)
        for move, chance in zip(moves, chances, strict=True):
            after, to = x + move * step, (nodes + move).clip(0, len(x) - 1)
            ruined = self._chance_of_ruin(after, step)
            transition[nodes, to] += chance * (1 - ruined)
            lost = (-after).clip(min=0) * (self.short == "reflect")
            closed = after.clip(-np.inf if self.short == "backlog" else 0, self.room)
            running += chance * (self.short_cost * (ruined + lost) + dt * self.f(closed if self.closing else x))
        if self.lead:  # the cost that a step will have after the lead time, seen from the stock plus what is on order
            for _ in range(round(self.lead / dt)):
                before, running = before + running, np.exp(-self.r * dt) * self._mean_after(running, moves, chances)
        return transition, running, before, dt

    def _chance_of_ruin(self, after: np.ndarray, step: float) -> np.ndarray:
        if self.short != "absorb":
            return np.zeros_like(after)
        if self.law is None:
            return 1.0 * (after < -step / 2)  # a jump at 0 is in time
        at_zero = 1.0 if self.law in COUNTS else 0.5  # half of that node's cell lies above the bound
        return np.where(after == 0, at_zero, after < step / 2)

    @staticmethod
    def _mean_after(values: np.ndarray, moves: np.ndarray, chances: np.ndarray) -> np.ndarray:
        reach = np.abs(moves).max()
        longer = np.pad(values, reach, "reflect", reflect_type="odd")
        return chances @ np.stack([longer[reach + move :][: len(values)] for move in moves])


def random_mixture(seed: int) -> Mixture:
    random = np.random.default_rng([seed, 13])

    def spread(low: float, high: float) -> float:
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    def sometimes(chance: float) -> bool:
        return bool(random.random() < chance)

    law = random.choice(np.array([None, None, "poisson", "poisson", "negative_binomial", "gamma", "normal", "uniform"]))
    mean, h, r = spread(1, 20), spread(0.2, 2), 0.0 if sometimes(0.5) else spread(0.003, 0.1)
    sd = {"poisson": mean**0.5, "negative_binomial": (mean * spread(1.5, 6)) ** 0.5}.get(law, mean * spread(0.2, 1))
    quantity, power = mean * spread(1.5, 8), 2 if sometimes(0.2) else 1
    short = str(random.choice(["backlog", "backlog", "reflect", "absorb" if r else "reflect"]))
    fixed, whole = h * quantity**2 / (2 * mean), float(max(round(quantity / 3), 1))
    mixture = Mixture(
        law=law,
        mean=mean,
        sd=0.0 if law is None and sometimes(0.25) else sd,
        r=r,
        closing=law is not None and sometimes(0.75),
        h=h / quantity ** (power - 1),
        p=h * spread(3, 30) * (short == "backlog"),
        power=power,
        fixed=fixed,
        per_unit=h * spread(0.1, 2) * sometimes(0.5),
        two_way=law in (None, "normal") and sometimes(0.5),
        short=short,
        short_cost={"backlog": 0.0, "reflect": h * quantity / mean * spread(3, 10), "absorb": 5 * fixed / (r or 1)}[
            short
        ],
        lead=int(random.integers(1, 4)) * (short == "backlog" and sometimes(0.5)),
        lot=whole if sometimes(0.3) else None,
        units=(spread(0.01, 100), spread(0.01, 100), spread(0.01, 100)),
    )
    if sometimes(0.3):
        mixture.cap = whole * float(np.ceil(max(0.7 * quantity, 1.5 * mean) / whole))
    elif sometimes(0.3):
        mixture.truck = 2 * whole
    if not mixture.lead:
        mixture.room = float(round(quantity + 2 * sd + mean)) if sometimes(0.3) else None
        mixture.surcharge = 0.5 * sometimes(0.2)
    return mixture
