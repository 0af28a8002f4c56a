"""Everything on auto: from a problem in any units to a policy and its cost."""

import math

import numpy as np
import pytest
import torch
from scipy.special import ndtr

from benchmarks.problems import discrete
from benchmarks.problems.classical import CASES, linear, random_problem
from helpers import CLASSICAL, QUICK, levels, model, run_manual_program, solver_for
from impulse_rl import load, solve
from impulse_rl.errors import InputError
from impulse_rl.simulation.pricing import Pricer
from impulse_rl.solvers.exact.references import yardstick
from impulse_rl.solvers.learning import train_quietly

HARD = {
    "reward": model("-0.1 * x", "0.2 * x", 0.05, "-sqrt(x)", "0.5 + xi", directions="up", lower_bound=0),
    "exponential cost": model(f="exp(x) + exp(-2 * x)"),
    "between two bounds": model(
        "0.3 * (0.5 - x)", "0.5 * x * (1 - x)", f="99 * (x - 0.3) ** 2", lower_bound=0, upper_bound=1
    ),
    "far from the origin": model(
        -50, 400, 2e-4, "2e-4 * max(x - 1e5, 0) + 0.01 * max(1e5 - x, 0)", "50 + 1e-4 * abs(xi)"
    ),
    "nearly deterministic": model(-20, 0.05, 0.005, "max(x, 0) + 10 * max(-x, 0)", "5 + xi", directions="up"),
    "a step in f": model(-0.1, f="0.1 * max(x, 0) + 5 * (x < 0)", l="1 + 0.01 * abs(xi)"),
    "f flattens out": model(-0.2, f="exp(-x)", l="1 + 0.3 * abs(xi)"),
    "a very steep f": model(0, 1, 0.05, "exp(3 * abs(x))", "50"),
    "cheapest on a bound": model("0.03 * x", "0.3 * x", f="x", lower_bound=0),
    "sigma undefined far out": model(-0.05, "0.3 * sqrt(1 + x / 8)", directions="down"),
    "strong drift and quadratic l": random_problem(21),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CASES, *HARD])
def test_td_finds_the_optimum(name):
    summary = solve(QUICK, model=HARD.get(name) or CASES[name][0]).summary
    assert (summary["status"], summary["policy"]["shape"]) == ("converged", "band")
    assert -0.001 < summary["evaluation"]["percent_above_optimum"] < 0.2


def test_a_target_far_beyond_the_first_guess_is_found():
    """Shortage is so dear that this is the economic order quantity, √(2 · 100 · 5 / 1e-5)."""
    problem = model(-5, 1, 0, "1e-5 * max(x, 0) + 500 * max(-x, 0)", "100", directions="up")
    assert solve(QUICK, model=problem, solver="qvi").summary["policy"]["lower_target"] == pytest.approx(1e4, rel=1e-3)


@pytest.mark.parametrize(("money", "state", "time"), [(1e3, 1, 1), (1, 1e-3, 1), (1, 1, 1e3), (1e-3, 1e3, 1e-3)])
def test_units_only_convert_the_policy(money, state, time):
    h, fixed, k = money / state / time, 2 * money, 0.5 * money / state
    problem = linear(0.03 * state / time, 0.2 * state / time**0.5, 0.1 / time, h, h, fixed, k, fixed, k)
    solution = solve(QUICK, model=problem)
    assert np.array(levels(solution.summary)) / state == pytest.approx(CLASSICAL[0.2][:4], abs=0.025)
    assert solution.value(0) / money == pytest.approx(CLASSICAL[0.2][4], rel=2e-3)


@pytest.mark.parametrize("solver", ["td", "qvi"])
def test_two_bands(solver):
    solution = solve(QUICK, solver=solver, model=model(f="min((x - 2) ** 2, (x + 2) ** 2)", l="0.3 + 0.5 * abs(xi)"))
    assert any("not one band" in warning for warning in solution.summary["warnings"])
    x = np.array([-4, -2, -0.5, 0.5, 2, 4])
    landing = x + solution.act(x)
    assert landing == pytest.approx(2 * np.sign(x), abs=0.2)  # always to the nearer well
    assert landing == pytest.approx(-landing[::-1], abs=1e-3)


def test_a_trigger_outside_the_range():
    solution = solve("lambda1=auto", "model.x_range=[-0.2,0.2]", QUICK)
    assert sum("outside model.x_range" in warning for warning in solution.summary["warnings"]) == 2
    assert solution.act([0.5, 2, 1e6]) == pytest.approx([0, -2.045, -1e6 - 0.045], abs=0.005)


@pytest.mark.parametrize("solver", ["td", "qvi"])
def test_never_intervene(solver):
    solution = solve(QUICK, solver=solver, model=model(l="1 + 20 * abs(xi)"))
    assert (solution.summary["policy"]["shape"], levels(solution.summary)) == ("never", [None] * 4)
    assert solution.value(0) == pytest.approx(0.3 / 0.1 / math.sqrt(0.2), rel=1e-3)


