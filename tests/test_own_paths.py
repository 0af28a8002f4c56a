"""The learner on its own paths, against calculations that share no code with it. The runs are a tenth of `auto`'s."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.problems import beyond_grids, replenishment
from helpers import QUICK, contents, model, prepared, problem_for
from impulse_rl import load, solve
from impulse_rl.errors import InputError
from impulse_rl.experiment.warnings import rule_warnings
from impulse_rl.numerics.random import Random
from impulse_rl.problem.problem import Move
from impulse_rl.runs import training
from impulse_rl.solvers.td.algorithm import algorithm_1
from impulse_rl.solvers.td.on_policy.traces import traced
from impulse_rl.solvers.tuning import tune_rules

pytestmark = pytest.mark.usefixtures("quick_tuning")

SHORT = ("td.iterations=40", "paths.count=2048", "td.batch=128")
ITEMS = {"dim": 3, "period": 1, "move": "-poisson(2 + 3 * i)", "charge": "closing", "r": 0, "l": 40}
ITEMS |= {"f": "sum(max(x, -9 * x))", "directions": "up"}

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.mark.slow
def test_two_items_are_near_the_optimum_and_come_back_from_anywhere(tmp_path):
    case = replenishment.CASES[2]
    solution = solve(*SHORT, model=case.model, evaluation={"start": 0, "paths": 64}, run_dir=tmp_path)
    cost, _ = replenishment.cost_from_empty(case, solution.act)
    assert 0.9999 < cost / case.optimum < 1.02
    assert solution.value([0, 0]) == pytest.approx(cost, rel=0.01)
    assert solution.summary["evaluation"]["cost"] == pytest.approx(cost, rel=0.01)
    rules = solution.summary["evaluation"]["rules"]
    assert rules["own_bands"]["cost"] > 1.1 * cost and rules["together"]["cost"] < 1.03 * cost

    targets = pd.read_csv(tmp_path / "targets.csv")["usual_target"].to_numpy()
    far = np.array([[-1e9, -1e9], [-300, 10], [10, -1e4], [1e6, -50], [1e6, 1e6]])
    assert far + load(tmp_path).act(far) == pytest.approx(np.maximum(far, targets), abs=6)


@pytest.mark.slow
def test_lost_sales_follow_the_pipeline():
    solution = solve(*SHORT, model=beyond_grids.lost_sales(2), evaluation={"paths": 256})
    cost = beyond_grids.lost_sales_cost(solution.act, 2, 512)
    assert cost == pytest.approx(beyond_grids.LOST_SALES_OPTIMA[2], rel=0.015)
    low, high = solution.summary["evaluation"]["interval"]
    assert abs((low + high) / 2 - cost) < high - low < 0.02 * cost
    assert solution.act(0.0) > 0 == solution.act(0.0, pending=[40])


@pytest.mark.slow
def test_an_observed_regime_changes_the_order():
    solution = solve(*SHORT, QUICK, model=beyond_grids.REGIMES)
    optimum, cost = beyond_grids.regime_costs(solution.act)
    assert optimum <= cost < 1.005 * optimum
    quiet, busy = solution.act(np.array([[-5, 0], [-5, 1]]))
    assert busy[0] > quiet[0] + 10 and busy[1] == quiet[1] == 0


@pytest.mark.slow
def test_menu_costs_have_their_closed_form(monkeypatch):
    monkeypatch.setattr(beyond_grids, "LOOKS", 100)
    solution = solve(*SHORT, QUICK, model=beyond_grids.menu_costs(2, r=0.05))
    assert solution.value([0, 0]) == pytest.approx(beyond_grids.MENU_VALUES[2], rel=0.01)
    assert beyond_grids.menu_cost(solution.act, 2, 128) == pytest.approx(beyond_grids.menu_optimum(2), rel=0.01)


def test_each_coordinate_keeps_to_its_own_limits():
    limits = {"lot": [None, 6, 4], "max_jump": [None, None, 20], "upper_bound": [None, 18, None], "lower_bound": 0}
    problem = ITEMS | limits | {"lower_cost": [5, 9, 12], "directions": ["both", "up", "up"]}
    solution = solve("td.iterations=2", "paths.count=256", QUICK, model=problem)
    x = np.random.default_rng(0).integers(0, [500, 19, 30], (1000, 3))
    xi = solution.act(x)
    assert xi.any(0).all() and (xi[:, 0] < 0).any() and (xi[:, 1:] >= 0).all() and (xi == xi.round()).all()
    assert not (xi[:, 1:] % [6, 4]).any() and xi[:, 2].max() <= 20 and (x + xi)[:, 1].max() <= 18
    assert solution.summary["status"] == "not_converged"


@pytest.mark.slow
def test_the_tuned_rules_find_the_economic_order_cycle():
    """Without noise, n items that each cost h p / (h + p) a unit are best ordered together every √(2K / h'Σμ)."""
    experiment = prepared(model=model([-1, -3], 0, r=0, f="sum(max(x, -9 * x))", l=5, dim=2, directions="up"))
    tuned = tune_rules(experiment.solver.problem, experiment.solver.first_scales, 0)
    assert tuned.cycle == pytest.approx(math.sqrt(2 * 5 / (0.9 * 4)), rel=0.15)
    assert tuned.best.lower_target.tolist() == pytest.approx([0.9 * tuned.cycle, 2.7 * tuned.cycle], rel=0.1)


def test_a_rule_that_clearly_wins_is_a_warning():
    def doubts(interval):
        rule = {"name": "joint bands", "cost": 97, "extra_cost": -3, "extra_cost_interval": interval}
        return list(rule_warnings({"cost": 100, "rules": {"together": rule}}, "Raise td.iterations"))

    assert "(joint bands) is cheaper than the learned policy by 3.0%" in doubts([-4, -2])[0]
    assert not doubts([-7, 1])


@pytest.mark.slow
def test_a_broken_run_resumes_to_the_same_files(tmp_path, monkeypatch):
    def breaking(learner):
        for row in algorithm_1(learner):
            yield row
            if row["iteration"] == 9:
                raise KeyboardInterrupt

    sizes = ("td.iterations=12", "paths.count=256", QUICK)
    solve(*sizes, model=ITEMS, run_dir=tmp_path / "whole")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training, "algorithm_1", breaking)
        solve(*sizes, model=ITEMS, run_dir=tmp_path / "broken")
    solve(*sizes, model=ITEMS, run_dir=tmp_path / "broken")
    tables = ("value.csv", "history.csv", "targets.csv")
    assert contents(tmp_path / "broken", tables) == contents(tmp_path / "whole", tables)


