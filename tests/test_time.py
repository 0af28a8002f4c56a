"""Horizons, terminal costs and cycles: known optima, limits, and what is refused."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.problems import orders, timed
from helpers import CLASSICAL, QUICK, RANDOMIZED, STATES, command, levels, model, problem_for, solver_for
from impulse_rl import load, solve
from impulse_rl.errors import InputError
from impulse_rl.networks.timetable import Timeline
from impulse_rl.solvers.learning import train_quietly
from impulse_rl.solvers.td.annealing import Gain, Stage
from impulse_rl.solvers.td.on_policy.level import level_change

pytestmark = pytest.mark.usefixtures("quick_tuning")

FOUR = timed.CASES["four periods"].model
SHOP = {"period": 1, "move": "-poisson(6)", "charge": "closing", "r": 0, "f": "max(x, -9 * x)", "l": 30}
SHOP |= {"directions": "up"}


def solved(*overrides, **values):
    """The solver's result alone, with no simulation."""
    return solver_for(*overrides, **values).solve(train_quietly)


def value_at(result, x, t=0.0):
    x = torch.tensor(x, dtype=torch.float64).reshape(-1, 1)
    return result.policy.value(torch.cat([torch.full_like(x, t), x], 1)).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["qvi", "td"])
@pytest.mark.parametrize("name", ["four periods with a cap", "SIN1 for ever"])
def test_known_optima(name, solver):
    case = timed.CASES[name]
    solution = solve(model=case.model, solver=solver, evaluation={"start": 0, "paths": 256})
    evaluation, (low, high) = solution.summary["evaluation"], solution.summary["evaluation"]["interval"]
    assert case.cost(solution.act) == pytest.approx(case.optimum, rel=1e-6 if solver == "qvi" else 1e-3)
    assert evaluation["optimal_cost"] == pytest.approx(case.optimum, rel=1e-6)
    assert abs(evaluation["cost"] - case.optimum) < high - low and not solution.summary["warnings"]
    assert evaluation["rules"]["band"]["extra_cost"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_any_mix_has_the_optimum_of_a_plain_dynamic_program(seed):
    shop = timed.Shop.random(seed)
    evaluation = solve(model=shop.model, solver="qvi", evaluation={"start": 2, "paths": 128}).summary["evaluation"]
    assert [evaluation["mean_value"], evaluation["exact_cost"]] == pytest.approx([shop.optimum(2)] * 2, rel=1e-6)
    assert abs(evaluation["cost"] - evaluation["mean_value"]) < np.ptp(evaluation["interval"])


@pytest.mark.slow
def test_seasons_with_lost_sales():
    case = timed.CASES["seasons 10"]
    policy = solved(model=case.model, solver="qvi").policy
    assert float(policy.value(torch.tensor([[20.0, 20, 0, 20]]).double())) == pytest.approx(case.optimum, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["qvi", "td"])
def test_the_exchange_rate_waits_as_its_horizon_nears(solver):
    result = solved(model="exchange_horizon", solver=solver)
    assert value_at(result, 0) == pytest.approx(1.6327, rel=1e-3)
    assert value_at(result, 0.1, 9.5) == pytest.approx(0.1**2 / 2 + 0.09 / 8, rel=0.025)
    assert [bool(result.policy.at(t).act(torch.tensor([[0.8]]).double())) for t in (0, 8, 9.5)] == [True, True, False]


def test_a_short_horizon_costs_what_waiting_does():
    result = solved("model=exchange_horizon", "model.horizon=1", "solver=qvi")
    assert value_at(result, 0) == pytest.approx(0.09 * (1 - 1.02 * np.exp(-0.02)) / 0.02**2, rel=1e-3)


@pytest.mark.slow
def test_a_long_horizon_has_the_stationary_value():
    result = solved("model.horizon=100", "solver=qvi", "solver.nodes=513")
    assert value_at(result, 0) == pytest.approx(CLASSICAL[0.2][4], rel=2e-4)
    assert levels({"policy": result.policy.describe()}) == pytest.approx(CLASSICAL[0.2][:4], abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["hjb", "td"])
def test_a_long_horizon_has_the_papers_randomized_value(solver):
    result = solved("model.horizon=90", f"solver={solver}", "solver.nodes=257")
    assert value_at(result, STATES) == pytest.approx(RANDOMIZED[0.2, 0.5, 0.5], rel=1e-3)


@pytest.mark.slow
def test_the_randomized_value_tends_to_the_classical_one():
    def value(*overrides):
        return value_at(solved("model.horizon=8", "solver.nodes=257", *overrides), STATES)

    classical = value("solver=qvi")
    gaps = [np.abs(value("solver=hjb", f"lambda1={level}") / classical - 1).max() for level in (0.1, 0.01, 0.001)]
    assert gaps[0] > 4 * gaps[1] > 16 * gaps[2] and gaps[2] < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        SHOP,
        SHOP | {"r": 0.05, "lead_time": 2},
        orders.PAIRS["trucks"].model,
        model(r=0, l=1),
        "dividends",
    ],
    ids=["average", "lead time", "grid", "continuous", "ruin"],
)
def test_a_cycle_in_which_nothing_changes_has_the_stationary_policy(problem):
    nodes = {"solver.nodes": 513} if problem in ("dividends", model(r=0, l=1)) else {}
    plain, cyclic = (solve(QUICK, *time, model=problem, solver="qvi", **nodes) for time in ((), ("model.cycle=3",)))
    x = np.arange(0.0, 12).reshape(-1, plain.dim) / (4 if nodes else 1)
    for t in (0, 2, 7):
        assert cyclic.act(x, t=t) == pytest.approx(plain.act(x), abs=0.01)
        assert cyclic.value(x, t=t) == pytest.approx(plain.value(x), rel=2e-3, abs=2e-3)