@pytest.mark.parametrize(
    ("overrides", "cost"),
    [
        ("model=exchange_rate model.directions=up", math.inf),
        ("model.f=-x", -math.inf),
        ("model=exchange_rate model.f=-x", -math.inf),
    ],
)
def test_an_infinite_cost_is_an_answer(overrides, cost, tmp_path):
    solve(*overrides.split(), run_dir=tmp_path)
    assert (load(tmp_path).summary["status"], load(tmp_path).value(1)) == ("infinite_cost", cost)


@pytest.mark.parametrize("overrides", ["", "solver=qvi"])
def test_far_out_the_value_rises_as_the_jump_does(overrides):
    solution, lambda1 = solve(QUICK, *overrides.split()), 0 if overrides else 0.5
    for side in (1, -1):  # 0.5 |xi|, and λ₁ log π for a π that doubles with f
        rise = solution.value(side * 200) - solution.value(side * 100)
        assert rise == pytest.approx(50 + lambda1 * math.log(2), rel=1e-3)


def test_far_out_where_no_jump_helps_the_value_is_that_of_waiting():
    grid, exact = (solve(QUICK, model="inventory", solver=name) for name in ("qvi", "analytic"))
    x = np.array([30, 100, 1e4])
    stock_alone = 0.5 * (x - 1 / 0.05) / 0.05  # h (x + drift / r) / r
    assert grid.value(x) == pytest.approx(exact.value(x), rel=0.002)
    assert grid.value(x)[1:] == pytest.approx(stock_alone[1:], rel=0.005)


def test_a_bound_that_is_reached_is_flagged():
    summary = solve(QUICK, solver="qvi", model=model(f="abs(x - 0.3)", lower_bound=0)).summary
    assert "does reach model.lower_bound" in summary["warnings"][0]


def test_a_miss_is_flagged():
    summary = solve(QUICK, model="inventory", td={"iterations": 2}).summary
    assert summary["status"] == "not_converged"
    assert "did not converge" in summary["warnings"][0] and "more than the optimum" in summary["warnings"][1]


@pytest.mark.slow
def test_intervals_cover_the_exact_cost():
    solver = solver_for("solver=qvi", "solver.nodes=513")
    policy = solver.solve(train_quietly).policy
    pricers = [Pricer(solver.problem, solver.scales, 128, seed, solver.device) for seed in range(20)]
    exact = {"exact_cost": yardstick(solver.problem, solver.scales).policy_cost(policy)}
    scores = [pricer.price(pricer.roll_out(policy)) | exact for pricer in pricers]
    misses = np.array([(s["cost"] - s["exact_cost"]) / (s["interval"][1] - s["cost"]) * 1.96 for s in scores])
    assert abs(misses.mean()) < 3 / np.sqrt(20) and 0.6 < misses.std() < 1.4


def test_the_price_is_right_when_discounting_is_faster_than_the_process():
    evaluation = solve("evaluation.paths=256", solver="qvi", model=model(sigma=0.02, r=1)).summary["evaluation"]
    assert evaluation["cost"] == pytest.approx(evaluation["exact_cost"], rel=0.003)


def test_a_band_of_ones_own():
    """Brownian motion leaves [-1, 1] from 0 at the rate σ², and E exp(-rτ) is 1 / cosh(√(2r) / σ)."""
    summary = solve(
        solver="qvi", model=model(f=0, l=1, x_range=[-1e-3, 1e-3]), evaluation={"band": [-1, 0, 0, 1]}
    ).summary
    own, exact = summary["evaluation"]["own_band"], 1 / (math.cosh(math.sqrt(0.2) / 0.3) - 1)
    assert own["exact_cost"] == pytest.approx(exact, rel=1e-3)
    assert own["intervention_cost"] == own["extra_cost"] == pytest.approx(exact, rel=0.05)
    assert own["interventions_per_time"] == pytest.approx(0.09, rel=0.04)


@pytest.mark.parametrize("band", ["[1,0,0,-1]", "[-1,null,0,1]", "[0,1]"])
def test_a_bad_band_is_refused(band):
    with pytest.raises(InputError, match="evaluation.band"):
        solve(f"evaluation.band={band}")


def fee(xi):
    return 2 + 0.5 * np.abs(xi)


def as_in_the_guide():
    return run_manual_program("docs/python.md", "simulator")["solution"]


def with_noise_of_its_own():
    random = np.random.default_rng(0)

    def step(x, dt):
        noise = random.standard_normal((len(x), 2))
        return x + 0.13 * dt + 0.2 * math.sqrt(dt) * noise[:, :1] - 0.8 * (ndtr(noise[:, 1:]) < 0.15 * dt)

    return solve(model={"r": 0.1, "f": torch.abs, "l": fee}, simulator=step, paths={"count": 1024, "branches": 2048})


@pytest.mark.slow
@pytest.mark.parametrize("solved", [as_in_the_guide, with_noise_of_its_own])
def test_a_black_box_with_jumps(solved):
    solution = solved()
    grid = discrete.jump_diffusion(np.linspace(-4, 4, 401), 0.13, 0.2, 0.15, -0.8, np.abs, fee, 0.1)
    assert grid.percent_above_optimum([solution])[0] < 0.3
    low, high = solution.summary["chosen"]["x_range"]
    expected = grid.optimum()[(grid.x >= low) & (grid.x <= high)].mean()
    assert solution.summary["evaluation"]["cost"] == pytest.approx(expected, rel=0.025)
