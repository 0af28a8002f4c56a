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
