"""The feasible set: jumps in whole lots, in the allowed directions, no larger than a cap, that land within bounds.

The user may add any condition of their own. Waiting is always feasible.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.numerics.distinct import distinct
from impulse_rl.numerics.random import Random
from impulse_rl.problem.allowed import Condition, resized
from impulse_rl.problem.bounds import DOWN, UP, Bounds
from impulse_rl.problem.clock import Time

SLACK = 1e-7  # of a lot or a unit: a shortfall this small is rounding
BLOCK = 2**12  # numbers in the jumps that are resized at a time, so that they stay in cache


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """Its tensors have shape (dim,), or (n, 1) in a `Batch`. Its methods take states and jumps on any device."""

    rise: Tensor  # the largest jump up, 0 if there is none
    fall: Tensor  # and down
    lots: Tensor  # 0 for jumps of any size
    units: Tensor  # the states are multiples of this, where it is not 0
    bounds: Bounds = field(default_factory=Bounds)
    condition: Condition | None = None

    @classmethod
    def free(cls, dim: int) -> "FeasibleSet":
        endless, nought = torch.full((dim,), math.inf, dtype=torch.float64), torch.zeros(dim, dtype=torch.float64)
        return cls(endless, endless, nought, nought)

    @classmethod
    def load(cls, state: dict[str, Any]) -> "FeasibleSet":
        condition = Condition(**state["condition"]) if state.get("condition") else None
        return replace(cls(**state), bounds=Bounds(**state["bounds"]), condition=condition)

    @property
    def state(self) -> dict[str, Any]:
        return asdict(self)

    def to(self, device: torch.device) -> "FeasibleSet":
        if device not in self._copies:
            rise, fall, lots, units = (part.to(device) for part in (self.rise, self.fall, self.lots, self.units))
            self._copies[device] = replace(self, rise=rise, fall=fall, lots=lots, units=units)
        return self._copies[device]

    def at(self, t: Time) -> "FeasibleSet":
        if self.condition is None or not self.condition.uses("t"):
            return self
        return replace(self, condition=replace(self.condition, t=t))

    def nearest(self, x: Tensor, xi: Tensor) -> Tensor:
        """The feasible jump from x that is nearest to xi. One that fails the condition is resized, or else cut down."""
        xi = self.rounded(x, xi)
        if self.condition is None:
            return xi
        if is_batch := self.rise.ndim > 1:  # whose rows cannot be picked out
            xi = resized(self.condition, x, xi, self.grains, self.rounded, True) if self.condition.uses("xi") else xi
        if is_batch or not self.condition.uses("xi"):  # as on the days when the supplier does not deliver
            return xi * self.permits(x, xi)[..., None]
        x, jumps = (part.reshape(-1, len(self.rise)).clone() for part in torch.broadcast_tensors(x, xi))
        if len(rows := (~self.permits(x, jumps)).nonzero()[:, 0]):
            depends = self.condition.uses_state or bool(self.bounds.finite)
            pairs, back = distinct(torch.cat([x[rows] * depends, jumps[rows]], 1))
            blocks = pairs.split(max(1, BLOCK // len(self.rise)))
            jumps[rows] = torch.cat([self._resized(self.condition, *block.chunk(2, 1)) for block in blocks])[back]
        return jumps.view(xi.shape)

    def _resized(self, condition: Condition, x: Tensor, xi: Tensor) -> Tensor:
        grains = self.to(x.device).grains
        if condition.is_by_coordinate:
            xi = resized(condition, x, xi, grains, self.rounded, False)
        xi = xi.where(self.permits(x, xi)[:, None], resized(condition, x, xi, grains, self.rounded, True))
        if self.permits(x, xi).all():
            return xi
        # Leave out the smallest parts, one by one. What is left at the end is waiting.
        ranks = xi.abs().argsort(stable=True).argsort()
        fewer = xi[:, None] * (ranks[:, None] >= torch.arange(xi.shape[1] + 1, device=x.device)[:, None])
        return fewer[torch.arange(len(x)), self.permits(x[:, None], fewer).int().argmax(1)]

    def permits(self, x: Tensor, xi: Tensor) -> Tensor:
        """Whether the condition lets these jumps `(..., dim)` be made."""
        if self.condition is None:
            return torch.ones_like(xi[..., 0], dtype=torch.bool)
        return self.condition.entries(x, xi).all(-1) | ~xi.any(-1)

    def rounded(self, x: Tensor, xi: Tensor) -> Tensor:
        """The nearest jump that is feasible but for the condition."""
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

    def some_jumps(self, x: Tensor, lengths: Tensor, random: Random) -> Tensor:
        """Random ones from the states `(n, dim)`, of about these lengths, that move some or all of the coordinates."""
        xi = lengths * random.normal(*x.shape) * (random.uniform(*x.shape) < 2 * random.uniform(len(x), 1))
        return self.nearest(x, self.whole(xi.where(self.one_way == 0, self.one_way * xi.abs())))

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
    def grains(self) -> Tensor:
        """Every jump is a multiple of these, where they are not 0."""
        return self.lots.where(self.lots > 0, self.units).where(self.movable, 0)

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
        return self.lot > 0 or self.cap < math.inf or self.condition is not None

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