def test_a_trace_stops_at_a_jump():
    errors, carried = torch.tensor([1.0, 2.0, 4.0, 8.0]), torch.tensor([0.5, 0.5, 0.0, 0.5])
    assert traced(errors, carried).tolist() == [3, 4, 4, 8]


def test_a_pipeline_loses_sales_and_what_does_not_fit():
    problem = beyond_grids.lost_sales(2) | {"move": -5, "upper_bound": 10, "upper_cost": 100}
    x = torch.tensor([[3.0, 15.0, 19.0]], dtype=torch.float64)
    step = problem_for(model=problem).step(x, None, lambda stock, t: Move(stock - 5, x.new_ones(())))
    assert step.after.flatten().tolist() == [10, 14, 14]  # 12 arrive at an empty shelf, and 4 are still on their way
    assert float(step.running_cost) == pytest.approx(2 * 14 + 2 * 100)


def test_a_period_of_a_diffusion_keeps_its_correlation():
    problem = model("0.1 * x", "0.3 * x", f="sum((x - 1)**2)", l=1, dim=2, correlation=0.6, period=1, lower_bound=0)
    x = torch.ones(1, 2, dtype=torch.float64)
    logs = problem_for(model=problem).dynamics.fork(x, x[:, 0], 2**14, Random(0))[0].log()
    assert logs.mean(0).tolist() == pytest.approx([0.1 - 0.045] * 2, abs=1e-3)
    assert logs.T.cov().flatten().tolist() == pytest.approx([0.09, 0.054, 0.054, 0.09], rel=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.lot": [1, 2]}, r"model.lot=\[1.0, 2.0\].*each of the 3"),
        ({"model.directions": ["none"] * 3}, "nothing to decide"),
        ({"model.lot": 5, "model.max_jump": [9, 4, 9]}, "model.lot=5 is above model.max_jump=4"),
        ({"model.max_jump": [9, 4, 9]}, "coordinate 1 goes down.*model.max_jump"),
        ({"model.directions": ["up", "up", "down"]}, "coordinate 2 goes down.*model.directions"),
        ({"model.lead_time": [1, 2]}, r"model.lead_time=\[1.0, 2.0\].*each of the 3"),
        ({"model.allowed": "sum(xi) < 0"}, "is met by no jump"),
        ({"model.allowed": "sum(xi) > least"}, "model.allowed=.*unknown name 'least'"),
        ({"model.names": ["a", "b", "a"]}, "a different name to each of the 3"),
        ({"model.names": ["a", "b", "c"], "model.max_jump": [9, 4, 9]}, "'b' goes down"),
        ({"model.dim": 12, "solver": "qvi"}, r"needs a grid of about 10\^\d+ nodes.*Use solver=td"),
        ({"model.lower_bound": 0, "model.at_lower": "absorb"}, "model.at_lower=absorb works in one"),
        ({"model.lot": 2, "lambda1": 1}, "lambda1=1.0 cannot go with model.lot.*Set lambda1=auto"),
        ({"model.directions": ["up", "up", "none"], "model.move": ["-poisson(3)", -1, "x[2] / 9"]}, "evaluation.start"),
    ],
)
def test_what_cannot_be_learned_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        problem_for(model=ITEMS, **changes)
