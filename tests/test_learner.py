import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import ndtr

from helpers import QUICK, RANDOMIZED, STATES, column, fit_for, model, problem_for, solver_for
from impulse_rl import solve
from impulse_rl.config.schema import NetworkSettings
from impulse_rl.networks.base import Domain
from impulse_rl.networks.spline import Spline
from impulse_rl.numerics.random import Random
from impulse_rl.problem.dynamics.black_box import BlackBox
from impulse_rl.problem.randomization import Randomization
from impulse_rl.problem.transitions import Transitions
from impulse_rl.scales.mesh import Mesh
from impulse_rl.solvers.td.algorithm import algorithm_1
from impulse_rl.solvers.td.annealing import Stage
from impulse_rl.solvers.td.fixed_paths.td_error import logistic_error, paper_error


def learner_for(*overrides):
    return solver_for(*overrides).learner


@pytest.mark.parametrize(("setting", "values"), RANDOMIZED.items())
def test_matches_the_reference(setting, values):
    fit = fit_for(*map("{}={}".format, ("model.sigma", "lambda1", "lambda2"), setting))
    assert fit.ending.converged
    assert fit.value(column(STATES)).tolist() == pytest.approx(values, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        model(drift="0.2 - 0.8 * x", f="x ** 2"),
        model(sigma="0.2 + 0.1 * tanh(x)", f="3 * max(-x, 0) + 0.5 * x ** 2", l="where(xi > 0, 1 + xi, 3 - 0.1 * xi)"),
        model(drift=-0.5, r=0.02, l="0.5 + 0.3 * xi ** 2"),
        model(drift=-0.3, directions="up"),
    ],
)
def test_other_models_need_no_tuning(problem):
    summary = solve(QUICK, model=problem | {"x_range": [-3, 3]}, lambda1=0.3, lambda2=0.1).summary
    assert summary["errors"]["randomized"] < 5e-4


@pytest.mark.slow
def test_a_larger_budget_gives_a_smaller_error():
    usual, larger = (solve(QUICK, paths={"count": n}).summary["errors"]["randomized"] for n in (4096, 4 * 4096))
    assert larger < usual / 2


def test_the_plain_iteration_falls_geometrically(tmp_path):
    assert solve(QUICK, "td.accelerate=false", run_dir=tmp_path).summary["errors"]["randomized"] < 1e-5
    history = pd.read_csv(tmp_path / "history.csv")
    errors = history["error_randomized"].to_numpy()
    assert errors[3:9] / errors[2:8] == pytest.approx([0.32] * 6, abs=0.04)  # as on a grid, in test_theory.py
    assert history["size"][:9].is_monotonic_decreasing


def test_it_starts_from_the_cost_of_never_intervening():
    learner = learner_for("model.drift=0", "model.f=x*x")()
    next(algorithm_1(learner))
    assert learner.network(column([0, 1])).tolist() == pytest.approx([4, 14], rel=1e-3)  # x²/r + σ²/r²


def one_step(dt, level):
    one = torch.ones(1, dtype=torch.float64)
    step = Transitions(one[:, None], 3 * one, dt * one, one[:, None, None], one[:, None])
    return step, Stage(0, Randomization(level, level, 1, one, one), r=0.1, rate=1), one


def test_both_td_errors_tend_to_the_equation():
    step, stage, one = one_step(1e-7, 0.5)
    expected = 3 - 0.1 * 2 - 0.5 * math.exp((2 - 1.5) / 0.5)  # f - rψ - λπ, for a state that stands still
    logistic, _ = logistic_error(step, 2 * one, 2 * one[None], 1.5 * one[None], stage, one[None])
    paper, _ = paper_error(step, 2 * one, 2 * one[None], 1.5 * one, stage)
    assert [float(error) / 1e-7 for error in (logistic, paper)] == pytest.approx([expected] * 2, rel=1e-5)


@pytest.mark.parametrize(("intervene", "best"), [(1.5, 1.5), (2.5, 2)])
def test_the_logistic_error_becomes_bellmans_as_lambda_vanishes(intervene, best):
    step, stage, one = one_step(1, 1e-6)
    error, _ = logistic_error(step, 2 * one, 2 * one[None], intervene * one[None], stage, one[None])
    assert float(error) == pytest.approx(3 + math.exp(-0.1) * best - 2)


def test_a_spline_is_smooth_and_sums_to_one():
    size, x = NetworkSettings(name="spline", knots=16, width=1, depth=1), column(np.linspace(0, 90, 90001))
    spline = Spline(size, Domain(x[0], x[1], 2.0, Mesh(0, 90, 20, 15)), Random(0))
    spline.head.data += 1
    assert torch.allclose(spline(x), x.new_tensor(2))
    spline.head.data = Random(0).normal(16)
    assert (spline(x).diff(n=3).abs() / 1e-6).max() < 0.01  # no step in the second derivative


@pytest.mark.parametrize("branches", [2, 3, 6])
def test_antithetic_branches_have_exact_moments(branches):
    problem, x = problem_for("model.sigma=0.2+0.01*x", "model.drift=-x"), column([1, 2])
    moves = (problem.dynamics.fork(x, x.new_full((2,), 0.01), branches, Random(0)) - x[:, None])[..., 0]
    assert moves.mean(1).tolist() == pytest.approx([-0.01, -0.02])
    assert moves.std(1, correction=0).tolist() == pytest.approx([0.021, 0.022])


def test_the_motion_of_a_black_box_includes_its_jumps():
    def step(x, dt, noise):
        return x + 0.2 * math.sqrt(dt) * noise[:, :1] - 0.8 * (ndtr(noise[:, 1:]) < 0.15 * dt)

    motion = BlackBox(step, 1, 2).motion(column([0] * 20), column([1]), r=0.1)
    assert motion.variance.flatten().tolist() == pytest.approx([0.04 + 0.15 * 0.8**2] * 20, rel=0.3)


def test_paths_have_the_law_of_the_process():
    steps = learner_for(
        "model=multi_account", "paths={count:20000,steps:4,dt:0.25,branches:1,starts:uniform}"
    )().experience.transitions
    covariance = (steps.after[-20000:, 0] - steps.x[:20000]).T.cov()
    assert covariance.flatten().tolist() == pytest.approx([0.04, 0.024, 0.024, 0.16], rel=0.07)


@pytest.mark.parametrize("overrides", ["", "model=radial network=mlp paths.count=512 td.steps=3 td.iterations=6"])
def test_resuming_from_any_iteration_changes_nothing(overrides):
    build = learner_for(*overrides.split())
    straight, resumed = build(), build()
    for _ in range(6):
        next(algorithm_1(straight))
        next(algorithm_1(resumed))
        state, resumed = resumed.state_dict(), build()
        resumed.load_state_dict(state)
    assert resumed.progress.history == straight.progress.history
    assert torch.equal(resumed.network.head, straight.network.head)
