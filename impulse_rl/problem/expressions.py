"""The four functions of a model, each given as a number, a formula, a list of those, or a Python function."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.numerics import Function
from impulse_rl.problem.callables import UserFunction
from impulse_rl.problem.formula import compile_formula


def compile_expression(name: str, expression: Any, dim: int, params: Mapping[str, Any]) -> Function:
    """`model.<name>` as a function of `(..., dim)`. A cost gives `(..., 1)`, and a coefficient up to `(..., dim)`."""
    key, width = f"model.{name}", 1 if name in ("f", "l") else dim
    if callable(expression):
        return UserFunction(key, expression, width)
    text = f"[{', '.join(map(str, expression))}]" if isinstance(expression, list) else str(expression)
    function = compile_formula(key, text, _variable(name), dim, params)
    if function(torch.ones(1, dim, dtype=torch.float64)).shape[-1] > width:
        raise InputError(f"{key}={text!r} gives a vector, not one cost: wrap it in sum(...) or norm(...).")
    return function


def check_values(name: str, expression: Any, function: Function, points: Tensor, positive: bool = False) -> None:
    """Refuse a function that is not finite at the `points`, or not positive if it must be."""
    values = function(points).reshape(len(points), -1)
    bad = ~values.isfinite() | ((values <= 0) & positive)
    if not bad.any():
        return
    if isinstance(expression, float):
        raise InputError(f"model.{name}={expression:g}: expected a positive number.")
    row, column = bad.nonzero()[0].tolist()
    place = ", ".join(f"{coordinate:.4g}" for coordinate in points[row, :4].tolist())
    wanted = "finite and positive" if positive else "finite"
    advice = "Change it" if name == "l" else "Change it, or set model.x_range or model.lower_bound"
    raise InputError(
        f"model.{name}={shown(expression)} is {values[row, column]:.4g} at {_variable(name)} = {place}, "
        f"but must be {wanted}. {advice}."
    )


def shown(expression: Any) -> str:
    return "<function>" if callable(expression) else repr(expression)


def _variable(name: str) -> str:
    return "xi" if name == "l" else "x"
