"""Orders of any shape: the product grid, the search for the jump, and conditions on it."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems import beyond_grids, orders
from helpers import QUICK, column, command, model, prepared, problem_for, solver_for
from impulse_rl import load, solve
from impulse_rl.errors import InputError
from impulse_rl.experiment.warnings import solver_warnings
from impulse_rl.networks.hinges import SPAN
from impulse_rl.numerics.random import Random
from impulse_rl.policies.rules import RULE_NAMES, Rule
from impulse_rl.policies.search import PASSES, REMEMBERED, Memory, Search
from impulse_rl.problem.bounds import Bounds
from impulse_rl.simulation.pricing import Pricer
from impulse_rl.solvers.learning import train_quietly
from impulse_rl.solvers.result import Ending
from impulse_rl.solvers.td.on_policy.region import grown_ends
from impulse_rl.solvers.td.on_policy.schedule import Schedule
from impulse_rl.solvers.tuning import tune_rules
from impulse_rl.system.machine import CPU

pytestmark = pytest.mark.usefixtures("quick_tuning")

CONDITIONS = {
    "sum(xi) >= 15": lambda xi: xi.sum(1) >= 15,
    "sum(xi) % 6 == 0": lambda xi: xi.sum(1) % 6 == 0,
    "(xi == 0) | (xi >= 7)": lambda xi: ((xi == 0) | (xi >= 7)).all(1),
    "sum(xi > 0) <= 1": lambda xi: (xi > 0).sum(1) <= 1,
}


def least_average(model):
    return solver_for(model=model, solver="qvi").solve(train_quietly).ending.average


@pytest.mark.parametrize("name", orders.PAIRS)
def test_the_grid_has_the_known_optimum(name):
    assert least_average(orders.PAIRS[name].model) == pytest.approx(orders.PAIRS[name].optimum, rel=1e-6)


@pytest.mark.parametrize(("penalty", "lead_time"), [(4, 1), (4, 2), (4, 3), (19, 2)])
def test_lost_sales_with_no_fixed_cost_have_zipkins_optimum(penalty, lead_time):
    cost = least_average(beyond_grids.lost_sales(lead_time, penalty, 0))
    assert cost == pytest.approx(orders.ZIPKIN[penalty, lead_time], rel=1e-6)


def test_sargent_and_stachurskis_inventory():
    stock = {"period": 1, "move": "-negative_binomial(2/3, 10/9)", "lower_bound": 0, "upper_bound": 40, "lead_time": 1}
    costs = {"r": -math.log(0.98), "f": 0, "l": "2 + 0.2 * xi", "lower_cost": 1, "directions": "up"}
    assert solve(QUICK, model=stock | costs, solver="qvi").act(np.arange(41)).tolist() == [25, 24, 24] + [0] * 38


def test_items_that_share_nothing_cost_what_each_does_alone():
    common = {"period": 1, "r": 0.05, "directions": "up", "charge": "closing"}
    alone = [
        solve(QUICK, solver="qvi", model=common | {"move": f"-poisson({mean})", "f": "max(x, -9 * x)", "l": fee})
        for mean, fee in ((2, 10), (4, 25))
    ]
    both = common | {"dim": 2, "move": "-poisson([2, 4])", "f": "sum(max(x, -9 * x))", "l": "sum([10, 25] * (xi > 0))"}
    together, x = solve(QUICK, solver="qvi", model=both), np.array([[0, 0], [5, -2], [-1, 9]])
    assert together.value(x) == pytest.approx(alone[0].value(x[:, 0]) + alone[1].value(x[:, 1]), rel=1e-6)
    assert together.act(x).T.tolist() == [each.act(own).tolist() for each, own in zip(alone, x.T, strict=True)]


def test_no_fixed_cost_is_the_newsvendors_base_stock():
    stock = {"period": 1, "move": "-poisson(10)", "charge": "closing", "r": 0, "f": "max(x, -9 * x)", "l": 0}
    for solver in ("qvi", "td"):
        solution = solve(QUICK, model=stock | {"directions": "up"}, solver=solver)
        assert solution.act(np.array([0, 13, 14, 20])).tolist() == [14, 1, 0, 0]  # the 0.9 quantile
    with pytest.raises(InputError, match="no fixed cost.*or give model.period"):
        problem_for(model=model(l=0))


def test_the_truck_is_asked_by_name_and_takes_no_small_order(tmp_path):
    solve(QUICK, model="truck", solver="qvi", run_dir=tmp_path)
    loads = pd.read_csv(tmp_path / "plane.csv")[["xi0", "xi1"]].sum(axis=1)
    assert loads[loads > 0].min() == 15 and pd.read_csv(tmp_path / "targets.csv")["name"].tolist() == ["flour", "sugar"]
    assert command(tmp_path, -1, 17, module="act").stdout == "flour at -1: raise by 15, to 14.\nsugar at 17: wait.\n"


def test_lead_times_take_the_sum_or_each_pending_order():
    solution = solve(QUICK, model=orders.PAIRS["lead times"].model, solver="qvi")
    x, pending = np.array([[2, 3]]), np.array([[[0, 0, 0], [5, 0, 6]]])
    assert solution.act(x).any() and solution.act(x, pending).tolist() == solution.act(x + [0, 11]).tolist()


@pytest.mark.parametrize("condition", CONDITIONS)
def test_plain_rules_and_any_rounded_jump_meet_the_condition(condition):
    feasible = problem_for(model=replace(orders.PAIRS["trucks"], allowed=condition).model).feasible
    x = torch.cartesian_prod(torch.arange(-9.0, 20), torch.arange(-9.0, 20)).double()
    levels = column([2, 3, 9, 14, 9, 14, 99, 99, 4, 6]).view(5, 2)
    rules = [Rule(kind, *levels, x.new_ones(()), feasible) for kind in RULE_NAMES]
    assert (nearest := feasible.nearest(x, 20 - x)).any(1).all()
    for xi in (nearest, *(rule.act(x) for rule in rules)):
        assert CONDITIONS[condition](xi[xi.any(1)]).all() and (xi >= 0).all() and (xi == xi.round()).all()


def test_a_minimum_order_on_the_line_is_a_cost_that_forbids_less():
    shop = beyond_grids.lost_sales(0, order=5)
    given, priced = (
        solve(QUICK, model=shop | terms, solver="qvi")
        for terms in ({"allowed": "xi >= 20"}, {"l": "5 + 1000 * (xi < 20) * (xi > 0.5)"})
    )
    assert given.act(np.arange(30)).tolist() == priced.act(np.arange(30)).tolist() and given.act(0) == 20


TRUCKS = problem_for(model=orders.MANY["eight on a truck"].model)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.integers(0, 1000))
def test_the_search_fills_a_truck_whatever_else_is_in_the_batch(seed):
    random, width = Random(seed), torch.full((8,), 20.0, dtype=torch.float64)
    states = (8 * random.uniform(REMEMBERED + 6, 8)).round()
    x, known = states[:6], states[6:]
    memory = Memory(known, (60 * (13 - known) / (13 - known).sum(1, keepdim=True)).floor())
    feasible = replace(TRUCKS.feasible, bounds=Bounds(-30.0, 30.0))
    search = Search(lambda x, xi: TRUCKS.l(xi, x) + (x + xi - 13).square().sum(-1), feasible, width, memory)
    best = search.best(x, 13 - x, 13 - x, 4 * PASSES)
    excess = ((13 - x).sum(1) - 60).clamp(min=0)
    least = 150 + (excess // 8) ** 2 * (8 - excess % 8) + (excess // 8 + 1) ** 2 * (excess % 8)  # all share it evenly
    assert (search.totals(x, best) >= least).all() and search.totals(x, best).mean() < 1.03 * least.mean()
    assert torch.equal(best[:1], search.best(x[:1], 13 - x[:1], 13 - x[:1], 4 * PASSES))


@pytest.mark.slow
def test_the_learner_fills_trucks_and_knows_how_near_it_is(tmp_path):
    items = orders.PAIRS["trucks"]
    solution = solve("td.iterations=40", "paths.count=512", "td.batch=128", QUICK, model=items.model, run_dir=tmp_path)
    above = 100 * (orders.cost_of_two(items, solution.act) / items.optimum - 1)
    assert -1e-4 < above < 1.5 and solution.summary["diagnostics"]["search_saving"] < 0.005
    assert solution.summary["evaluation"]["percent_above_optimum"] == pytest.approx(above, abs=1e-3)

    x = np.random.default_rng(0).integers(-8, 16, (40, 2))
    batch = solution.act(x).tolist()
    assert batch == [solution.act(state).tolist() for state in x] == load(tmp_path).act(x).tolist()
    assert batch == pickle.loads(pickle.dumps(solution)).act(x[::-1]).tolist()[::-1]


def test_the_region_grows_only_where_jumps_land_on_its_edge():
    center, width, x = column([0, 0])[:, 0], column([10, 10])[:, 0], torch.zeros(100, 2, dtype=torch.float64)
    movable = torch.tensor([True, True])
    assert grown_ends(center, width, x, x + 8, movable) is None
    low, high = grown_ends(center, width, x, x + x.new_tensor([8, 10 * SPAN]), movable)
    assert low.tolist() == [-10, -10] and high[0] == 10 and high[1] > 10 * SPAN


@pytest.mark.parametrize(("far", "grows"), [(10, False), (50, True)])
def test_the_region_grows_for_a_distant_trigger_but_not_for_a_few_large_moves(far, grows):
    x, one = torch.zeros(100, 1).double(), torch.ones(1).double()
    x[:far] = -5
    assert (grown_ends(0 * one, one, x, 0.5 - x, one > 0) is not None) == grows


@pytest.mark.parametrize(("costs", "iterations"), [((9, 8, 8), 100), ((9, 8, 7, 7), 150), ((9, 8, 7, 6, 6), 225)])
def test_learning_goes_on_while_the_policy_improves(costs, iterations):
    schedule, left, iteration = Schedule(100, 3), list(costs), 0
    while iteration <= schedule.iterations:
        if schedule.is_review(iteration):
            schedule.record(iteration, left.pop(0), 0.01, 10, has_grown=False)
        iteration += 1
    assert (schedule.iterations, left, schedule.is_improving) == (iterations, [], False)


def test_a_search_that_would_save_more_is_a_warning():
    def warnings(saving):
        return list(solver_warnings(Ending(True, diagnostics={"search_saving": saving}), {}, ""))

    assert "would save about 0.8%" in warnings(0.008)[0] and not warnings(0.004)


@pytest.mark.slow
def test_separate_bands_are_tuned_where_coordinates_can_be_ruined():
    """Each is the firm of `model=dividends`, which is worth 2.1437."""
    firms = model("0.5 * (x > 0)", "0.3 * (x > 0)", 0.2, 0, "sum(0.05 * (xi < 0) + xi) / 1.2", dim=2, directions="down")
    solver = prepared(model=firms | {"lower_bound": 0}, evaluation={"start": 1}).solver
    rule = tune_rules(solver.problem, solver.first_scales, 0).rules["own_bands"]
    assert -Pricer(solver.problem, solver.scales, 256, 0, CPU).roll_out(rule).total.mean() > 0.95 * 2 * 2.1437
