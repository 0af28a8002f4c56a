"""Horizons and seasons."""

from itertools import product

from benchmarks.problems import timed as dated
from benchmarks.runs import Rows, against_known, excess, train


def clocks() -> Rows:
    for name, case in dated.CASES.items():
        start = f"evaluation.start={case.start}"
        yield from against_known(name, case.model, case.cost, case.optimum, name != "harvest", start)


def long_horizons() -> Rows:
    for model, horizon in (("seasonal_shop", 52), ("exchange_horizon", 20)):
        for solver, length in product(("qvi", "td"), (horizon, 10 * horizon)):
            run = train(f"model={model}", "model.cycle=null", f"model.horizon={length}", f"solver={solver}")
            yield f"{model} until {length}, {solver}", [run], excess([run])


SECTIONS = (clocks, long_horizons)
