"""Policies on the line, against known answers, an independent grid and the library stockpyl."""

from collections.abc import Callable
from importlib.util import find_spec
from statistics import median
from timeit import timeit
from typing import Any

import impulse_rl
from benchmarks.problems import timed as dated
from benchmarks.problems.classical import CASES, MORE_CASES, STOCKS, random_problem
from benchmarks.problems.mixtures import random_mixture
from benchmarks.runs import Rows, excess, floor, model_file, seeds, spread, train
from impulse_rl.config.compose import settings_from
from impulse_rl.experiment.preparation import gather_sources, prepare
from impulse_rl.solvers.learning import train_quietly


def family() -> Rows:
    runs = [train(model_file(random_problem(seed))) for seed in range(30)]
    flagged = sum(run.summary["status"] != "converged" for run in runs)
    slowest = max(run.seconds for run in runs)
    yield "30 random problems", runs, f"{excess(runs)}; {flagged} not converged; slowest {slowest:.0f} s"


def cases() -> Rows:
    for name, (model, *_) in CASES.items():
        yield f"case {name}, 5 seeds", (runs := seeds(5, model_file(model))), excess(runs)


def coverage() -> Rows:
    """How many simulated intervals hold the policy's exact cost, over cases A to E and two more presets."""
    models = [*(model for model, *_ in CASES.values()), "cash", "mean_reverting"]
    runs = [impulse_rl.solve(model=m, solver="qvi", seed=100 * k + s) for k, m in enumerate(models) for s in range(10)]
    scores = [run.summary["evaluation"] for run in runs]
    covered = sum(s["interval"][0] <= s["exact_cost"] <= s["interval"][1] for s in scores)
    yield "95% intervals", [], f"{covered} of {len(scores)} cover the exact cost"


def periods() -> Rows:
    stocks = {name: (model, None, None, cost) for name, (model, _, _, cost) in STOCKS.items()}
    for name, (model, _, start, least) in (stocks | MORE_CASES).items():
        overrides = [model_file(model), *([] if start is None else [f"evaluation.start={start}"])]
        (run,) = runs = seeds(1, *overrides, "solver=qvi")
        found = run.summary["evaluation"]["mean_value"]
        yield f"{name}, qvi", runs, "" if least is None else f"{abs(found / least - 1):.0e} from the published cost"
        yield f"{name}, td", (runs := seeds(1, *overrides)), excess(runs)


def mixtures() -> Rows:
    problems = [random_mixture(seed) for seed in range(40)]
    runs = [train(model_file(problem.model())) for problem in problems]
    above = [problem.percent_above_optimum(run.solution)[0] for problem, run in zip(problems, runs, strict=True)]
    slowest = max(run.seconds for run in runs) / median(run.seconds for run in floor())
    yield "40 mixed problems", runs, f"{spread(above, 'above an independent grid')}; slowest {slowest:.1f} × floor"


def stockpyl() -> Rows:
    if find_spec("stockpyl") is None:
        yield "stockpyl", [], "not installed: see docs/benchmarks.md"
        return
    for what, seconds in against_stockpyl(5).items():
        yield what, [], f"{seconds:.2f} s"


def against_stockpyl(rounds: int) -> dict[str, float]:
    """The median seconds of each contender. They take turns in this one process."""
    from stockpyl.demand_source import DemandSource
    from stockpyl.finite_horizon import finite_horizon_dp
    from stockpyl.ss import s_s_discrete_exact

    def solver_alone(settings: Any) -> None:
        prepare(settings, gather_sources(settings)).solver.solve(train_quietly)

    five = {mean: STOCKS[f"Poisson {mean}"][0] for mean in (10, 22, 23, 61, 63)}
    checked = [settings_from(["solver=qvi"], {"model": model}) for model in five.values()]
    demand = [DemandSource(type="P", mean=mean) for mean in dated.SIN1]
    contenders: dict[str, Callable[[], object]] = {
        "the five, stockpyl": lambda: [s_s_discrete_exact(1, 9, 64, True, mean) for mean in five],
        "the five, `solve`": lambda: [impulse_rl.solve(model=model, solver="qvi") for model in five.values()],
        "the five, the solver alone": lambda: list(map(solver_alone, checked)),
        "SIN1, stockpyl": lambda: finite_horizon_dp(len(demand), 1, 10, 0, 0, 2, 250, demand_source=demand),
        "SIN1, `solve`": lambda: impulse_rl.solve(model=dated.CASES["SIN1"].model, solver="qvi"),
    }
    times = [[timeit(contender, number=1) for contender in contenders.values()] for _ in range(rounds)]
    return dict(zip(contenders, map(median, zip(*times, strict=True)), strict=True))


SECTIONS = (family, cases, coverage, periods, mixtures, stockpyl)
