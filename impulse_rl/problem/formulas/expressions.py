"""The functions of a model, each given as a number, a formula, a list of those, or a Python function."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from impulse_rl.config.formula import FormulaText
from impulse_rl.errors import InputError
from impulse_rl.problem.formulas.callables import UserFunction
from impulse_rl.problem.formulas.compiler import compile_formula

PROBES = 2.0 ** torch.arange(-20, 30, 0.25, dtype=torch.float64)  # states at which a Python function may show its x


class Expression(NamedTuple):
    function: Callable[..., Tensor]
    uses_state: bool


def compile_expression(name: str, expression: Any, dim: int, params: Mapping[str, Any]) -> Expression:
    """`model.<name>` as a function of x `(..., dim)`, or for l of xi and x.

    A cost gives `(..., 1)`, and a coefficient up to `(..., dim)`.
    """
    if callable(expression):
        return _python_function(name, expression, 1 if name in ("f", "l") else dim, dim)
    source = FormulaText.of(name, expression, dim, params)
    source.check()
    formula = compile_formula(source)
    return Expression(formula, "x" in formula.used)


def _python_function(name: str, given: Callable[..., Any], width: int, dim: int) -> Expression:
    function = UserFunction(f"model.{name}", given, width)
    if name == "l":
        if _takes_two(given):
            return Expression(lambda xi, x: function(*torch.broadcast_tensors(xi, x)), True)
        return Expression(lambda xi, x: function(xi), False)
    if name == "f":
        return Expression(function, True)
    values = function(torch.cat([-PROBES, PROBES])[:, None].expand(-1, dim))
    return Expression(function, not (values == values[0]).all())


def _takes_two(function: Callable[..., Any]) -> bool:
    with suppress(ValueError, TypeError):  # a built-in may have no signature
        parameters = inspect.signature(function).parameters.values()
        positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        return sum(p.default is p.empty for p in positional) == 2
    return False


def check_values(name: str, expression: Any, values: Tensor, points: Tensor, signed: bool = True) -> None:
    """Refuse a function whose `values` at the `points` are not finite, or are negative if it is not `signed`."""
    values = values.reshape(len(points), -1)
    bad = ~values.isfinite() | ((values < 0) & (not signed))
    if not bad.any():
        return
    if isinstance(expression, float):
        raise InputError(f"model.{name}={expression:g}: expected a positive number, or 0.")
    row, column = bad.nonzero()[0].tolist()
    place = ", ".join(f"{coordinate:.4g}" for coordinate in points[row, :4].tolist())
    wanted = "finite" if signed else "finite, and positive or 0"
    variable, advice = ("xi", "") if name == "l" else ("x", ", or set model.x_range or model.lower_bound")
    raise InputError(
        f"model.{name}={shown(expression)} is {values[row, column]:.4g} at {variable} = {place}, "
        f"but must be {wanted}. Change it{advice}."
    )


def shown(expression: Any) -> str:
    return "<function>" if callable(expression) else repr(expression)
