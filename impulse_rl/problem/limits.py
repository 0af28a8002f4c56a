"""The jumps that are allowed in several dimensions, coordinate by coordinate."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import ModelSettings
from impulse_rl.errors import InputError
from impulse_rl.problem.allowed import SLACK


@dataclass(frozen=True)
class Limits:
    """Each has shape (dim,)."""

    rise: Tensor  # the largest jump up, 0 if there is none
    fall: Tensor  # and down
    lower: Tensor
    upper: Tensor
    lot: Tensor  # 0 for jumps of any size
    unit: Tensor  # the states are multiples of this, where it is not 0

    @classmethod
    def none(cls, dim: int) -> "Limits":
        endless, nought = torch.full((dim,), math.inf, dtype=torch.float64), torch.zeros(dim, dtype=torch.float64)
        return cls(endless, endless, -endless, endless, nought, nought)

    @property
    def state(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def to(self, device: torch.device) -> "Limits":
        return Limits(**{name: part.to(device) for name, part in self.state.items()})

    @cached_property
    def movable(self) -> Tensor:
        """False for a coordinate that is only observed."""
        return (self.rise > 0) | (self.fall > 0)

    @cached_property
    def one_way(self) -> Tensor:
        """1 for a coordinate that can only be raised, -1 for one that can only be lowered, and else 0."""
        return self.rise.sign() - self.fall.sign()

    @cached_property
    def is_one_way(self) -> bool:
        """Whether no coordinate has a choice of direction."""
        return not ((self.rise > 0) & (self.fall > 0)).any()

    def within(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper) if self._has_bounds else x

    def whole(self, x: Tensor) -> Tensor:
        """The nearest multiples of the units."""
        if not self._has_units:
            return x
        whole = (x / self.unit).round_().mul_(self.unit)
        return whole if self.unit.all() else whole.where(self.unit > 0, x)

    def one_way_only(self, xi: Tensor) -> Tensor:
        """The jumps, without their parts in forbidden directions."""
        return xi.clamp(*self._uncapped)

    def room(self, x: Tensor, side: Tensor) -> Tensor:
        """The longest jump from x that each coordinate can make: up where `side` is positive, and else down."""
        return torch.where(side > 0, self.rise.minimum(self.upper - x), self.fall.minimum(x - self.lower)).clamp(min=0)

    def nearest(self, x: Tensor, xi: Tensor) -> Tensor:
        """The allowed jump from x that is nearest to xi."""
        if self._has_bounds:
            xi = xi.clamp((self.lower - x).clamp(max=0), (self.upper - x).clamp(min=0))
        xi = xi.clamp(-self.fall, self.rise)
        if self._has_lots:
            lots = (xi.abs() / self.lot).round().minimum((self.room(x, xi) / self.lot + SLACK).floor())
            xi = torch.where(self.lot > 0, xi.sign() * lots * self.lot, xi)
        return xi.masked_fill(xi.abs() < SLACK * self.unit, 0) if self._has_fractions else xi

    # These spare a policy, which is asked millions of times, the steps that would change nothing.

    @cached_property
    def _uncapped(self) -> tuple[Tensor, Tensor]:
        return -self.fall.masked_fill(self.fall > 0, math.inf), self.rise.masked_fill(self.rise > 0, math.inf)

    @cached_property
    def _has_units(self) -> bool:
        return bool(self.unit.any())

    @cached_property
    def _has_fractions(self) -> bool:
        return bool(self.unit.frac().any())

    @cached_property
    def _has_bounds(self) -> bool:
        return bool((self.lower.isfinite() | self.upper.isfinite()).any())

    @cached_property
    def _has_lots(self) -> bool:
        return bool(self.lot.any())


def by_coordinate(model: ModelSettings, key: str, blank: float) -> Tensor:
    """A setting that is one number for all coordinates or a list, with `blank` in the place of null."""
    values = [blank if value is None else value for value in _listed(model, key)]
    return torch.tensor(values, dtype=torch.float64)


def build_limits(model: ModelSettings) -> Limits:
    """The units are found later, from the moves."""
    ways = _listed(model, "directions")
    lot, cap = by_coordinate(model, "lot", 0), by_coordinate(model, "max_jump", math.inf)
    if set(ways) == {"none"}:
        raise InputError(f"model.directions={model.directions} leaves nothing to decide. Let one coordinate jump.")
    if (lot > cap).any():
        k = int((lot > cap).int().argmax())
        raise InputError(f"model.lot={lot[k]:g} is above model.max_jump={cap[k]:g}, so no jump is allowed.")
    rise, fall = (cap.where(torch.tensor([way in (side, "both") for way in ways]), 0) for side in ("up", "down"))
    lower, upper = by_coordinate(model, "lower_bound", -math.inf), by_coordinate(model, "upper_bound", math.inf)
    return Limits(rise, fall, lower, upper, lot, torch.zeros_like(lot))


def _listed(model: ModelSettings, key: str) -> list[Any]:
    given = getattr(model, key)
    if isinstance(given, list) and len(given) != model.dim:
        raise InputError(f"model.{key}={given}: give one for all, or one for each of the {model.dim} coordinates.")
    return given if isinstance(given, list) else [given] * model.dim
