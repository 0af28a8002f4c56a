"""The ends of the state space, and what happens to a state that would pass them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

UP, DOWN = 1, -1
NAMES = {DOWN: "lower", UP: "upper"}  # as in the keys model.lower_bound, model.at_lower and model.lower_cost

Level = Any  # a float, or a tensor (dim,) where the coordinates differ


class Stopped(NamedTuple):
    """States that have met the bounds."""

    x: Tensor  # (..., dim)
    cost: Tensor  # (...)
    alive: Tensor  # (...), 1, or 0 where the problem has ended


@dataclass(frozen=True)
class Bounds:
    lower: Level = -math.inf
    upper: Level = math.inf
    prices: tuple[Level, Level] = (0.0, 0.0)  # below and above: per unit cut off, or once on absorption
    absorbing: tuple[int, ...] = ()  # the sides at which the problem ends
    walls: tuple[int, ...] = ()  # the sides at which the state can stand on the bound, and not only come close

    def towards(self, side: int) -> Level:
        return self.upper if side == UP else self.lower

    def price(self, side: int) -> Level:
        return self.prices[side == UP]

    @cached_property
    def finite(self) -> dict[int, Level]:
        """The bounds that there are, by their side."""
        ends = {DOWN: self.lower, UP: self.upper}
        return {side: end for side, end in ends.items() if isinstance(end, Tensor) or math.isfinite(end)}

    @property
    def span(self) -> Level:
        return self.upper - self.lower

    def contain(self, x: Tensor) -> Tensor:
        return ((x > _beside(x, self.lower)) & (x < _beside(x, self.upper))).all(-1)

    def clamp(self, x: Tensor, margin: Any = 0) -> Tensor:
        if not self.finite:
            return x
        return x.clamp(min=_beside(x, self.lower) + margin).clamp(max=_beside(x, self.upper) - margin)

    def livable(self, x: Tensor, margin: Any) -> Tensor:
        """The nearest states at which the problem goes on: on a reflecting wall, or `margin` from any other bound."""
        below, above = (margin * (side not in self.walls or side in self.absorbing) for side in (DOWN, UP))
        return x.clamp(min=self.lower + below).clamp(max=self.upper - above)

    def stop(self, x: Tensor) -> Stopped:
        """Cut off what would pass a reflecting bound, and end the problem on an absorbing one."""
        cost, alive = torch.zeros_like(x[..., 0]), torch.ones_like(x[..., 0])
        for side, bound in self.finite.items():
            past = side * (x - _beside(x, bound))
            if side in self.absorbing:
                ends = (past >= 0).any(-1)
                cost, alive = cost + self.price(side) * ends.to(x), alive.masked_fill(ends, 0)
            else:
                cost = cost + (_beside(x, self.price(side)) * past.clamp(min=0)).sum(-1)
        return Stopped(self.clamp(x), cost, alive)

    def cut_off(self, x: Tensor, side: int) -> Tensor:
        """How far the states lie past a bound, in the coordinate that goes furthest. Negative within it."""
        return (side * (x - _beside(x, self.towards(side)))).amax(-1)


def _beside(x: Tensor, level: Level) -> Level:
    return level.to(x) if isinstance(level, Tensor) else level


def one_if_equal(levels: Tensor) -> Level:
    return float(levels[0]) if (levels == levels[0]).all() else levels
