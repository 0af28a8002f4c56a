import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from helpers import QUICK, RANDOMIZED, STATES, column, model, task_for
from impulse_rl import solve
from impulse_rl.simulation.extent import build_ball
from impulse_rl.simulation.simulators import Random, branch
from impulse_rl.simulation.transitions import Transitions, simulate
from impulse_rl.solvers.dispatch import solve_task
from impulse_rl.solvers.fit import Randomization
from impulse_rl.solvers.learning import build_learner, learn
from impulse_rl.solvers.networks import Spline
from impulse_rl.solvers.td_error import logistic_target, paper_target


def learner_for(*overrides, device="cpu"):
    task = task_for(*overrides)
    spline = task.settings.network.name == "spline"
    region = task.mesh if spline else build_ball(task.scales, task.simulator, task.costs)
    return lambda: build_learner(task.settings, task.simulator, task.costs, task.scales, region, torch.device(device))


@pytest.mark.parametrize(("setting", "values"), RANDOMIZED.items())
def test_matches_the_reference(setting, values):
    fit = solve_task(task_for(*map("{}={}".format, ("model.sigma", "lambda1", "lambda2"), setting)))
    assert fit.converged
    assert fit.value(column(STATES)).tolist() == pytest.approx(values, rel=1e-4)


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


def test_a_larger_budget_gives_a_smaller_error():
    usual, larger = (solve(QUICK, paths={"count": n}).summary["errors"]["randomized"] for n in (4096, 4 * 4096))
    assert larger < usual / 2


def test_it_starts_from_the_cost_of_never_intervening():
    learner = learner_for("model.drift=0", "model.f=x*x")()
    learner.advance()
    assert learner.network(column([0, 1])).tolist() == pytest.approx([4, 14], rel=1e-3)  # x²/r + σ²/r²


def test_it_needs_nothing_of_a_simulator_but_its_step():
    class Steps:
        __slots__ = ()
        noise_dim, gaussian, period = 1, True, None

        def step(self, x, dt, noise):
            return x + 0.03 * dt + 0.2 * dt.sqrt() * noise

    task = task_for()
    fit = learn(task.settings, Steps(), task.costs, task.scales, task.device)
    assert fit.value(column(STATES)).tolist() == pytest.approx(RANDOMIZED[0.2, 0.5, 0.5], rel=1e-4)


def one_step(dt):
    one = torch.ones(1, dtype=torch.float64)
    return (
        Transitions(one[:, None], 3 * one, dt * one, one[:, None, None], one),
        Randomization(0.5, 0.5, 1, one, one),
        one,
    )


def test_both_td_errors_tend_to_the_equation():
    step, law, one = one_step(1e-7)
    expected = 3 - 0.1 * 2 - 0.5 * math.exp((2 - 1.5) / 0.5)  # f - rψ - λπ, for a state that stands still
    logistic, _ = logistic_target(step, 2 * one[None], 1.5 * one[None], 0.1, law, one)
    paper, _ = paper_target(step, 2 * one, 2 * one[None], 1.5 * one, 0.1, law)
    assert [float(target - 2) / 1e-7 for target in (logistic, paper)] == pytest.approx([expected] * 2, rel=1e-5)


@pytest.mark.parametrize(("intervene", "best"), [(1.5, 1.5), (2.5, 2)])
def test_the_logistic_target_becomes_bellmans_as_lambda_vanishes(intervene, best):
    step, law, one = one_step(1)
    target, _ = logistic_target(step, 2 * one[None], intervene * one[None], 0.1, replace(law, lambda1=1e-6), one)
    assert float(target) == pytest.approx(3 + math.exp(-0.1) * best)


def test_a_spline_is_smooth_and_sums_to_one():
    spline, x = Spline(column([0, 1, 1.5, 4, 5, 9])[:, 0], 2.0), column(np.linspace(0, 9, 9001))
    spline.head.data += 1
    assert torch.allclose(spline(x), x.new_tensor(2))
    spline.head.data = Random(0).normal(6)
    assert (spline(x).diff(n=3).abs() / 1e-6).max() < 0.1  # no step in the second derivative


def test_antithetic_branches_have_exact_moments():
    task, x = task_for("model.sigma=0.2+0.01*x", "model.drift=-x"), column([1, 2])
    moves = (branch(task.simulator, x, x.new_full((2,), 0.01), 6, Random(0)) - x[:, None])[..., 0]
    assert moves.mean(1).tolist() == pytest.approx([-0.01, -0.02])
    assert moves.std(1, correction=0).tolist() == pytest.approx([0.021, 0.022])


def test_paths_have_the_law_of_the_process():
    task = task_for("model=multi_account", "paths={count:20000,steps:4,dt:0.25,branches:1,starts:uniform}")
    ball = build_ball(task.scales, task.simulator, task.costs)
    steps = simulate(task.simulator, task.costs, task.scales, ball, task.settings.paths, Random(0))
    covariance = (steps.after[-20000:, 0] - steps.x[:20000]).T.cov()
    assert covariance.flatten().tolist() == pytest.approx([0.04, 0.024, 0.024, 0.16], rel=0.07)


class OneDevice(TorchDispatchMode):
    """Fails any operation that mixes devices, as CUDA would. Like CUDA, it lets a CPU scalar through."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        tensors = [t for t in tree_leaves((arguments, options)) if isinstance(t, torch.Tensor) and t.ndim]
        assert len({t.device for t in tensors}) <= 1, function
        return function(*arguments, **(options or {}))


@pytest.mark.parametrize(
    "overrides", ["", "model=multi_account", "experiment=paper paths.steps=2", "model=exchange_rate"]
)
def test_no_tensor_strays_off_the_device(overrides):
    sizes = ["paths.count=64", "td.steps=2", "td.batch=8", "td.iterations=4", "optimizer=sgd"]
    build = learner_for(*overrides.split(), *sizes, device="meta")
    with OneDevice():
        learner = build()
        rows = [learner.iterate(n, n) for n in (0, 1, 4)]
    assert {value.device.type for row in rows for value in row.values() if torch.is_tensor(value)} == {"meta"}


@pytest.mark.parametrize("overrides", ["", "model=radial paths.count=512 td.steps=3 td.iterations=6"])
def test_resuming_from_any_iteration_changes_nothing(overrides):
    build = learner_for(*overrides.split())
    straight, resumed = build(), build()
    for _ in range(6):
        straight.advance()
        resumed.advance()
        state, resumed = resumed.state_dict(), build()
        resumed.load_state_dict(state)
    assert resumed.history == straight.history
    assert torch.equal(resumed.network.head, straight.network.head)
