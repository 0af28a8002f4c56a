import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from impulse_rl.config import formula as syntax
from impulse_rl.config.formula import FormulaText
from impulse_rl.errors import InputError
from impulse_rl.problem.formulas import compiler as formula
from impulse_rl.problem.formulas import draws
from impulse_rl.problem.formulas.compiler import compile_formula

X = torch.tensor([[3.0, -4.0]], dtype=torch.float64)
TOKENS = "x xi a i dim 0 2 1e400 9 .5 + - * / ** ( ) [ ] , < == and not abs min where norm sum . : ' lambda if 1j ~"


def source(text):
    return FormulaText("f", text, 2, {"a": 2.0, "v": [1.0, 10.0]})


def evaluate(text):
    return compile_formula(source(text))(X)[0].tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a * max(x, 0) + min(x, 0, -5)", [1, -5]),
        ("-x ** 2", [-9, -16]),
        ("norm(x) + sum(v * abs(x))", [48]),
        ("max(x) - x[1]", [7]),
        ("where(0 < x <= 3, 1, 2)", [1, 2]),
        ("(x > 0) + (x > -9) - (x == 3 and a > 1)", [1, 1]),
        ("[x[1], a] * (i + dim)", [-8, 6]),
        ("exp(log(sqrt(4))) + tanh(0) + sin(0) + cos(pi)", [1]),
        ("2 ** x", [8, 1 / 16]),
    ],
)
def test_values(text, expected):
    assert evaluate(text) == pytest.approx(expected)
    assert source(text).is_vector() == (len(expected) > 1)


def test_all_that_is_accepted_can_be_computed():
    assert set(syntax.OPERATORS) == set(formula.OPERATORS)
    assert set(syntax.FUNCTIONS) == set(formula.FUNCTIONS)
    assert set(syntax.DRAWS) == set(draws.DRAWS)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("y + 1", "unknown name 'y'"),
        ("x.real", "attribute access"),
        ("__import__('os')", "unknown function"),
        ("9 ** 9 ** 9", "runaway power"),
        ("x ** 1000", "runaway power"),
        ("1" + "0" * 400, "not finite"),
        ("x ^ 2", "with \\*\\*"),
        ("2x", "not a formula"),
        ("x[2]", "too large"),
        ("[1, 2, 3]", "3 items"),
        ("where(x, 1)", "takes 3"),
        ("-" * 1000 + "x", "nested"),
        ("[x, x]", "one number"),
    ],
)
def test_refusals(text, reason):
    with pytest.raises(InputError, match=f"model.f=.*{reason}"):
        evaluate(text)


@pytest.mark.slow
@settings(derandomize=True, max_examples=400, deadline=None)
@given(st.lists(st.sampled_from(TOKENS.split()), max_size=9).map(" ".join) | st.text(max_size=12))
def test_any_text_is_a_formula_or_is_refused(text):
    try:
        assert len(evaluate(text)) == 1 + source(text).is_vector()
    except InputError as error:
        assert str(error).startswith("model.f=")


@settings(derandomize=True, deadline=None)
@given(st.floats(-9, 9), st.floats(-9, 9))
def test_agrees_with_python(a, b):
    assert evaluate(f"{a} - ({b}) * x[0] / 7 + abs({a}) ** 0.5") == pytest.approx([a - b * 3 / 7 + math.sqrt(abs(a))])
