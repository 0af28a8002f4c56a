"""The control problem: minimise E[∫ exp(-rt) f(X) dt + Σ exp(-rτ) l(ξ)] over intervention times τ and jumps ξ.

It comes in two parts. `Costs` is what every solver may see. `Coefficients` is what the learner may not.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import ModelSettings
from impulse_rl.errors import InputError
from impulse_rl.problem.callables import UserFunction
from impulse_rl.problem.formula import Function, compile_formula

TINY = 1e-300  # a jump just off zero, on the side of its sign


@dataclass(frozen=True)
class Costs:
    f: Function  # (..., dim) -> (...)
    l: Function  # (..., dim) -> (...), infinite for a jump in a forbidden direction
    r: float
    dim: int = 1
    sides: tuple[int, ...] = (1, -1)  # the signs of the jumps that are allowed
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def fixed_costs(self) -> Tensor:
        """The cost of a vanishing jump along each axis, in each allowed direction."""
        axes = torch.eye(self.dim, dtype=torch.float64)
        return self.l(torch.cat([side * TINY * axes for side in self.sides]))


@dataclass(frozen=True)
class Coefficients:
    """dX = drift(X) dt + sigma(X) (mixing dW), coordinate by coordinate."""

    drift: Function  # (..., dim) -> (..., dim)
    sigma: Function  # (..., dim) -> (..., dim)
    mixing: Tensor | None = None  # a square root of the correlation matrix, None for the identity


def build_costs(model: ModelSettings) -> Costs:
    for name in {"x", "xi"} & set(model.params):
        raise InputError(f"model.params.{name}: {name} is the formulas' variable; choose another name.")
    f = _function("f", model.f, model.dim, model.params)
    l = jump_cost(model.l, model.dim, model.params)
    sides = {"both": (1, -1), "up": (1,), "down": (-1,)}[model.directions]

    def allowed_l(xi: Tensor) -> Tensor:
        return l(xi).masked_fill(sides[0] * xi[..., 0] < 0, math.inf)

    lower = -math.inf if model.lower_bound is None else model.lower_bound
    upper = math.inf if model.upper_bound is None else model.upper_bound
    if lower >= upper:
        raise InputError(f"model.lower_bound={lower:g} must be below model.upper_bound={upper:g}.")
    costs = Costs(
        lambda x: f(x)[..., 0], l if len(sides) == 2 else allowed_l, model.r, model.dim, sides, (lower, upper)
    )
    fixed = costs.fixed_costs()
    if not ((fixed > 1e-25) & fixed.isfinite()).all():
        raise InputError(
            f"model.l={_shown(model.l)} has no fixed cost: a vanishing jump costs {round(float(fixed.min()), 25):.3g}. "
            "Add a positive constant, as in 2 + 0.5 * abs(xi)."
        )
    return costs


def jump_cost(expression: Any, dim: int, params: Mapping[str, Any]) -> Function:
    """l as written, for jumps in any direction."""
    l = _function("l", expression, dim, params)
    return lambda xi: l(xi)[..., 0]


def build_coefficients(model: ModelSettings) -> Coefficients:
    for name in ("drift", "sigma"):
        if getattr(model, name) is None:
            raise InputError(f"model.{name} is missing: give a number or a formula in x, or give data.path.")
    drift, sigma = (_function(name, getattr(model, name), model.dim, model.params) for name in ("drift", "sigma"))
    return Coefficients(lambda x: drift(x).expand_as(x), lambda x: sigma(x).expand_as(x), _mixing(model))


def given_range(model: ModelSettings) -> Tensor | None:
    """`model.x_range` with shape (2, dim), or None for auto."""
    if model.x_range == "auto":
        return None
    ends = torch.tensor(model.x_range, dtype=torch.float64).reshape(-1, 2).T
    shown = f"model.x_range={ends.T.squeeze(0).tolist()}"
    if ends.shape[1] not in (1, model.dim):
        raise InputError(f"{shown}: give one [low, high], or one for each of the {model.dim} coordinates.")
    if (ends[0] >= ends[1]).any():
        raise InputError(f"{shown} is reversed or empty: write [low, high] with low below high.")
    for name, outside in (("lower_bound", torch.lt), ("upper_bound", torch.gt)):
        bound = getattr(model, name)
        if bound is not None and outside(ends, bound).any():
            raise InputError(f"{shown} reaches past model.{name}={bound:g}: narrow it, or set it to auto.")
    return ends.expand(2, model.dim).clone()


def check_values(model: ModelSettings, costs: Costs, coefficients: Coefficients | None, x: Tensor) -> None:
    """Refuse functions that are not finite, or not positive where they must be, at the states `x`."""
    jumps = torch.cat([x - x[0], x[0] - x, x - x[-1]])
    jumps = jumps[(jumps != 0).any(-1) & ((len(costs.sides) == 2) | (costs.sides[0] * jumps[:, 0] > 0))]
    checks = [("f", costs.f, x, False), ("l", costs.l, jumps, True)]
    if coefficients:
        checks += [("drift", coefficients.drift, x, False), ("sigma", coefficients.sigma, x, True)]
    for name, function, points, positive in checks:
        values = function(points).reshape(len(points), -1)
        bad = ~values.isfinite() | ((values <= 0) & positive)
        if bad.any():
            row, column = bad.nonzero()[0].tolist()
            if isinstance(getattr(model, name), float):
                raise InputError(f"model.{name}={getattr(model, name):g}: expected a positive number.")
            place = ", ".join(f"{v:.4g}" for v in points[row, :4].tolist())
            advice = "Change it" if name == "l" else "Change it, or set model.x_range or model.lower_bound"
            raise InputError(
                f"model.{name}={_shown(getattr(model, name))} is {values[row, column]:.4g} at "
                f"{'xi' if name == 'l' else 'x'} = {place}, but must be finite{' and positive' * positive}. "
                f"{advice}."
            )


def _shown(expression: Any) -> str:
    return "<function>" if callable(expression) else repr(expression)


def _function(name: str, expression: Any, dim: int, params: Mapping[str, Any]) -> Function:
    key, variable, width = f"model.{name}", "xi" if name == "l" else "x", 1 if name in ("f", "l") else dim
    if callable(expression):
        return UserFunction(key, expression, width)
    text = f"[{', '.join(map(str, expression))}]" if isinstance(expression, list) else str(expression)
    function = compile_formula(key, text, variable, dim, params)
    if function(torch.ones(1, dim, dtype=torch.float64)).shape[-1] > width:
        raise InputError(f"{key}={text!r} gives a vector, not one cost: wrap it in sum(...) or norm(...).")
    return function


def _mixing(model: ModelSettings) -> Tensor | None:
    given, dim = model.correlation, model.dim
    if given == 0:
        return None
    shown = f"model.correlation={given}"
    if isinstance(given, list):
        if len(given) != dim or any(len(row) != dim for row in given):
            raise InputError(f"{shown}: give one number, or a {dim} by {dim} matrix for model.dim={dim}.")
        matrix = torch.tensor(given, dtype=torch.float64)
    else:
        matrix = torch.full((dim, dim), given, dtype=torch.float64).fill_diagonal_(1)
    root, failed = torch.linalg.cholesky_ex(matrix)
    if failed or not torch.allclose(matrix, matrix.T) or (matrix.diag() != 1).any():
        raise InputError(
            f"{shown} is not a correlation: give a number between {-1 / max(dim - 1, 1):.3g} and 1, "
            "or a symmetric, positive definite matrix with ones on its diagonal."
        )
    return root
