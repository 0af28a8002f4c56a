"""The jumps that are allowed: whole lots, no larger than a cap, that land within the bounds."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

SLACK = 1e-7  # of a lot or a unit: a shortfall this small is rounding


@dataclass(frozen=True)
class Allowed:
    lot: float = 0.0  # 0 for jumps of any size
    cap: float = math.inf
    unit: float = 0.0  # the states are multiples of this, if it is not 0
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def limited(self) -> bool:
        """Whether a jump may have to end between the points that it aims at."""
        return self.lot > 0 or self.cap < math.inf

    @property
    def largest(self) -> float:
        return self.lot * math.floor(self.cap / self.lot + SLACK) if self.lot and self.cap < math.inf else self.cap

    def whole(self, x: Tensor) -> Tensor:
        """The nearest multiples of the unit."""
        if not self.unit:
            return x
        x = (x / self.unit).round() * self.unit
        for bound in () if self.unit.is_integer() else (self.lower, self.upper):  # 3 * 0.1 is not quite 0.3
            x = x.masked_fill((x - bound).abs() < self.unit / 2, bound)
        return x

    def tidy(self, x: Tensor) -> Tensor:
        """Put back on a multiple of the unit what only rounding took off it."""
        if self.unit.is_integer():  # none, or one that floats hold exactly
            return x
        whole = self.whole(x)
        return torch.where((x - whole).abs() < SLACK * self.unit, whole, x)

    def towards(self, x: Tensor, y: Tensor) -> Tensor:
        """The allowed jump from x that lands nearest to y, or 0 if none fits in that direction."""
        xi = self.whole(y).clamp(self.lower, self.upper) - x
        if not self.limited:
            return xi
        size = xi.abs().clamp(max=self.largest)
        if self.lot:
            room = torch.where(xi > 0, self.upper - x, x - self.lower)
            size = self.lot * (size / self.lot).round().clamp(min=1).minimum((room / self.lot + SLACK).floor())
        return xi.sign() * size

    def one_towards(self, x: float, y: float) -> float:
        """`towards` for plain numbers, which a backtest steps through a hundred times as fast."""
        xi = min(max(round(y / self.unit) * self.unit if self.unit else y, self.lower), self.upper) - x
        size = min(abs(xi), self.largest)
        if self.lot and size:
            room = (self.upper - x if xi > 0 else x - self.lower) / self.lot + SLACK
            size = self.lot * math.floor(min(max(round(size / self.lot), 1), room))
        return math.copysign(size, xi)
