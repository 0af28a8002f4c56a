"""Periods, lead times, bounds, lots, ruin and the long-run average, against answers from outside the package."""

import math

import numpy as np
import pytest

from benchmarks.problems import synthetic
from benchmarks.problems.classical import MORE_CASES, STOCKS, stock
from benchmarks.problems.mixtures import random_mixture
from helpers import QUICK, command, levels, model
from impulse_rl import load, solve
from impulse_rl.errors import InputError

SHOP = STOCKS["Poisson 10"][0]
LOST = stock("poisson(10)", 1, 12, 50, lost=True)


def exactly(problem, *overrides, **settings):
    return solve(QUICK, "solver=qvi", *overrides, model=problem, **settings)


def least_cost(problem, *overrides):
    return exactly(problem, *overrides).summary["evaluation"]["exact_cost"]


@pytest.mark.parametrize("name", STOCKS)
def test_published_stocks(name):
    problem, s, big_s, cost = STOCKS[name]
    summary = solve(QUICK, model=problem).summary
    assert summary["evaluation"]["optimal_cost"] == pytest.approx(cost, rel=1e-6)
    assert summary["evaluation"]["exact_cost"] == pytest.approx(cost, rel=1e-3)
    trigger, target = (summary["optimal_policy"][key] for key in ("lower_trigger", "lower_target"))
    assert s in (trigger, None) and big_s in (target, None)
    assert all(level.is_integer() for level in levels(summary)[:2]) and not summary["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize("name", MORE_CASES)
def test_published_cases_in_continuous_time(name):
    problem, expected, x, value = MORE_CASES[name]
    summary = solve(QUICK, model=problem, evaluation={"start": x}).summary
    assert -1e-4 < summary["evaluation"]["percent_above_optimum"] < 0.1
    assert value is None or summary["evaluation"]["optimal_cost"] == pytest.approx(value, rel=1e-5)
    if expected:
        assert levels({"policy": summary["optimal_policy"]}) == pytest.approx(
            expected, abs=3e-5 * (1 + abs(expected[1] or 0))
        )


@pytest.mark.parametrize("seed", [2, 4, 19, 21, 38, 39, 52])
def test_mixed_features_in_random_units(seed):
    mixture = random_mixture(seed)
    solution = solve(QUICK, model=mixture.model())
    excess, least = mixture.percent_above_optimum(solution)
    assert excess < 0.05 and solution.summary["evaluation"]["optimal_cost"] == pytest.approx(least, rel=0.005)


@pytest.mark.parametrize("problem", [SHOP, MORE_CASES["J"][0]])
def test_a_vanishing_discount_gives_the_average_cost(problem):
    average, x = exactly(problem), np.array([0.0, 9, 20])
    gaps = [
        abs(r * least_cost(problem | {"r": r}) / average.summary["evaluation"]["exact_cost"] - 1) for r in (1e-3, 1e-4)
    ]
    assert gaps[1] < 2e-3 and gaps[0] / gaps[1] == pytest.approx(10, rel=0.1)
    assert np.diff(exactly(problem | {"r": 1e-5}).value(x)) == pytest.approx(np.diff(average.value(x)), rel=1e-3)
    assert average.value(np.arange(-9, 60)).min() == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_shrinking_period_gives_the_diffusion():
    problem = model("0.2 - 0.3 * x", r=1, l="0.2 + 0.1 * abs(xi)")
    limit = exactly(problem).value(0)
    gaps = [abs(exactly(problem | {"period": period}).value(0) / limit - 1) for period in (0.04, 0.01)]
    assert gaps[1] < 0.01 and gaps[0] / gaps[1] == pytest.approx(4, rel=0.25)


def test_a_diffusion_over_a_period_has_its_true_law():
    """The Ornstein–Uhlenbeck process is normal after any time."""
    decay = math.exp(-0.5)
    move = f"normal({decay - 1} * x, {0.4 * math.sqrt((1 - decay**2) / 2)})"
    problem = model("-x", 0.4, f="9 * x ** 2", period=0.5, x_range=[-1, 1])
    assert least_cost(problem) == pytest.approx(least_cost(problem | {"move": move}), rel=2e-4)


@pytest.mark.parametrize("idle", [{"lead_time": 0}, {"lot": 1}, {"max_jump": 5000}, {"upper_bound": 900}])
def test_what_never_binds_changes_nothing(idle):
    assert least_cost(SHOP | idle) == pytest.approx(35.021555, rel=1e-7)


@pytest.mark.parametrize("idle", [{"lot": 1e-4}, {"max_jump": 1e3}])
def test_nor_does_it_in_continuous_time(idle):
    assert exactly("inventory", *(f"model.{key}={value}" for key, value in idle.items())).value(0) == pytest.approx(
        43.227439, rel=1e-5
    )


def test_a_mixed_poisson_is_a_negative_binomial():
    assert least_cost(stock(f"poisson(gamma(8, {32**0.5}))", 1, 12, 50, lost=True)) == pytest.approx(
        33.409757, rel=1e-5
    )


def test_the_newsvendor_orders_up_to_a_quantile():
    solution = exactly(stock("uniform(20, 120)", 1, 9, 1e-3))
    assert 50 + solution.act(50) == pytest.approx(110, abs=0.05)


def test_a_reflected_brownian_motion_pays_for_what_is_cut_off():
    """Left alone it costs c exp(-θx) / θ, with θ = √(2r) / σ."""
    problem = model(f=0, l=99, lower_bound=0, lower_cost=2)
    evaluation, theta = solve(model=problem, evaluation={"start": 0.2}).summary["evaluation"], math.sqrt(0.2) / 0.3
    for key, tolerance in {"optimal_cost": 1e-4, "mean_value": 2e-3, "cost": 0.04}.items():
        assert evaluation[key] == pytest.approx(2 * math.exp(-0.2 * theta) / theta, rel=tolerance)


FEATURES = {
    "opening": SHOP | {"charge": "opening"},
    "lead time": SHOP | {"lead_time": 3},
    "cap and trucks": SHOP | {"max_jump": 24, "l": "30 * ceil(xi / 12)"},
    "lots and room": LOST | {"lot": 6, "upper_bound": 32},
    "a cost of the state": LOST | {"l": "50 + 30 / (1 + x)"},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FEATURES)
def test_the_solver_the_simulation_and_the_backtest_agree(name, tmp_path):
    flows = -np.random.default_rng(0).poisson(10, 20_000)
    data = {
        "path": synthetic.write_flows(tmp_path / "f.csv", np.tile(flows, 2), dated=False),
        "kind": "flows",
        "holdout": 0.5,
    }
    summary = solve("evaluation.paths=256", model=FEATURES[name], data=data, solver="qvi").summary
    evaluation, replayed = summary["evaluation"], summary["backtest"]["policies"]["exact"]
    assert evaluation["cost"] == pytest.approx(evaluation["mean_value"], abs=np.ptp(evaluation["interval"]))
    assert replayed["cost"] / len(flows) == pytest.approx(evaluation["mean_value"], rel=0.01)
    assert replayed["service"] == pytest.approx(evaluation["service"], rel=0.02)
    assert summary["backtest"]["policies"]["eoq"]["extra_cost"] > 0


@pytest.mark.parametrize(
    "problem",
    [
        "dividends",
        MORE_CASES["G"][0],
        SHOP | {"r": 0.05, "lead_time": 2},
        LOST | {"r": 0.01, "at_lower": "absorb", "lower_cost": 4000},
    ],
)
def test_discounted_values_agree_with_the_simulation(problem):
    evaluation = solve("solver=qvi", "evaluation.paths=512", "evaluation.start=1", model=problem).summary["evaluation"]
    assert evaluation["cost"] == pytest.approx(evaluation["mean_value"], abs=np.ptp(evaluation["interval"]))


def test_service_of_a_base_stock():
    """Up to 12 each period: P(D ≤ 12) = 0.7916 and E(D - 12)⁺ = 0.5309 for a Poisson D of mean 10."""
    own = solve("solver=qvi", model=LOST, evaluation={"band": [11, 12, None, None]}).summary["evaluation"]["own_band"]
    expected = {"periods_without_shortage": 0.7916, "demand_met": 0.94691, "mean_stock": 2.5309, "mean_order": 9.4695}
    assert own["service"] == pytest.approx(expected, rel=0.01)


def test_a_backtest_ends_at_ruin(tmp_path):
    flows = np.append(np.tile([-1, -2], 100), [-1] * 9 + [-500] + [-1] * 40)
    data = {"path": synthetic.write_flows(tmp_path / "f.csv", flows, dated=False), "kind": "flows", "holdout": 0.2}
    ruin = LOST | {"r": 0.01, "at_lower": "absorb", "lower_cost": 1e5}
    replayed = exactly(ruin, data=data).summary["backtest"]["policies"]["exact"]
    assert replayed["ended_at"] == 9 and 1e5 < replayed["cost"] < 1e5 + 300


def test_what_is_on_order_counts(tmp_path):
    exactly(SHOP | {"lead_time": 3}, run_dir=tmp_path)
    solution = load(tmp_path)
    assert solution.act([5, 5], pending=[[10, 3], [40, 3]]).tolist() == [solution.act(18), 0]
    assert solution.act(5, pending=13) == solution.act(18)
    with pytest.raises(ValueError, match="Got 3 pending .* needs 2"):
        solution.act([5], pending=[[1, 2, 3]])
    with pytest.raises(ValueError, match="3 rows, but x has 2"):
        solution.act([5, 5], pending=[[1, 2]] * 3)
    (tmp_path / "today.csv").write_text("item,stock,due tomorrow\nrice,5,240\n")
    assert "takes nothing to be on order" in command(tmp_path, tmp_path / "today.csv", module="act").stdout


@pytest.mark.parametrize(
    ("problem", "warning"),
    [(LOST | {"lower_cost": 0}, "running dry costs nothing"), (SHOP | {"charge": None}, "model.charge=closing")],
)
def test_a_shortage_that_is_free_is_flagged(problem, warning):
    (said,) = exactly(problem).summary["warnings"]
    assert warning in said


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (LOST | {"at_lower": "absorb"}, "model.at_lower=absorb.*model.r=0"),
        (SHOP | {"max_jump": 10}, "model.r=0.*model.max_jump=10"),
        (SHOP | {"directions": "down"}, "model.r=0.*model.directions=down"),
        (model(0, 0, r=0), "model.r=0.*never moves"),
        (model(f=0, l="1 + xi", directions="down"), "model.l.*earn without end.*model.lower_bound"),
        (model(l="1 + where(xi > 0, 0.5, 2) * xi"), "model.l.*round trip"),
        (SHOP | {"period": None}, "model.move.*model.period"),
        (SHOP | {"lead_time": 1.5}, "model.lead_time=1.5.*model.period=1"),
        (SHOP | {"lot": 5, "max_jump": 4}, "model.lot=5.*model.max_jump=4"),
        (SHOP | {"lower_cost": 4}, "model.lower_cost=4.*model.lower_bound"),
        (SHOP | {"move": "-negative_binomial(8, 4)"}, "model.move.*variance at least the mean"),
        (SHOP | {"f": "x + normal(0, 1)"}, "model.f.*only model.move"),
        (model("-x", lead_time=1), "model.lead_time=1.*depend on the state"),
        (SHOP | {"lead_time": 1, "l": "64 + abs(x)"}, "model.lead_time=1.*x in model.l"),
        (model(lead_time=2, lower_bound=0), "model.lead_time=2.*model.lower_bound.*model.period"),
        (model("-9 * x", period=1), "model.period=1.*model.move"),
    ],
)
def test_what_has_no_meaning_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        solve(model=problem)


@pytest.mark.parametrize("solver", ["hjb", "analytic"])
def test_a_solver_says_what_it_cannot_do(solver):
    with pytest.raises(InputError, match=f"solver={solver} cannot.*model.period=1"):
        solve(model="shop", solver=solver)


def test_the_papers_error_gives_way_with_a_period(caplog):
    summary = solve(QUICK, "model=shop", "td.error=paper").summary
    assert summary["evaluation"]["percent_above_optimum"] < 0.01 and "td.error has no effect" in caplog.text


def test_messages_say_what_was_used_and_what_is_expected():
    assert "td.iterations, which was 3." in solve(QUICK, "model=shop", "td.iterations=3").summary["warnings"][0]
    with pytest.raises(InputError, match=r"lead_time=\[1.0, 2.0\]: give one for all, or one for each of the 12"):
        solve("model=replenishment", "model.lead_time=[1,2]")
