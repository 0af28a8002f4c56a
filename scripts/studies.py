"""The parts of the benchmark that need the package in memory: `studies.py FUNCTION JSON_ARGUMENTS` prints JSON."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from statistics import median
from timeit import repeat, timeit
from typing import Any

import numpy as np
import torch

import accounts
import beyond_grids
import discrete
import impulse_rl
import orders
import replenishment
import synthetic
import timed
from impulse_rl.config.compose import settings_from
from impulse_rl.experiment.preparation import gather_sources, prepare
from impulse_rl.solvers.learning import train_quietly
from mixtures import random_mixture
from problems import CASES, MORE_CASES, STOCKS, random_problem

ACCOUNT = Path(__file__).parents[1] / "examples/account.yaml"


def random_problems(count: int) -> list[Any]:
    return [random_problem(seed) for seed in range(count)]


def published_cases() -> dict[str, Any]:
    return {name: case[0] for name, case in CASES.items()}


def cases_with_answers() -> dict[str, Any]:
    """Each model with the state to price it from, and its least cost."""
    stocks = {name: (model, None, cost) for name, (model, _, _, cost) in STOCKS.items()}
    return stocks | {name: (model, start, cost) for name, (model, _, start, cost) in MORE_CASES.items()}


def random_mixtures(count: int) -> list[Any]:
    return [random_mixture(seed).model() for seed in range(count)]


def against_grids(directories: list[str]) -> list[float]:
    return [random_mixture(seed).percent_above_optimum(impulse_rl.load(run))[0] for seed, run in enumerate(directories)]


def against_stockpyl(rounds: int) -> dict[str, float]:
    """The median seconds of each contender. They take turns in this one process."""
    from stockpyl.demand_source import DemandSource
    from stockpyl.finite_horizon import finite_horizon_dp
    from stockpyl.ss import s_s_discrete_exact

    def solver_alone(settings: Any) -> None:
        prepare(settings, gather_sources(settings)).solver.solve(train_quietly)

    five = {mean: STOCKS[f"Poisson {mean}"][0] for mean in (10, 22, 23, 61, 63)}
    checked = [settings_from(["solver=qvi"], {"model": model}) for model in five.values()]
    demand = [DemandSource(type="P", mean=mean) for mean in timed.SIN1]
    contenders: dict[str, Callable[[], object]] = {
        "the five, stockpyl": lambda: [s_s_discrete_exact(1, 9, 64, True, mean) for mean in five],
        "the five, `solve`": lambda: [impulse_rl.solve(model=model, solver="qvi") for model in five.values()],
        "the five, the solver alone": lambda: list(map(solver_alone, checked)),
        "SIN1, stockpyl": lambda: finite_horizon_dp(len(demand), 1, 10, 0, 0, 2, 250, demand_source=demand),
        "SIN1, `solve`": lambda: impulse_rl.solve(model=timed.CASES["SIN1"].model, solver="qvi"),
    }
    times = [[timeit(contender, number=1) for contender in contenders.values()] for _ in range(rounds)]
    return dict(zip(contenders, map(median, zip(*times, strict=True)), strict=True))


def fleet_file(series: int, directory: str) -> str:
    return str(synthetic.write_fleet(Path(directory) / "fleet.csv", synthetic.withdrawals(series, 3 * 365)))


def coverage(seeds: int) -> tuple[int, int]:
    """How many simulated intervals hold the policy's exact cost, over cases A to E and two more presets."""
    models = [*published_cases().values(), "cash", "mean_reverting"]
    runs = [
        impulse_rl.solve(model=m, solver="qvi", seed=100 * k + s) for k, m in enumerate(models) for s in range(seeds)
    ]
    scores = [run.summary["evaluation"] for run in runs]
    return sum(s["interval"][0] <= s["exact_cost"] <= s["interval"][1] for s in scores), len(scores)


def against_dynamic_program(law: str, directory: str) -> list[float]:
    """The percentage above the optimum, for td and for the baseline, on 2,500 flows that all count."""
    flows = synthetic.flows(law, 2500)
    data = {"path": synthetic.write_flows(Path(directory) / "flows.csv", flows), "kind": "flows", "holdout": 0}
    solutions = [
        impulse_rl.solve(solver=name, model_file=ACCOUNT, data=data, evaluation={"paths": 16})
        for name in ("td", "baseline")
    ]
    model = solutions[0].summary["settings"]["model"]
    p = model["params"]
    problem = discrete.daily(
        np.linspace(-900, 900, 1201),
        flows,
        lambda x: p["interest"] * x.clip(min=0) - p["overdraft"] * x.clip(max=0),
        lambda xi: p["fee"] + p["commission"] * np.abs(xi),
        model["r"],
    )
    return problem.percent_above_optimum(solutions)


def long_file(rows: int, directory: str) -> str:
    return str(synthetic.write_flows(Path(directory) / "flows.csv", synthetic.flows("student", rows), dated=False))


def against_other_policies(directory: str) -> str:
    solution = impulse_rl.load(directory)
    results = accounts.against_rules(solution)
    cost = results.pop("learned")[0]
    parts = [
        f"{name} {mean / cost:+.1%} ({low / cost:+.1%} to {high / cost:+.1%})"
        for name, (mean, (low, high)) in results.items()
    ]
    if solution.summary["settings"]["model"]["dim"] == 2:
        optimum, learned = accounts.grid_gap(solution)
        parts.append(f"{learned / optimum - 1:.2%} above the grid optimum")
    return f"cost {cost:.2f}; " + "; ".join(parts)


