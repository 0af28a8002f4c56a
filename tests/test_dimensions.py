import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.problems import accounts
from helpers import QUICK, QUICK_TUNING, command, model, solver_for, summary_of
from impulse_rl import load, solve
from impulse_rl.errors import InputError
from impulse_rl.solvers.exact.radial import solve_radial

SHORT = ("td.iterations=40", "paths.count=2048", "td.batch=128")


@pytest.mark.slow
def test_two_accounts_against_a_grid(tmp_path):
    sizes = ("td.iterations=100", *SHORT[1:])  # with half as many, the policy varies by a percent from seed to seed
    result = command("model=multi_account", *sizes, f"hydra.run.dir={tmp_path}", pictures=True, prelude=QUICK_TUNING)
    assert result.returncode == 0
    assert (tmp_path / "overview.png").exists()
    solution = load(tmp_path)
    optimum, learned = accounts.grid_gap(solution, 121)
    assert optimum <= learned < 1.01 * optimum
    assert solution.summary["evaluation"]["cost"] == pytest.approx(optimum, rel=0.03)
    assert solution.summary["diagnostics"]["held_out_residual"] < 0.02
    assert list(pd.read_csv(tmp_path / "value.csv")) == ["x0", "x1", "value"]
    assert solution.act(np.array([[0, 0], [99, 0]])) == pytest.approx(np.array([[0, 0], [-99, 0]]), abs=0.3)
    with pytest.raises(InputError, match=r"shape \(3,\)"):
        solution.value([1, 2, 3])


@pytest.mark.slow
def test_the_dimension_sweep(tmp_path):
    sizes = ("model.dim=10", "lambda1=0.1", "seed=0", "td.steps=50", "paths.count=32768", QUICK)
    result = command("sweep=dimension", *sizes, f"hydra.sweep.dir={tmp_path}")
    assert result.returncode == 0, result.stdout
    assert summary_of(tmp_path / "0")["errors"]["randomized"] < 0.005
    assert pd.read_csv(tmp_path / "0/history.csv")["effective_sample_size"].iloc[-1] > 20
    assert load(tmp_path / "0").value(np.eye(10)[:2]) == pytest.approx([16.433] * 2, rel=0.005)  # computed outside


@pytest.mark.slow
def test_the_learner_does_not_lean_on_symmetry(quick_tuning):
    """A radial problem, stretched, sheared and moved: only the change of variables knows."""
    root = np.array([[2.0, 0.0], [0.3, 0.4]])
    inverse, center = np.linalg.inv(root), np.array([5.0, -1.0])
    problem = model(
        sigma=[0.4, 0.1],
        correlation=0.6,
        dim=2,
        f=lambda x: np.linalg.norm((x - center) @ inverse.T, axis=1),
        l=lambda xi: 2 + 0.5 * np.linalg.norm(xi @ inverse.T, axis=1),
    )
    solution = solve(*SHORT, QUICK, model=problem)
    directions = np.array([[1, 0], [0, 1], [0.6, -0.8], [-0.8, -0.6]])
    solver = solver_for("model=radial")
    exact = solve_radial(solver.problem.dynamics.coefficients, solver.problem, solver.scales, None).value(
        torch.tensor(directions)
    )
    values = solution.value(center + directions @ root.T)
    assert np.ptp(values) < 0.015 * values.mean()
    assert values == pytest.approx(exact.numpy(), rel=0.015)


@pytest.mark.slow
def test_paths_that_never_fork_are_as_wrong_as_they_say():
    summary = solve(
        "model=radial", "lambda1=0.5", "paths.branches=1", "paths.count=65536", "td.steps=40", QUICK
    ).summary
    assert summary["errors"]["randomized"] < 1.5 * summary["diagnostics"]["sampling_error"] < 0.06


@pytest.mark.slow
def test_a_collapse_of_the_sample_is_flagged():
    small = {"paths": {"count": 1024}, "td": {"steps": 10, "iterations": 6}, "evaluation": {"paths": 16}}
    summary = solve("model=radial", "model.dim=20", "lambda1=0.5", "lambda2=1e-4", **small).summary
    assert any("collapsed" in warning for warning in summary["warnings"])
