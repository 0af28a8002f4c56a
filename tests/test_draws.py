"""The laws of moves, and the jumps that are allowed."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from helpers import column, model, problem_for
from impulse_rl.errors import InputError
from impulse_rl.numerics.atoms import Atoms
from impulse_rl.numerics.random import Random
from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.feasible import FeasibleSet
from impulse_rl.problem.formulas.draws import Gamma, NegativeBinomial, Normal, Uniform


def dynamics_of(move):
    return problem_for(model=model(period=1, move=move, lower_bound=0)).dynamics


@pytest.mark.parametrize(
    ("move", "law"),
    [
        ("normal(1, 2)", stats.norm(1, 2)),
        ("uniform(-1, 3)", stats.uniform(-1, 4)),
        ("gamma(2, 3)", stats.gamma(4 / 9, scale=4.5)),
        ("poisson(3.5)", stats.poisson(3.5)),
        ("poisson(0.5 * x)", stats.poisson(3.5)),
        ("poisson(1.5) + poisson(2)", stats.poisson(3.5)),
        ("negative_binomial(8, 40)", stats.nbinom(2, 0.2)),
        ("negative_binomial(3.5, 3.5)", stats.poisson(3.5)),
        ("uniform(0, 1) < 0.15", stats.bernoulli(0.15)),
    ],
)
def test_a_draw_has_its_law_when_listed_and_when_sampled(move, law):
    dynamics, x = dynamics_of(move), column([7])
    for moves, tolerance in ((dynamics.exact_moves(x), 1e-5), (dynamics.moves(x, x[0], 2**15, 999, Random(0)), 0.02)):
        third = ((moves.values - moves.mean) ** 3 * moves.weights).sum() / moves.variance**1.5
        found = [float(value) for value in (moves.mean, moves.variance, third)]
        assert found == pytest.approx([float(value) for value in law.stats("mvs")], rel=tolerance, abs=tolerance)


WIDE_LAWS = [
    *(
        (NegativeBinomial, mean, mean * ratio)
        for mean in (1e-3, 0.3, 8, 1e4, 1e9)
        for ratio in (1, 1.000001, 5, 1e5, 1e8)
    ),
    *((Gamma, mean, mean * ratio) for mean in (1e-3, 1e6) for ratio in (1e-4, 0.1, 1, 10, 100)),
    *((Normal, mean, sd) for mean in (-1e6, 1) for sd in (1e-2, 1e6)),
    *((Uniform, low, low + width) for low in (-1e6, 1) for width in (1e-2, 1e6)),
]


@pytest.mark.parametrize(("kind", "first", "second"), WIDE_LAWS)
def test_a_table_has_the_mean_and_variance_of_its_draw(kind, first, second):
    others = {NegativeBinomial: (first, second), Uniform: ((first + second) / 2, (second - first) ** 2 / 12)}
    mean, variance = others.get(kind, (first, second**2))
    values, weights = kind(*column([first, second])).atoms(2**16)
    table = Atoms(values.T, weights.T)
    assert float(table.mean) == pytest.approx(mean, rel=1e-4, abs=1e-9 * variance**0.5)
    assert float(table.variance) == pytest.approx(variance, rel=1e-3)


def test_wide_laws_that_differ_by_state_keep_their_means():
    means = torch.logspace(0, 5, 3000, dtype=torch.float64)
    values, weights = NegativeBinomial(means, 1e5 * means).atoms(2**12)
    assert (values * weights).sum(0) == pytest.approx(means, rel=1e-3)


def test_a_count_whose_mean_is_zero_is_zero():
    assert not NegativeBinomial(*column([0, 40])).at(column([-3, 0, 6])).any()
    with pytest.raises(InputError, match="never moves"):
        problem_for("model=shop", "model.params.demand=0")


@pytest.mark.parametrize(
    ("move", "unit"),
    [
        ("-poisson(3)", 1),
        ("-0.37 * poisson(3)", 0.37),
        ("-pi * poisson(3)", math.pi),
        ("-poisson(3) - 0.1 * x", 0),
        ("-gamma(3, 1)", 0),
    ],
)
def test_whole_numbers_are_recognised(move, unit):
    assert problem_for(model=model(period=1, move=move)).feasible.unit == pytest.approx(unit)


@settings(derandomize=True, deadline=None)
@given(st.floats(0, 30), st.floats(-9, 50), st.sampled_from([0.0, 4.0]), st.sampled_from([9.0, math.inf]))
def test_a_jump_is_allowed(x, y, lot, cap):
    caps, lots, units = column([cap, lot, 0])
    jump = float(FeasibleSet(caps, caps, lots, units, Bounds(0.0, 30.0)).towards(*column([x, y])))
    assert abs(jump) <= cap and -1e-6 <= x + jump <= 30 + 1e-6 and (not lot or jump % lot == 0)