def replenishment_cases() -> dict[int, Any]:
    return {number: case.model for number, case in replenishment.CASES.items()}


def many_items(items: int) -> dict[str, Any]:
    """Case 11, with as many items as asked for, and the same fixed cost for each."""
    return replenishment.many(items, 0.5, 3 * items, 0, 0).model


def against_published(number: str, directories: list[str]) -> dict[str, float]:
    """The cost of the dearest run, and the percentage by which it exceeds each published one."""
    case = replenishment.CASES[int(number)]
    cost = max(replenishment.cost_from_empty(case, impulse_rl.load(run).act, 2048)[0] for run in directories)
    others = {"their network": case.network, "the best rule": case.classical, "the optimum": case.optimum}
    return {"cost": cost} | {name: 100 * (cost / other - 1) for name, other in others.items() if other}


def problems_beyond_grids() -> dict[str, Any]:
    return {
        "lost_sales": {periods: beyond_grids.lost_sales(periods) for periods in (2, 4, 8)},
        "menu_costs": {prices: beyond_grids.menu_costs(prices) for prices in (2, 10, 50)},
        "regimes": {2: beyond_grids.REGIMES},
    }


def suited_to_rules() -> dict[str, Any]:
    return beyond_grids.SUITED_TO_RULES


def lost_sales(lead_time: str, directories: list[str]) -> str:
    periods = int(lead_time)
    cost = max(beyond_grids.lost_sales_cost(impulse_rl.load(run).act, periods) for run in directories)
    if optimum := beyond_grids.LOST_SALES_OPTIMA.get(periods):
        return f"{cost:.3f}, {cost / optimum - 1:+.2%} against the optimum"
    rule, levels = beyond_grids.best_capped_rule(periods)
    return f"{cost:.3f}, {cost / rule - 1:+.2%} against the best rule, with s, S and cap {levels}"


def menu_costs(prices: str, directories: list[str]) -> str:
    solutions, optimum = [impulse_rl.load(run) for run in directories], beyond_grids.menu_optimum(int(prices))
    cost = max(beyond_grids.menu_cost(solution.act, int(prices), 1024) for solution in solutions)
    miss = max(abs(solution.summary["evaluation"]["mean_value"] / optimum - 1) for solution in solutions)
    return f"cost {cost / optimum - 1:+.2%} against the optimum; learned value {miss:.2%} from it"


def regimes(count: str, directories: list[str]) -> str:
    pairs = [beyond_grids.regime_costs(impulse_rl.load(run).act) for run in directories]
    return f"{max(cost / optimum - 1 for optimum, cost in pairs):+.3%} against the optimum"


def order_problems() -> dict[str, Any]:
    return {name: (items.model, name in orders.PAIRS) for name, items in (orders.PAIRS | orders.MANY).items()}


def order_problems_cost(name: str, directories: list[str]) -> str:
    items, acts = (orders.PAIRS | orders.MANY)[name], [impulse_rl.load(run).act for run in directories]
    costs = [orders.cost_of_two(items, a) if name in orders.PAIRS else orders.cost_of_many(items, a)[0] for a in acts]
    return _against(max(costs), items.optimum)


def zipkin() -> dict[str, Any]:
    return {f"p = {p}, lead time {lead}": (beyond_grids.lost_sales(lead, p, 0), lead < 5) for p, lead in orders.ZIPKIN}


def zipkin_cost(name: str, directories: list[str]) -> str:
    (p, lead), published = dict(zip(zipkin(), orders.ZIPKIN.items(), strict=True))[name]
    costs = [beyond_grids.lost_sales_cost(impulse_rl.load(run).act, lead, penalty=p, order=0) for run in directories]
    return _against(max(costs), published)


def timed_problems() -> dict[str, Any]:
    return {
        name: (case.model, name != "harvest", f"evaluation.start={case.start}") for name, case in timed.CASES.items()
    }


def timed_problems_cost(name: str, directories: list[str]) -> str:
    case = timed.CASES[name]
    return _against(max(case.cost(impulse_rl.load(run).act) for run in directories), case.optimum)


def _against(cost: float, known: float | None) -> str:
    return f"{cost:.6f}" + (f", {cost / known - 1:+.4%} against {known}" if known else "")


def random_pairs(count: int) -> list[Any]:
    return [orders.random_pair(seed).model for seed in range(count)]


def against_qvi(directories: list[str]) -> list[float]:
    def above(items: orders.Items, run: str) -> float:
        solutions = impulse_rl.load(run), impulse_rl.solve(model=items.model, solver="qvi")
        learned, exact = (orders.cost_of_two(items, solution.act) for solution in solutions)
        return 100 * (learned / exact - 1)

    return [above(orders.random_pair(seed), run) for seed, run in enumerate(directories)]


def act_seconds(directory: str) -> float:
    solution = impulse_rl.load(directory)
    x = np.random.default_rng(0).integers(-3, 15, (1000, solution.dim))
    return median(repeat(lambda: solution.act(x), number=1))


if __name__ == "__main__":
    torch.set_num_threads(1)
    function = resolve_name(sys.argv[1]) if ":" in sys.argv[1] else globals()[sys.argv[1]]
    print(json.dumps(function(*json.loads(sys.argv[2]))))