@pytest.mark.slow
def test_a_lead_time_in_continuous_time_has_its_stationary_levels_far_from_the_horizon():
    result = solved("model=inventory", "model.lead_time=1", "model.horizon=25", "solver=qvi", "solver.nodes=257")
    assert levels({"policy": result.policy.describe()})[:2] == pytest.approx([0.347970, 3.065115], abs=0.1)
    assert result.policy.at(24.5).describe()["shape"] == "never"


def test_a_terminal_cost_and_a_drift_that_changes_have_their_closed_form():
    """No jump pays, and E X² at the horizon is (x + 2 - t² / 2)² + σ² (2 - t)."""
    problem = model("t", 0.5, r=0.1, f=0, l=1000, horizon=2, terminal_cost="x**2", x_range=[-2, 2])
    solution = solve(model=problem, solver="qvi", evaluation={"start": 1})
    x, t = np.array([-1, 0, 1, 1]), np.array([0, 1, 0, 2])
    exact = np.exp(-0.1 * (2 - t)) * ((x + 2 - t**2 / 2) ** 2 + 0.25 * (2 - t))
    assert solution.value(x, t) == pytest.approx(exact, rel=5e-3)
    assert solution.summary["evaluation"]["cost"] == pytest.approx(exact[2], rel=0.02)


@pytest.mark.slow
def test_python_functions_and_a_simulator_get_the_time():
    def step(x, t, dt, noise):
        return x - [2, 9, 4][int(t)] + 2 * noise

    given = {"period": 1, "horizon": 3, "charge": "closing", "r": 0, "directions": "up"}
    functions = {"f": lambda x, t: np.maximum(x, -(5 + t) * x), "l": lambda xi, t: 6 + t + 0 * xi}
    functions |= {"terminal_cost": lambda x, t: t * np.abs(x)}
    formulas = {"f": "max(x, -(5 + t) * x)", "l": "6 + t", "terminal_cost": "t * abs(x)"}
    formulas |= {"move": "normal(-mean[t], 2)", "params": {"mean": [2, 9, 4]}}
    learned, exact = (
        solve(QUICK, model=given | functions, simulator=step),
        solve(QUICK, model=given | formulas, solver="qvi"),
    )
    for t in range(3):
        assert learned.value([0, 5], t) == pytest.approx(exact.value([0, 5], t), rel=0.01)


