"""The costs of a problem, and the rules by which they are charged."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import ModelSettings
from impulse_rl.errors import InputError
from impulse_rl.numerics import TINY, Function
from impulse_rl.problem.allowed import Allowed
from impulse_rl.problem.bounds import DOWN, NAMES, UP, Bounds, Stopped, build_bounds
from impulse_rl.problem.expressions import check_values, compile_expression, shown
from impulse_rl.problem.limits import Limits, build_limits

JumpCost = Callable[[Tensor, Tensor], Tensor]  # of jumps (..., dim) from states that broadcast against them: (...)

NO_COST_DIGITS = 25  # a fixed cost that is 0 to this many decimals is a power of TINY, and not a fee
VANISHING = 1e-9  # of the levy: a discount that changes no digit shown, but keeps a policy's equations solvable
ANY_JUMP = Limits.none(1)


@dataclass(frozen=True)
class Costs:
    """With model.r=0, the value solves the same equations as ever with f - g in the place of f.

    The average cost g is one more unknown, and the level of the value is free. So a solver takes g to be `levy`
    times the value at one state. That fixes both, with no equation added.
    """

    f: Function  # (..., dim) -> (...)
    l: JumpCost  # infinite for a jump in a forbidden direction
    r: float
    home: Tensor  # (dim,), an ordinary state, at which the fixed cost is read
    sides: tuple[int, ...] = (UP, DOWN)  # the directions in which jumps are allowed
    bounds: Bounds = Bounds()
    allowed: Allowed = Allowed()  # on the line
    limits: Limits = ANY_JUMP  # the same by coordinate
    levy: float = 0.0  # positive if the long-run average is asked for
    closing: bool = False  # a period's f is charged on the state after the move
    l_uses_state: bool = False
    overhead: Function | None = None  # the cost, from each state, that comes before any jump can arrive

    @property
    def dim(self) -> int:
        return len(self.home)

    @property
    def fade(self) -> float:
        """One over the longest time that matters. It is r, if there is a discount."""
        return self.r + self.levy

    @cached_property
    def fixed_costs(self) -> Tensor:
        """The cost of a vanishing jump along each axis, in each allowed direction."""
        axes = torch.eye(self.dim, dtype=torch.float64)
        up, down = (axes[(room > 0).expand(self.dim)] for room in (self.limits.rise, self.limits.fall))
        return self.l(TINY * torch.cat([up, -down]), self.home)

    @cached_property
    def fixed_cost(self) -> float:
        """The least of them. It is the problem's own unit of money."""
        return float(self.fixed_costs.min())

    @cached_property
    def has_own_fees(self) -> bool:
        """Whether moving all coordinates a little costs more than moving any one."""
        ways = torch.where(self.limits.rise > 0, 1, -self.limits.fall.sign())
        return bool(self.l(TINY * ways, self.home) > self.fixed_costs.max())

    def averaged(self, levy: float) -> "Costs":
        return replace(self, r=VANISHING * levy, levy=levy)

    def close_period(self, decided: Tensor, moved: Tensor, period: float | Tensor) -> Stopped:
        """Steps 3 and 4 of a period, in which the state went from `decided` to `moved`. The cost includes f."""
        x, cost, alive = self.bounds.stop(self.allowed.tidy(moved))
        return Stopped(x, cost + self.f(x if self.closing else decided) * period, alive)

    def with_overhead(self, value: Function) -> Function:
        """A solver's value, with what comes before any jump can arrive."""
        overhead = self.overhead
        return value if overhead is None else lambda x: value(x) + overhead(x)

    def of_going(self, x: Tensor, y: Tensor) -> Tensor:
        """About what it costs to get from x to y, in several jumps if the cap calls for that."""
        pieces = ((y - x).abs().amax(-1) / self.allowed.largest).clamp(min=1)
        return pieces * self.l((y - x) / pieces[..., None], x)


def build_costs(model: ModelSettings, closing: bool = False) -> Costs:
    for name in ("x", "xi"):
        if name in model.params:
            raise InputError(f"model.params.{name}: {name} is the formulas' variable; choose another name.")
    running = compile_expression("f", model.f, model.dim, model.params).function
    l, l_uses_state = jump_cost(model.l, model.dim, model.params)
    bounds, limits = build_bounds(model), build_limits(model)
    ones = torch.ones(model.dim, dtype=torch.float64)
    on_line = Allowed(float(limits.lot[0]), float(limits.rise.maximum(limits.fall)[0]), 0.0, bounds.lower, bounds.upper)
    costs = Costs(
        f=lambda x: running(x)[..., 0],
        l=only_towards(limits.one_way, l),
        r=model.r,
        home=bounds.clamp(ones, ones.clamp(max=bounds.span / 2)),
        sides=tuple(side for side, room in ((UP, limits.rise), (DOWN, limits.fall)) if room.any()),
        bounds=bounds,
        allowed=on_line if model.dim == 1 else Allowed(),
        limits=limits,
        closing=closing,
        l_uses_state=l_uses_state,
    )
    _check_fixed_cost(model, costs)
    return costs if model.r else costs.averaged(1.0)  # the search for scales sets the levy


def jump_cost(expression: Any, dim: int, params: Mapping[str, Any]) -> tuple[JumpCost, bool]:
    """l as written, and whether it uses the state."""
    function, uses_state = compile_expression("l", expression, dim, params)
    return lambda xi, x: function(xi, x)[..., 0], uses_state


def only_towards(one_way: Tensor, l: JumpCost) -> JumpCost:
    """l, made infinite for a jump against the sign of `one_way` in any coordinate."""
    if not one_way.any():
        return l
    return lambda xi, x: l(xi, x).masked_fill((one_way.to(xi) * xi).amin(-1) < 0, math.inf)


def on_last(l: JumpCost) -> JumpCost:
    """l for the state of a pipeline, whose first coordinate is the stock and whose last is the one that jumps."""
    return lambda xi, x: l(xi[..., -1:], x[..., :1])


def _check_fixed_cost(model: ModelSettings, costs: Costs) -> None:
    if not (costs.fixed_costs.isfinite().all() and round(costs.fixed_cost, NO_COST_DIGITS) > 0):
        place = f" at x = {float(costs.home[0]):.4g}" if costs.l_uses_state else ""
        raise InputError(
            f"model.l={shown(model.l)} has no fixed cost{place}: a vanishing jump costs "
            f"{round(costs.fixed_cost, NO_COST_DIGITS):.3g}. Add a positive constant, as in 2 + 0.5 * abs(xi)."
        )


def check_costs(model: ModelSettings, costs: Costs, x: Tensor) -> None:
    """Check f at the states `x`, and l for the allowed jumps to and from the first and the last of them."""
    first, last = x[0].expand_as(x), x[-1].expand_as(x)
    starts = torch.cat([first, x, last])
    jumps = costs.limits.nearest(starts, torch.cat([x, first, x]) - starts)
    check_values("f", model.f, costs.f(x), x)
    if (made := jumps.any(-1)).any():
        check_values("l", model.l, costs.l(jumps[made], starts[made]), jumps[made])
    _check_fixed_cost(model, costs)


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
    for side, bound in build_bounds(model).finite.items():
        if (side * (ends - bound) > 0).any():
            name = f"{NAMES[side]}_bound"
            given = f"{bound:g}" if isinstance(bound, float) else getattr(model, name)
            raise InputError(f"{setting} reaches past model.{name}={given}: narrow it, or set it to auto.")
    return ends.expand(2, model.dim).clone()
