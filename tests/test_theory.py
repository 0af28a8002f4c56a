"""The paper's results, asserted on our operators."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import solver_for
from impulse_rl.numerics.interpolation import interpolate, locate
from impulse_rl.numerics.random import Random
from impulse_rl.problem.intervention import GridOperator, jump_costs
from impulse_rl.scales.mesh import build_mesh
from impulse_rl.solvers.exact.chain import discretize
from impulse_rl.solvers.exact.hjb import newton, solve_hjb
from impulse_rl.solvers.exact.qvi import solve_qvi

SOLVER = solver_for()
PROBLEM, MESH = SOLVER.problem, build_mesh(SOLVER.first_scales, SOLVER.problem)
LAW = SOLVER.law
NODES = MESH.nodes(301)
OPERATOR = GridOperator(PROBLEM, NODES)


def law(level):
    return replace(LAW, lambda1=level, lambda2=level)


def classical(values):
    return (jump_costs(PROBLEM.l, NODES[:, None], NODES[:, None]) + values).amin(1)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(0, 999), st.floats(0.01, 2), st.floats(0, 1))
def test_m_is_monotone_concave_non_expansive_and_above_the_classical(seed, level, share):
    a, b = 0.2 * Random(seed).normal(2, len(NODES)).cumsum(1)

    def m(values):
        return OPERATOR(values, law(level))[0]

    assert (m(a.maximum(b)) >= m(a) - 1e-12).all()
    assert (m(share * a + (1 - share) * b) >= share * m(a) + (1 - share) * m(b) - 1e-12).all()
    assert (m(a) - m(b)).abs().max() <= (a - b).abs().max() + 1e-12
    assert (m(a) >= classical(a)).all()


def test_m_tends_to_the_classical():
    values = NODES**2
    gaps = [(OPERATOR(values, law(level))[0] - classical(values)).max() for level in (0.1, 0.01, 0.001)]
    assert gaps[0] > 4 * gaps[1] > 16 * gaps[2] > 0


def test_m_of_a_quadratic_has_its_closed_form():
    operator = GridOperator(replace(PROBLEM, l=lambda xi, x: 2 + 0 * xi[..., 0]), NODES)
    assert operator(NODES**2, LAW)[0].numpy() == pytest.approx(2 + 0.25 * math.log(5), abs=1e-4)


def test_the_iterates_decrease_and_converge_geometrically():
    chain = replace(discretize(PROBLEM.dynamics.coefficients, PROBLEM, NODES), lead=0 * NODES)
    values = torch.linalg.solve(chain.matrix(), chain.f)
    limit, _ = newton(chain, OPERATOR, LAW, values, 1e-10)
    distances = []
    for _ in range(12):
        before, intervene = values, OPERATOR(values, LAW)[0]
        for _ in range(300):  # Newton's method, with Mψ frozen
            pi = ((values - intervene) / LAW.lambda1).exp()
            values = values + torch.linalg.solve(chain.matrix() + pi.diag(), chain.residual(values) - LAW.lambda1 * pi)
            if (chain.residual(values) - LAW.lambda1 * pi).abs().max() < 1e-9:
                break
        assert (values <= before + 1e-9).all()
        distances.append((values - limit).abs().max())
    assert (torch.tensor(distances).log().diff() < math.log(0.6)).all()


def test_the_value_is_bounded_below_and_tends_to_the_classical():
    x = SOLVER.scales.range.states
    exact = solve_qvi(PROBLEM.dynamics.coefficients, PROBLEM, MESH, 2049).value(x)
    # The percentages were computed outside this project.
    for level, percent in {1: 12.1, 0.5: 16.3, 0.1: 8.1, 0.05: 5.1, 0.01: 1.5}.items():
        value = solve_hjb(PROBLEM.dynamics.coefficients, PROBLEM, MESH, law(level), 641).value(x)
        assert (value >= exact - level / PROBLEM.r).all()
        assert 100 * (value - exact).norm() / exact.norm() == pytest.approx(percent, abs=0.06)


def test_the_compound_poisson_process_costs_the_value():
    value = solve_hjb(PROBLEM.dynamics.coefficients, PROBLEM, MESH, LAW, 321).value
    values, level, dt, random = value(NODES[:, None]), LAW.lambda1, 0.02, Random(0)
    intervene, gibbs = OPERATOR(values, LAW)
    log_pi = (values - intervene) / level
    relative_entropy_charge = intervene - gibbs @ values - (gibbs * jump_costs(PROBLEM.l, *[NODES[:, None]] * 2)).sum(1)
    x, total = torch.ones(4000, dtype=torch.float64), 0
    for step in range(3500):
        log_rate = interpolate(NODES, log_pi, x)
        jumps = (random.uniform(len(x)) < log_rate.exp() * dt).nonzero()[:, 0]
        cost = (x.abs() - level * log_rate.exp() * (1 - log_rate)) * dt
        cell, _ = locate(NODES, x[jumps])
        landing = NODES[(gibbs[cell].cumsum(1) < random.uniform(len(jumps), 1)).sum(1)]
        cost[jumps] += PROBLEM.l((landing - x[jumps])[:, None], x[jumps, None]) + relative_entropy_charge[cell]
        x[jumps] = landing
        total = total + math.exp(-0.1 * step * dt) * cost
        x = x + 0.03 * dt + 0.2 * math.sqrt(dt) * random.normal(len(x))
    assert float(total.mean()) == pytest.approx(6.75286, abs=3 * float(total.std()) / math.sqrt(len(x)))
