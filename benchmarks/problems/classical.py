"""Classical problems for the benchmarks and the tests: five with published answers, and a random family."""

from typing import Any

import numpy as np

Model = dict[str, Any]


def linear(drift: float, sigma: float, r: float, h: float, p: float, *costs: float) -> Model:
    up, k_up, down, k_down = costs
    l = f"where(xi >= 0, {up} + {k_up} * xi, {down} - {k_down} * xi)"
    return {"drift": drift, "sigma": sigma, "r": r, "f": f"{h} * max(x, 0) + {p} * max(-x, 0)", "l": l}


# name: (model, the levels d, D, U, u, a state, its value). A to C are the output published with the code of
# Bensoussan, Liu and Yuan; D is the setting of Cadenillas and Zapatero; E is Sulem's inventory model.
CASES: dict[str, tuple[Model | str, tuple[float | None, ...], float, float]] = {
    "A": (
        linear(-0.2, 0.6, 0.01, 0.08, 0.12, 0.14, 0.85, 0.14, 0.85),
        (-1.314983, 0.116586, 4.838137, 6.492138),
        0,
        25.661814,
    ),
    "B": (
        linear(0.04, 0.3, 0.01, 80, 100, 1.25, 1.5, 1.3, 2),
        (-0.193715, -0.004637, 0.012587, 0.218968),
        0,
        958.54804,
    ),
    "C": (
        linear(0.02, 0.9, 0.02, 150, 300, 150000, 7000, 35000, 6000),
        (-30.005635, -2.245596, 7.648671, 40.019995),
        0,
        47786.423,
    ),
    "D": ("exchange_rate", (0.551298, 1.082320, 1.226475, 2.387353), 1.4, 5.539153),
    "E": ("inventory", (-0.625191, 1.989404, None, None), 0, 43.227439),
}


def stock(demand: str, h: float, p: float, fixed: float, lost: bool = False, **more: Any) -> Model:
    """A decision each period, for the long-run average. A unit short is lost, or else waits."""
    costs = (
        {"f": f"{h} * x", "lower_bound": 0, "lower_cost": p} if lost else {"f": f"{h} * max(x, 0) + {p} * max(-x, 0)"}
    )
    return (
        {"period": 1, "move": f"-{demand}", "charge": "closing", "r": 0, "l": fixed, "directions": "up"} | costs | more
    )


# name: (model, s, S, the least cost per period). The first five are Zheng and Federgruen's (1991). All were computed
# outside this project by relative value iteration.
STOCKS: dict[str, tuple[Model, int | None, int | None, float]] = {
    "Poisson 10": (stock("poisson(10)", 1, 9, 64), 6, 40, 35.021555),
    "Poisson 22": (stock("poisson(22)", 1, 9, 64), 16, 68, 51.632301),
    "Poisson 23": (stock("poisson(23)", 1, 9, 64), 17, 52, 52.756736),
    "Poisson 61": (stock("poisson(61)", 1, 9, 64), 52, 131, 77.928735),
    "Poisson 63": (stock("poisson(63)", 1, 9, 64), None, 73, 78.286828),  # s is all but tied
    "lead time": (stock("poisson(10)", 1, 9, 64, lead_time=2), 26, 62, 37.064354),
    "cap": (stock("poisson(6)", 1, 10, 22, max_jump=9), 6, 15, 21.341843),
    "lost sales": (stock("negative_binomial(8, 40)", 1, 12, 50, lost=True), 7, 35, 33.409757),
    "lots": (stock("negative_binomial(8, 40)", 1, 12, 50, lost=True, lot=5, upper_bound=30), 7, None, 34.212474),
}

# As `CASES`, with a state of None for the long-run average. F is the economic order quantity with backlog, G is E with
# a lead time, H pays dividends (parameters from Grenard's Impulse-control), I is D in log x, and J is Alvarez and
# Lippi's menu costs. All were computed outside this project, in closed form or by smooth fit.
MORE_CASES: dict[str, tuple[Model | str, tuple[float | None, ...], float | None, float | None]] = {
    "F": (
        {"drift": -1300, "sigma": 0, "r": 0, "f": "0.225 * max(x, 0) + 5 * max(-x, 0)", "l": 8, "directions": "up"},
        (-310.812555 * 0.225 / 5.225, 310.812555 * 5 / 5.225, None, None),
        None,
        66.921364,
    ),
    "G": (
        {
            "drift": -1,
            "sigma": 0.2,
            "r": 0.05,
            "f": "0.5 * max(x, 0) + 2 * max(-x, 0)",
            "l": "1.5 + xi",
            "directions": "up",
            "lead_time": 1,
        },
        (0.347970, 3.065115, None, None),
        None,
        None,
    ),
    "H": ("dividends", (None, None, 0.395540, 1.014128), 1, -2.143684),
    "I": (
        {
            "drift": 0.055,
            "sigma": 0.3,
            "r": 0.06,
            "f": "(exp(x) - 1.4) ** 2",
            "l": "where(xi >= 0, 0.5 + 0.2 * (exp(x + xi) - exp(x)), 0.7 + 0.4 * (exp(x) - exp(x + xi)))",
        },
        tuple(np.log([0.551298, 1.082320, 1.226475, 2.387353])),
        np.log(1.4),
        5.539153,
    ),
    "J": ({"drift": 0, "sigma": 1, "r": 0, "f": "x ** 2", "l": 1}, (-(6**0.25), 0, 0, 6**0.25), None, 2 / 6**0.5),
    "J, discounted": ({"drift": 0, "sigma": 1, "r": 0.05, "f": "x ** 2", "l": 1}, (), 0, 16.0651),
}


def random_problem(seed: int) -> Model:
    """Units of state and money span four orders of magnitude each, and r runs from 0.005 to 0.3."""
    random = np.random.default_rng(seed)

    def spread(low: float, high: float) -> float:
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    length, money, r, sigma = spread(0.01, 100), spread(0.01, 100), spread(0.005, 0.3), spread(0.1, 1)
    drift = random.choice([-1, 1]) * spread(0.01, 3)
    z, jump = f"(x / {length} - {random.choice([0, 0, 5])})", f"abs(xi) / {length}"
    power = random.choice([1, 2])
    f = f"{spread(0.2, 5)} * max({z}, 0) ** {power} + {spread(0.2, 5)} * max(-{z}, 0) ** {power}"
    up, down = (f"{spread(0.1, 10)} + {spread(0.02, 2)} * {jump}" for _ in range(2))
    curved = f" + {spread(0.02, 0.5)} * ({jump}) ** 2" if random.random() < 0.25 else ""
    pull = f" - {spread(0.05, 1)} * {z}" if random.random() < 0.25 else ""
    return {
        "drift": f"{length} * ({drift}{pull})",
        "sigma": sigma * length,
        "r": r,
        "f": f"{money} * ({f})",
        "l": f"{money} * (where(xi >= 0, {up}, {down}){curved})",
        "directions": str(random.choice(["both", "both", "up" if drift < 0 else "down"])),
    }
