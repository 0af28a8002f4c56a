"""The problem's own units of state and time, and the range on which results are reported."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from impulse_rl.numerics.interpolation import evenly
from impulse_rl.numerics.random import Random
from impulse_rl.problem.allowed import Allowed
from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.costs import Costs
from impulse_rl.problem.limits import Limits

BOUND_MARGIN = 1e-5  # of the range: a formula need not hold on the bound itself
RANGE_MARGIN = 1 / 50  # of an automatic range, kept between it and such a bound
FIRST_RANGE = 2.0  # the half-width of an automatic range, in widths of the first estimate
FEWEST_UNITS = 2  # in a width


@dataclass(frozen=True)
class Range(ABC):
    ends: Tensor  # (2, dim)
    bounds: Bounds
    allowed: Allowed
    limits: Limits
    visited: Tensor | None = None  # (n, dim), from which the coordinates that are only observed are drawn

    @property
    def middle(self) -> Tensor:
        return self.ends.mean(0)

    @property
    def half_width(self) -> Tensor:
        return (self.ends[1] - self.ends[0]) / 2

    @cached_property
    def states(self) -> Tensor:
        """Those that results are reported on, and errors measured at."""
        return self._report_states()

    @abstractmethod
    def at(self, levels: Tensor, random: Random) -> Tensor:
        """Turn levels `(n,)` that are uniform on [0, 1] into states that are spread over the range."""

    @abstractmethod
    def mean(self, values: Tensor) -> float:
        """The mean over the range, of values at `states`."""

    @abstractmethod
    def _report_states(self) -> Tensor: ...


class Segment(Range):
    """The range in one dimension, with an even grid on it."""

    STATES = 601

    def at(self, levels: Tensor, random: Random) -> Tensor:
        low, high = self.ends.to(levels)
        x = low * (1 - levels[:, None]) + high * levels[:, None]
        return self.bounds.livable(self.allowed.whole(x), self.allowed.unit or BOUND_MARGIN * float(self.half_width))

    def mean(self, values: Tensor) -> float:
        x = self.states[:, 0]
        return float(torch.trapezoid(values, x) / (x[-1] - x[0])) if len(x) > 1 else float(values)

    def _report_states(self) -> Tensor:
        return self.at(evenly(0, 1, self.STATES), Random(0)).unique_consecutive()[:, None]


class Ellipsoid(Range):
    """The range in several dimensions, with states at uniform radii: a uniform box would leave its centre empty."""

    STATES = 1000

    def at(self, levels: Tensor, random: Random) -> Tensor:
        directions = random.directions(len(levels), len(self.middle))
        limits = self.limits.to(levels.device)
        x = self.middle.to(levels) + self.half_width.to(levels) * levels[:, None] * directions
        x = self.bounds.clamp(limits.whole(x), 0)
        if self.visited is None:
            return x
        return x.where(limits.movable, self.visited.to(x)[random.integers(len(self.visited), len(x))])

    def mean(self, values: Tensor) -> float:
        return float(values.mean())

    def _report_states(self) -> Tensor:
        random = Random(0, "report")
        return self.at(random.stratified(self.STATES), random)


def range_between(ends: Tensor, costs: Costs, visited: Tensor | None = None) -> Range:
    return (Segment if ends.shape[1] == 1 else Ellipsoid)(ends, costs.bounds, costs.allowed, costs.limits, visited)


def round_range(middle: Tensor, half_width: Tensor, costs: Costs) -> Range:
    """A range with ends of two digits. It stops short of a bound on which the state cannot stay."""
    digits, unit = (1 - (2 * half_width).log10().floor()).int().tolist(), costs.allowed.unit
    ends = [list(map(round, end.tolist(), digits)) for end in (middle - half_width, middle + half_width)]
    margin = (RANGE_MARGIN * (2 * half_width).clamp(max=costs.bounds.span)).clamp(min=unit)
    return range_between(costs.allowed.whole(costs.bounds.livable(middle.new_tensor(ends), margin)), costs)


@dataclass(frozen=True)
class Scales:
    center: Tensor  # (dim,), a cheap place to be
    width: Tensor  # (dim,), about half the width of the waiting region
    rate: float  # about one over the time between interventions
    range: Range
    jumps: tuple[tuple[float, float], ...] = ()  # the triggers of a rough policy, each with its target

    def on(self, costs: Costs, given: Range | None) -> "Scales":
        """A first estimate, fitted to the walls and the unit that have since been found."""
        width = self.width.clamp(min=FEWEST_UNITS * costs.allowed.unit)
        return replace(self, width=width, range=given or round_range(self.center, FIRST_RANGE * width, costs))
