from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks.problems.classical import CASES
from helpers import (
    CLASSICAL,
    QUICK,
    RANDOMIZED,
    STATES,
    column,
    fit_for,
    levels,
    model,
    problem_for,
    solver_for,
)
from impulse_rl import solve
from impulse_rl.errors import InputError
from impulse_rl.scales.mesh import build_mesh
from impulse_rl.solvers.exact.chain import discretize
from impulse_rl.solvers.exact.qvi import solve_qvi
from impulse_rl.solvers.exact.radial import is_radial, solve_radial


@pytest.mark.parametrize(("setting", "values"), RANDOMIZED.items())
def test_hjb_matches_the_reference(setting, values):
    fit = fit_for("solver=hjb", *map("{}={}".format, ("model.sigma", "lambda1", "lambda2"), setting))
    assert fit.ending.converged
    assert fit.value(column(STATES)).tolist() == pytest.approx(values, rel=1e-5)


@pytest.mark.parametrize(("solver", "tolerance"), [("analytic", 1e-6), ("qvi", 2e-5)])
@pytest.mark.parametrize("sigma", CLASSICAL)
def test_classical_table(solver, tolerance, sigma):
    solution = solve(f"solver={solver}", f"model.sigma={sigma}", QUICK)
    assert [*levels(solution.summary), solution.value(0)] == pytest.approx(CLASSICAL[sigma], abs=tolerance)


@pytest.mark.parametrize(
    ("name", "solver"), [*((name, "qvi") for name in CASES), *((name, "analytic") for name in "ABCE")]
)
def test_published_cases(name, solver):
    problem, expected, x, value = CASES[name]
    solution = solve(QUICK, model=problem, solver=solver)
    width = np.ptp([level for level in expected if level is not None])
    assert levels(solution.summary) == pytest.approx(expected, abs=(1e-4 if solver == "qvi" else 3e-6) * width)
    assert solution.value(x) == pytest.approx(value, rel=1e-5)
    assert abs(solution.summary["evaluation"]["percent_above_optimum"]) < 0.001


@pytest.mark.parametrize("change", ["model.drift=-x", "model.sigma=0.2+x*x", "model.f=x*x", "model.l=2+xi*xi"])
def test_analytic_refuses_other_models(change):
    with pytest.raises(InputError, match=f"needs {change.partition('=')[0]} .* solver=qvi"):
        solve("solver=analytic", change)


def test_analytic_knows_when_a_side_never_pays():
    ours, grid = (solve(f"solver={name}", "model.params.h=0.01", QUICK).summary for name in ("analytic", "qvi"))
    assert levels(ours)[2:] == [None, None]
    assert levels(ours) == pytest.approx(levels(grid), abs=1e-4)


def test_the_grid_is_second_order():
    """Left alone, an Ornstein–Uhlenbeck process with f = x² costs (x² + σ²/r) / (r + 2κ)."""
    problem, errors = problem_for(model=model(drift="-0.5 * x", sigma=1.0, f="x ** 2")), []
    for count in (201, 401, 801):
        x = torch.linspace(-8, 8, count, dtype=torch.float64)
        values = discretize(problem.dynamics.coefficients, problem, x).policy_cost(x > 99, x, x)
        errors.append(float((values - (x**2 + 10) / 1.1)[x.abs() < 2].abs().max()))
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx([2, 2], abs=0.15)
    assert errors[-1] < 1e-3


def test_hjb_stays_second_order_where_l_steps_at_zero():
    assert fit_for("solver=hjb", "lambda1=2", "model.directions=up").ending.diagnostics["grid_error"] < 2e-5


@pytest.mark.parametrize(
    ("problem", "factor", "tolerance"),
    [("inventory", 4, 1e-5), ("cash", 4, 1e-5), (model(f="exp(x) + exp(-x)", directions="up"), 1.3, 1e-4)],
)
def test_the_answer_does_not_move_with_the_padding(problem, factor, tolerance):
    solver = solver_for(model=problem)
    problem, mesh = solver.problem, build_mesh(solver.first_scales, solver.problem)
    wider = replace(mesh, low=factor * mesh.low, high=factor * mesh.high)
    near, far = (
        solve_qvi(problem.dynamics.coefficients, problem, m, 8193).value(solver.first_scales.range.states)
        for m in (mesh, wider)
    )
    assert torch.allclose(near, far, rtol=tolerance)


# Computed outside this project, to about 1e-4: ψ^λ at radii 0.5, 1, 2 and 3.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "level", "values"),
    [
        (2, 0.5, [7.028, 8.950, 10.644, 11.483]),
        (10, 0.1, [14.857, 16.433, 19.204, 19.910]),
        (50, 0.1, [34.077, 35.087, 38.301, 42.129]),
    ],
)
def test_radial_reference(dim, level, values):
    solver = solver_for("model=radial", f"model.dim={dim}", f"lambda1={level}")
    problem = solver.problem
    fit = solve_radial(problem.dynamics.coefficients, problem, solver.scales, solver.law)
    assert fit.value(column([0.5, 1, 2, 3]) * torch.eye(dim)[1]).tolist() == pytest.approx(values, rel=2e-4)


@pytest.mark.parametrize(
    "change", ["seed=0", "model.drift=0.1", "model.sigma=[0.2,0.3]", "model.correlation=0.5", "model.f=sum(abs(x))"]
)
def test_no_radial_reference_without_the_symmetry(change):
    problem = (solver := solver_for("model=radial", change)).problem
    assert is_radial(problem.dynamics.coefficients, problem, solver.first_scales) == (change == "seed=0")
