"""The costs, the jumps that are allowed, and the bounds of the state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import ModelSettings
from impulse_rl.errors import InputError
from impulse_rl.numerics import TINY, Function
from impulse_rl.problem.expressions import check_values, compile_expression, shown

UP, DOWN = 1, -1
NO_COST_DIGITS = 25  # a fixed cost that is 0 to this many decimals is a power of TINY, and not a fee


@dataclass(frozen=True)
class Bounds:
    lower: float = -math.inf
    upper: float = math.inf

    def towards(self, side: int) -> float:
        return self.upper if side == UP else self.lower

    @property
    def finite(self) -> dict[int, float]:
        """The bounds that there are, by their side."""
        return {side: self.towards(side) for side in (DOWN, UP) if math.isfinite(self.towards(side))}

    @property
    def span(self) -> float:
        return self.upper - self.lower

    def contain(self, x: Tensor) -> Tensor:
        return ((x > self.lower) & (x < self.upper)).all(-1)

    def clamp(self, x: Tensor, margin: Any) -> Tensor:
        return x.clamp(self.lower + margin, self.upper - margin)


@dataclass(frozen=True)
class Costs:
    f: Function  # (..., dim) -> (...)
    l: Function  # (..., dim) -> (...), infinite for a jump in a forbidden direction
    r: float
    dim: int = 1
    sides: tuple[int, ...] = (UP, DOWN)  # the directions in which jumps are allowed
    bounds: Bounds = Bounds()

    @cached_property
    def fixed_costs(self) -> Tensor:
        """The cost of a vanishing jump along each axis, in each allowed direction."""
        axes = torch.eye(self.dim, dtype=torch.float64)
        return self.l(torch.cat([side * TINY * axes for side in self.sides]))

    @property
    def fixed_cost(self) -> float:
        """The least of them. It is the problem's own unit of money."""
        return float(self.fixed_costs.min())


def build_costs(model: ModelSettings) -> Costs:
    for name in {"x", "xi"} & set(model.params):
        raise InputError(f"model.params.{name}: {name} is the formulas' variable; choose another name.")
    f = cost_function("f", model.f, model.dim, model.params)
    l = cost_function("l", model.l, model.dim, model.params)
    sides = {"both": (UP, DOWN), "up": (UP,), "down": (DOWN,)}[model.directions]

    def one_way_l(xi: Tensor) -> Tensor:
        return l(xi).masked_fill(sides[0] * xi[..., 0] < 0, math.inf)

    costs = Costs(f, l if model.directions == "both" else one_way_l, model.r, model.dim, sides, _bounds(model))
    if not (costs.fixed_costs.isfinite().all() and round(costs.fixed_cost, NO_COST_DIGITS) > 0):
        raise InputError(
            f"model.l={shown(model.l)} has no fixed cost: a vanishing jump costs "
            f"{round(costs.fixed_cost, NO_COST_DIGITS):.3g}. Add a positive constant, as in 2 + 0.5 * abs(xi)."
        )
    return costs


def cost_function(name: str, expression: Any, dim: int, params: Mapping[str, Any]) -> Function:
    """f or l as written."""
    function = compile_expression(name, expression, dim, params)
    return lambda x: function(x)[..., 0]


def check_costs(model: ModelSettings, costs: Costs, x: Tensor) -> None:
    """Check f at the states `x`, and l for the allowed jumps to and from the first and the last of them."""
    jumps = torch.cat([x - x[0], x[0] - x, x - x[-1]])
    allowed = torch.isin(jumps[:, 0].sign(), jumps.new_tensor(costs.sides))
    check_values("f", model.f, costs.f, x)
    check_values("l", model.l, costs.l, jumps[allowed], positive=True)


def given_range(model: ModelSettings) -> Tensor | None:
    """`model.x_range` with shape (2, dim), or None for auto."""
    if model.x_range == "auto":
        return None
    ends = torch.tensor(model.x_range, dtype=torch.float64).reshape(-1, 2).T
    setting = f"model.x_range={ends.T.squeeze(0).tolist()}"
    if ends.shape[1] not in (1, model.dim):
        raise InputError(f"{setting}: give one [low, high], or one for each of the {model.dim} coordinates.")
    if (ends[0] >= ends[1]).any():
        raise InputError(f"{setting} is reversed or empty: write [low, high] with low below high.")
    for name, outside in (("lower_bound", torch.lt), ("upper_bound", torch.gt)):
        bound = getattr(model, name)
        if bound is not None and outside(ends, bound).any():
            raise InputError(f"{setting} reaches past model.{name}={bound:g}: narrow it, or set it to auto.")
    return ends.expand(2, model.dim).clone()


def _bounds(model: ModelSettings) -> Bounds:
    lower = -math.inf if model.lower_bound is None else model.lower_bound
    upper = math.inf if model.upper_bound is None else model.upper_bound
    if lower >= upper:
        raise InputError(f"model.lower_bound={lower:g} must be below model.upper_bound={upper:g}.")
    return Bounds(lower, upper)
