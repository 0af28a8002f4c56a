"""Orders of any shape: trucks, fees, minimum orders, and no fixed cost at all."""

from functools import partial
from statistics import median
from timeit import repeat

import numpy as np

import impulse_rl
from benchmarks.problems import beyond_grids as beyond
from benchmarks.problems.orders import MANY, PAIRS, ZIPKIN, Act, Items, cost_of_many, cost_of_two, random_pair
from benchmarks.runs import Rows, against_known, model_file, spread, train


def orders() -> Rows:
    for name, items in PAIRS.items():
        yield from against_known(name, items.model, partial(cost_of_two, items), items.optimum, True)
    for name, items in MANY.items():
        yield from against_known(name, items.model, partial(simulated_cost, items), items.optimum, False)
    dozen = train("model=replenishment", "model.l=K * ceil(sum(xi) / 150) + sum(c * xi)").solution
    x = np.random.default_rng(0).integers(-3, 15, (1000, dozen.dim))
    yield (
        "`act` on 1,000 states of a dozen items on a truck",
        [],
        f"{median(repeat(lambda: dozen.act(x), number=1)):.2f} s",
    )


def simulated_cost(items: Items, act: Act) -> float:
    return cost_of_many(items, act)[0]


def no_fixed_cost() -> Rows:
    for (p, lead), known in ZIPKIN.items():
        cost = partial(beyond.lost_sales_cost, lead_time=lead, penalty=p, order=0)
        yield from against_known(f"p = {p}, lead time {lead}", beyond.lost_sales(lead, p, 0), cost, known, lead < 5)


def random_orders() -> Rows:
    runs, above = [], []
    for items in map(random_pair, range(20)):
        runs.append(run := train(model_file(items.model)))
        exact = impulse_rl.solve(model=items.model, solver="qvi")
        above.append(100 * (cost_of_two(items, run.solution.act) / cost_of_two(items, exact.act) - 1))
    warned = sum(bool(run.summary["warnings"]) for run in runs)
    yield "20 random pairs of items", runs, f"{spread(above, 'above qvi')}; {warned} with a warning"


SECTIONS = (orders, no_fixed_cost, random_orders)