@pytest.mark.slow
def test_the_learner_on_its_own_paths_follows_a_short_season(tmp_path):
    problem = orders.PAIRS["trucks"].model | {"move": "-poisson(demand * busy[t])", "l": 25, "horizon": 6}
    problem["params"] = problem["params"] | {"busy": [0.3, 0.3, 2, 2, 0.5, 0.2]}
    sizes = ("td.iterations=50", "paths.count=1024", "td.batch=128", "evaluation.paths=64", "evaluation.start=0")
    solution = solve(*sizes, model=problem, run_dir=tmp_path)
    evaluation = solution.summary["evaluation"]
    assert (
        0 <= evaluation["percent_above_optimum"] < 3 and min(r["extra_cost"] for r in evaluation["rules"].values()) > 0
    )
    assert evaluation["mean_value"] == pytest.approx(evaluation["exact_cost"], rel=0.02)
    assert load(tmp_path).act([0, 0], t=2).sum() > 2 * solution.act([-3, -3], t=5).sum()


@pytest.mark.parametrize(("ends", "r"), [(True, 0.0), (True, 0.1), (False, 0.1), (False, 0.0)])
def test_a_change_of_level_takes_the_errors_to_zero(ends, r):
    errors, anchor = torch.tensor([1.0, -2, 5, 3]).double(), torch.tensor([[2.0]]).double()
    gain = None if r or ends else Gain(0.01, anchor)
    change = level_change(errors, Stage(0, None, r, 1.0, gain=gain), 1.0, Timeline(0, 4.0, 4), ends)
    later = change.roll(-1) * torch.tensor([1, 1, 1, not ends])
    assert (change - math.exp(-r) * later + (0.01 * change[2] if gain else 0)).tolist() == pytest.approx(
        errors.tolist()
    )


@pytest.mark.slow
def test_a_run_keeps_its_times(tmp_path):
    result = command(
        "model=seasonal_shop",
        "model.cycle=13",
        "model.f=h * x * (1 + t / 13)",
        "solver=qvi",
        QUICK,
        f"hydra.run.dir={tmp_path}",
        pictures=True,
    )
    assert "Time     t " in result.stdout and "ignoring time" in result.stdout and not result.stderr
    solution, table = load(tmp_path), pd.read_csv(tmp_path / "policy.csv")
    assert table["xi"].tolist() == solution.act(table["x"].to_numpy(), t=table["t"].to_numpy() + 13.5).tolist()
    targets = pd.read_csv(tmp_path / "levels.csv")["lower_target"]
    assert targets.tolist() == pickle.loads(pickle.dumps(solution)).act(0, t=np.arange(13)).tolist()
    assert (
        command(tmp_path, 0, "--time", 9, module="act").stdout == f"At 0: raise by {targets[9]:g}, to {targets[9]:g}.\n"
    )
    assert "Give another time with --time" in command(tmp_path, 0, module="act").stdout


def test_a_time_past_the_horizon_is_refused():
    solution = solve(QUICK, model=FOUR | {"terminal_cost": "-x"}, solver="qvi")
    assert (solution.act(-50, t=4), solution.value(7, t=4)) == (0, -7)
    for t in (4.5, -1, math.nan):
        with pytest.raises(InputError, match="from 0 to model.horizon=4"):
            solution.act(0, t=t)


