"""Plans on a forecast that is the true law, and what they cost."""

from pathlib import Path
from typing import Any

import numpy as np

import impulse_rl

# Poisson demand of mean 5, h = 1, lost sales. (p, lead time): the optimum. Zipkin (2008) gives them to two decimals.
LOST_SALES = {(4, 1): 4.040711, (4, 2): 4.395295, (4, 3): 4.598719, (4, 4): 4.73, (19, 2): 7.664417, (39, 4): 10.79}


def shop(h: float, K: float, p: float, **others: Any) -> dict[str, Any]:
    """With lost sales."""
    return {"r": 0, "f": f"{h} * x", "l": K, "directions": "up", "lower_bound": 0, "lower_cost": p, **others}


def known_law(model: dict[str, Any], mean: float, directory: str | Path) -> Any:
    """The plan on a forecast that is the law of Poisson demand."""
    past, coming = Path(directory, "past.csv"), Path(directory, "coming.csv")
    past.write_text("sold\n" + "1\n" * 20)
    coming.write_text("period,mean,sd\n" + "".join(f"{k},{mean},{mean**0.5}\n" for k in range(99)))
    return impulse_rl.solve(model=model, data={"path": past, "kind": "demand", "forecast": coming, "holdout": 0})


def lost_sales_cost(solution: Any, mean: float, h: float, K: float, p: float, lead: int, paths: int = 4000) -> float:
    """Of a period in the long run, by a simulation of its own. It is the plan of t = 0 throughout."""
    random, state, costs = np.random.default_rng(0), np.zeros((paths, max(lead, 1))), []
    orders: dict[tuple[float, ...], float] = {}
    for _ in range(300):
        seen, places = np.unique(state, axis=0, return_inverse=True)
        if len(new := np.array([row for row in seen if tuple(row) not in orders])):
            orders |= zip(map(tuple, new), solution.act(new[:, :1], new[:, 1:] if lead > 1 else None), strict=True)
        order, demand = np.array([orders[tuple(row)] for row in seen])[places], random.poisson(mean, paths)
        left = state[:, 0] + order * (lead == 0) - demand
        costs.append(np.mean(K * (order > 0) + h * left.clip(min=0) + p * (-left).clip(min=0)))
        state = np.column_stack([state[:, 1:], order * (lead > 0)])
        state[:, 0] += left.clip(min=0)
    return float(np.mean(costs[50:]))
