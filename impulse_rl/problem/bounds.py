"""The ends of the state space, and what happens to a state that would pass them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from impulse_rl.config.schema import ModelSettings
from impulse_rl.errors import InputError

UP, DOWN = 1, -1
NAMES = {DOWN: "lower", UP: "upper"}  # as in the keys model.lower_bound, model.at_lower and model.lower_cost


class Stopped(NamedTuple):
    """States that have met the bounds."""

    x: Tensor  # (..., dim)
    cost: Tensor  # (...)
    alive: Tensor  # (...), 1, or 0 where the problem has ended


@dataclass(frozen=True)
class Bounds:
    lower: float = -math.inf
    upper: float = math.inf
    prices: tuple[float, float] = (0.0, 0.0)  # below and above: per unit cut off, or once on absorption
    absorbing: tuple[int, ...] = ()  # the sides at which the problem ends
    walls: tuple[int, ...] = ()  # the sides at which the state can stand on the bound, and not only come close

    def towards(self, side: int) -> float:
        return self.upper if side == UP else self.lower

    def price(self, side: int) -> float:
        return self.prices[side == UP]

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

    def livable(self, x: Tensor, margin: Any) -> Tensor:
        """The nearest states at which the problem goes on: on a reflecting wall, or `margin` from any other bound."""
        below, above = (margin * (side not in self.walls or side in self.absorbing) for side in (DOWN, UP))
        return x.clamp(self.lower + below, self.upper - above)

    def stop(self, x: Tensor) -> Stopped:
        """Cut off what would pass a reflecting bound, and end the problem on an absorbing one."""
        cost, alive = torch.zeros_like(x[..., 0]), torch.ones_like(x[..., 0])
        for side, bound in self.finite.items():
            past = side * (x - bound)
            if side in self.absorbing:
                ends = (past >= 0).any(-1)
                cost, alive = cost + self.price(side) * ends.to(x), alive.masked_fill(ends, 0)
            elif self.price(side):
                cost = cost + self.price(side) * past.clamp(min=0).sum(-1)
        return Stopped(x.clamp(self.lower, self.upper) if self.finite else x, cost, alive)

    def met(self, x: Tensor) -> dict[str, Tensor]:
        """By the name of each bound: how much it cuts off, or for one that absorbs, whether it does."""
        past = {side: (side * (x - bound)).amax(-1) for side, bound in self.finite.items()}
        return {
            NAMES[side]: (by >= 0).to(x) if side in self.absorbing else by.clamp(min=0) for side, by in past.items()
        }


def build_bounds(model: ModelSettings) -> Bounds:
    lower = -math.inf if model.lower_bound is None else model.lower_bound
    upper = math.inf if model.upper_bound is None else model.upper_bound
    if lower >= upper:
        raise InputError(f"model.lower_bound={lower:g} must be below model.upper_bound={upper:g}.")
    absorbing = tuple(side for side, rule in ((DOWN, model.at_lower), (UP, model.at_upper)) if rule == "absorb")
    return Bounds(lower, upper, (model.lower_cost, model.upper_cost), absorbing)
