"""Measurements of plans on a forecast, for the tests and the benchmarks."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import impulse_rl
import synthetic
from impulse_rl.runs.finished import FinishedRun

# Poisson demand of mean 5, h = 1, lost sales. (p, lead time): the optimum. Zipkin (2008) gives them to two decimals.
LOST_SALES = {(4, 1): 4.040711, (4, 2): 4.395295, (4, 3): 4.598719, (4, 4): 4.73, (19, 2): 7.664417, (39, 4): 10.79}
VN2_WEEKS, VN2_LEAD = 8, 2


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


def above_lost_sales_optima(directory: str) -> list[float]:
    return [
        lost_sales_cost(known_law(shop(1, 0, p, lead_time=lead), 5, directory), 5, 1, 0, p, lead) / best - 1
        for (p, lead), best in LOST_SALES.items()
    ]


def steady_file(kind: str, directory: str) -> str:
    """Two years of 100 series that have one law each."""
    random = np.random.default_rng(0)
    demand = {
        "mixed": lambda: synthetic.withdrawals(100, 730),
        "slow": lambda: random.poisson(np.exp(random.uniform(-2.5, 1, (100, 1))), (100, 730)),
        "regular": lambda: random.normal(200, 20, (100, 730)).round(1),
    }
    return str(synthetic.write_fleet(Path(directory, "steady.csv"), demand[kind]()))


def large_files(series: int, days: int, is_wide: bool, directory: str) -> list[str]:
    """Of sales, and of today's stocks."""
    demand, paths = (
        synthetic.sales(series, days, usual=3),
        [Path(directory, name) for name in ("sales.csv", "stock.csv")],
    )
    names = pd.Index([f"item {k}" for k in range(series)], name="item")
    if is_wide:
        pd.DataFrame(demand, names, [f"d_{day + 1}" for day in range(days)]).to_csv(paths[0])
    else:
        synthetic.write_fleet(paths[0], demand, list(names), "item,sold")
    pd.DataFrame({"stock": demand[:, -3:].sum(1)}, names).to_csv(paths[1])
    return list(map(str, paths))


def slowest_third(directory: str) -> float:
    """The plan's extra cost over the rule fitted once, on the series with the least demand."""
    table = pd.read_csv(Path(directory, "policies.csv")).dropna(subset="rival_cost")
    slowest = table.nlargest(len(table) // 3, "mean_move")
    return slowest["backtest_cost"].sum() / slowest["rival_cost"].sum() - 1


def vn2_stretch(folder: str, end: int, directory: str) -> list[float]:
    """The contest's game on the eight weeks before the `end`: our cost, and that of ordering up to four weeks' mean.

    Both start with two weeks' mean in stock and one more on its way. Orders are placed in six weeks running, and the
    costs of the last six count.
    """
    sales, in_stock = (pd.read_csv(Path(folder, f"vn2_{name}.csv"), index_col=[0, 1]) for name in ("sales", "in_stock"))
    known, first = sales.where(in_stock[sales.columns]), end - VN2_WEEKS

    def usual(week: int) -> np.ndarray:
        return known.iloc[:, week - 13 : week].mean(axis=1).fillna(0).to_numpy()

    def planned(week: int, stock: np.ndarray, due: np.ndarray) -> np.ndarray:
        known.iloc[:, :week].to_csv(path := Path(directory, "known.csv"))
        data = {"path": path, "kind": "demand", "groups": "each", "forecast": "auto", "holdout": 0}
        impulse_rl.solve(
            model=shop(0.2, 0, 1, lead_time=VN2_LEAD), data=data, run_dir=(run := Path(directory, f"{week}"))
        )
        plans, orders = FinishedRun.read(run).plans, np.zeros(len(stock))
        places = [k for k, name in enumerate(plans.briefs) if name in plans.rows]
        orders[places] = plans.advice([(row, stock[k], [due[k]]) for row, k in enumerate(places)], 0)["jump"]
        return orders

    costs = [0.0, 0.0]
    for k, policy in enumerate((planned, lambda week, stock, due: (4 * usual(week) - stock - due).clip(min=0).round())):
        stock, due = (2 * usual(first)).round(), usual(first).round()
        for week in range(first, end):
            order, left = (
                policy(week, stock, due) if week < end - VN2_LEAD else 0 * due,
                stock - sales.iloc[:, week].to_numpy(),
            )
            costs[k] += (week >= first + VN2_LEAD) * float((0.2 * left.clip(min=0) + (-left).clip(min=0)).sum())
            stock, due = left.clip(min=0) + due, order
    return costs
