"""The feasible set: jumps in whole lots, in the allowed directions, no larger than a cap, that land within bounds."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.problem.bounds import DOWN, UP, Bounds

SLACK = 1e-7  # of a lot or a unit: a shortfall this small is rounding


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """Its tensors have shape (dim,). Its methods take states and jumps on any device."""

    rise: Tensor  # the largest jump up, 0 if there is none
    fall: Tensor  # and down
    lots: Tensor  # 0 for jumps of any size
    units: Tensor  # the states are multiples of this, where it is not 0
    bounds: Bounds = field(default_factory=Bounds)

    @classmethod
    def free(cls, dim: int) -> "FeasibleSet":
        endless, nought = torch.full((dim,), math.inf, dtype=torch.float64), torch.zeros(dim, dtype=torch.float64)
        return cls(endless, endless, nought, nought)

    @classmethod
    def load(cls, state: dict[str, Any]) -> "FeasibleSet":
        return replace(cls(**state), bounds=Bounds(**state["bounds"]))

    @property
    def state(self) -> dict[str, Any]:
        return asdict(self)

    def to(self, device: torch.device) -> "FeasibleSet":
        if device not in self._copies:
            rise, fall, lots, units = (part.to(device) for part in (self.rise, self.fall, self.lots, self.units))
            self._copies[device] = FeasibleSet(rise, fall, lots, units, self.bounds)
        return self._copies[device]

    def nearest(self, x: Tensor, xi: Tensor) -> Tensor:
        """The feasible jump from x that is nearest to xi."""
        own = self.to(x.device)
        if self.bounds.finite:
            xi = xi.clamp((own.lower - x).clamp(max=0), (own.upper - x).clamp(min=0))
        xi = xi.clamp(-own.fall, own.rise)
        if self.lot:
            lots = (xi.abs() / own.lots).round().minimum((own.room(x, xi) / own.lots + SLACK).floor())
            xi = torch.where(own.lots > 0, xi.sign() * lots * own.lots, xi)
        return xi.masked_fill(xi.abs() < SLACK * own.units, 0) if self._has_fractions else xi

    def towards(self, x: Tensor, y: Tensor) -> Tensor:
        """The feasible jump that lands nearest to y, but is at least one lot if there is room for that."""
        xi = self.whole(y) - x
        return self.nearest(x, xi.sign() * xi.abs().maximum(self.to(x.device).lots) if self.lot else xi)

    def room(self, x: Tensor, side: Tensor) -> Tensor:
        """The longest jump from x that each coordinate can make: up where `side` is positive, and else down."""
        return torch.where(side > 0, self.rise.minimum(self.upper - x), self.fall.minimum(x - self.lower)).clamp(min=0)

    def whole(self, x: Tensor) -> Tensor:
        """The nearest multiples of the units."""
        if not self.unit:
            return x
        own = self.to(x.device)
        whole = (x / own.units).round_().mul_(own.units)
        for bound in own._inexact_bounds:
            whole = whole.where(~((whole - bound).abs() < own.units / 2), bound)
        return whole if self._all_have_units else whole.where(own.units > 0, x)

    def tidy(self, x: Tensor) -> Tensor:
        """Put back on a multiple of the unit what only rounding took off it."""
        if not self._has_fractions:
            return x
        whole = self.whole(x)
        return torch.where((x - whole).abs() < SLACK * self.to(x.device).units, whole, x)

    @cached_property
    def lower(self) -> Tensor:
        return torch.as_tensor(self.bounds.lower, dtype=torch.float64).to(self.rise).expand_as(self.rise)

    @cached_property
    def upper(self) -> Tensor:
        return torch.as_tensor(self.bounds.upper, dtype=torch.float64).to(self.rise).expand_as(self.rise)

    @cached_property
    def movable(self) -> Tensor:
        """False for a coordinate that is only observed."""
        return (self.rise > 0) | (self.fall > 0)

    @cached_property
    def one_way(self) -> Tensor:
        """1 for a coordinate that can only be raised, -1 for one that can only be lowered, and else 0."""
        return self.rise.sign() - self.fall.sign()

    # Plain numbers, each over all coordinates.

    @cached_property
    def sides(self) -> tuple[int, ...]:
        """The directions in which there are jumps."""
        return tuple(side for side, room in ((UP, self.rise), (DOWN, self.fall)) if room.any())

    @cached_property
    def unit(self) -> float:
        return float(self.units.max())

    @cached_property
    def lot(self) -> float:
        return float(self.lots.max())

    @cached_property
    def cap(self) -> float:
        """The largest jump."""
        caps = self.rise.maximum(self.fall)
        return float(((caps / self.lots + SLACK).floor() * self.lots).where(self.lots > 0, caps).max())

    @property
    def limited(self) -> bool:
        """Whether a jump may have to end between the points that it aims at."""
        return self.lot > 0 or self.cap < math.inf

    @cached_property
    def _has_fractions(self) -> bool:
        return bool(self.units.frac().any())

    @cached_property
    def _inexact_bounds(self) -> list[Tensor]:
        """Those that rounding to a unit would miss: 3 * 0.1 is not quite 0.3."""
        return [
            end
            for end in (self.lower, self.upper)
            if ((end / self.units).round() * self.units - end).nan_to_num().any()
        ]

    @cached_property
    def _all_have_units(self) -> bool:
        return bool(self.units.all())

    @cached_property
    def _copies(self) -> dict[torch.device, "FeasibleSet"]:
        return {self.rise.device: self}