def test_a_parameter_called_t_wins():
    assert float(problem_for(model=model(f="t * abs(x)", params={"t": 3})).f(torch.ones(1, 1).double())) == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.horizon": None}, "t is the time, but the problem has no time"),
        ({"model.horizon": None, "model.move": -1, "model.f": lambda x, t: x}, "model.f takes the time t"),
        ({"model.horizon": 5}, r"at t = 4 it asks for demand\[4\], but model.params.demand has 4 items"),
        ({"model.move": "-poisson(demand[t - 1])"}, r"at t = 0 it asks for demand\[-1\]"),
        ({"model.move": "-poisson(demand)"}, "has 4 items but model.dim=1.*or an index"),
        ({"model.f": "x[t]"}, "only a list in model.params may be indexed"),
        ({"model.f": "abs(x) / (t - 2)**2"}, "At t = 2: model.f=.* must be finite"),
        ({"model.horizon": 3.5}, "model.horizon=3.5 must be a whole number of periods"),
        ({"model.cycle": 2}, "Keep one"),
        ({"model.horizon": None, "model.cycle": 4, "model.terminal_cost": 1}, "Give model.horizon"),
        ({"model.horizon": None, "model.move": -1, "model.l": lambda xi, t: t}, "model.l takes the time t"),
        ({"model.allowed": "t > 1", "evaluation.band": [0, 50, None, None]}, "cannot follow the t in model.allowed"),
        ({"model.allowed": "t > 7"}, "is met by no jump"),
        ({"solver": "baseline"}, "solver=baseline cannot solve a problem with model.horizon=4"),
        ({"network": "mlp"}, "network.name=mlp cannot go with model.horizon"),
    ],
)
def test_what_makes_no_sense_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        problem_for(model=FOUR, **changes)


def test_a_salvage_value_above_the_price_has_no_answer():
    summary = solve(QUICK, model=SHOP | {"horizon": 4, "l": "5 + xi", "terminal_cost": "-3 * x"}, solver="qvi").summary
    assert summary["status"] == "not_converged" and "earn ever more" in summary["warnings"][0]


def test_demand_that_is_known_has_wagner_and_whitins_plan():
    demand = [69, 29, 36, 61, 61, 26, 34, 67, 45, 67, 79, 56]
    fees = [85, 102, 102, 101, 98, 114, 105, 86, 119, 110, 98, 114]
    problem = SHOP | {"move": "-demand[t]", "l": "fee[t]", "f": "max(x, -1000 * x)", "horizon": 12}
    solution = solve(
        QUICK, "evaluation.start=0", model=problem | {"params": {"demand": demand, "fee": fees}}, solver="qvi"
    )
    assert solution.summary["evaluation"]["cost"] == pytest.approx(864) and solution.act(0) == 98


@pytest.mark.parametrize("solver", ["qvi", "td"])
def test_one_busy_period_is_provided_for(solver):
    problem = SHOP | {"move": "-poisson(2 + 298 * (t == 7))", "horizon": 12}
    solution = solve(QUICK, model=problem, solver=solver)
    assert solution.summary["status"] == "converged" and 310 < solution.act(0, t=7) < 325


@pytest.mark.slow
def test_a_terminal_cost_that_calls_for_a_last_jump():
    problem = ("model=exchange_rate", "model.horizon=0.5", "model.terminal_cost=2 * (x - 1.4)**2", "solver.nodes=257")
    learned, exact = (value_at(solved(*problem, f"solver={name}"), [0.5, 1.4, 3]) for name in ("td", "qvi"))
    assert learned == pytest.approx(exact, rel=0.01)


def test_days_of_delivery_are_met_exactly_with_a_period_that_is_a_fraction():
    days = {
        "period": 0.1,
        "cycle": 0.7,
        "move": "-poisson(6) - floor(0.1 * max(x, 0))",
        "l": 3,
        "f": "10 * max(x, -9 * x)",
    }
    policy = solved(
        model=SHOP | days | {"allowed": "t == 0.2 or t == 0.6"}, solver="qvi", **{"solver.nodes": 129}
    ).policy
    assert [k for k in range(7) if policy.at(k / 10).act(torch.zeros(1, 1).double())] == [2, 6]
