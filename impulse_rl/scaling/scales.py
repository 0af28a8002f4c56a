"""The problem's own units of state and time, and the range on which results are reported."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from impulse_rl.numerics.interpolation import evenly
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import Bounds

BOUND_MARGIN = 1e-5  # of the range: a formula need not hold on the bound itself


@dataclass(frozen=True)
class Range(ABC):
    ends: Tensor  # (2, dim)
    bounds: Bounds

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
        return self.bounds.clamp(x, BOUND_MARGIN * float(self.half_width))

    def mean(self, values: Tensor) -> float:
        return float(torch.trapezoid(values) / (len(values) - 1))

    def _report_states(self) -> Tensor:
        return self.at(evenly(0, 1, self.STATES), Random(0))


class Ellipsoid(Range):
    """The range in several dimensions, with states at uniform radii: a uniform box would leave its centre empty."""

    STATES = 1000

    def at(self, levels: Tensor, random: Random) -> Tensor:
        directions = random.directions(len(levels), len(self.middle))
        return self.middle.to(levels) + self.half_width.to(levels) * levels[:, None] * directions

    def mean(self, values: Tensor) -> float:
        return float(values.mean())

    def _report_states(self) -> Tensor:
        random = Random(0, "report")
        return self.at(random.stratified(self.STATES), random)


def range_between(ends: Tensor, bounds: Bounds) -> Range:
    return (Segment if ends.shape[1] == 1 else Ellipsoid)(ends, bounds)


@dataclass(frozen=True)
class Scales:
    center: Tensor  # (dim,), a cheap place to be
    width: Tensor  # (dim,), about half the width of the waiting region
    rate: float  # about one over the time between interventions
    range: Range
    landmarks: tuple[tuple[float, float], ...] = ()  # known triggers and targets, each with a length around it
