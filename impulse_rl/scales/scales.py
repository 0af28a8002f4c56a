"""The problem's own units of state and time, and the range on which results are reported."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from impulse_rl.numerics import Function
from impulse_rl.numerics.interpolation import evenly
from impulse_rl.numerics.random import Random
from impulse_rl.problem.feasible import FeasibleSet
from impulse_rl.problem.problem import Problem

BOUND_MARGIN = 1e-5  # of the range: a formula need not hold on the bound itself
RANGE_MARGIN = 1 / 50  # of an automatic range, kept between it and such a bound
FIRST_RANGE = 2.0  # the half-width of an automatic range, in widths of the first estimate
FEWEST_UNITS = 2  # in a width
FEWEST_STEPS, CYCLE_STEPS = 64, 16  # in all, and between two interventions
GRID_STATES, SAMPLED_STATES = 601, 1000


@dataclass(frozen=True)
class Range:
    ends: Tensor  # (2, dim)
    feasible: FeasibleSet
    visited: Tensor | None = None  # (n, dim), from which the coordinates that are only observed are drawn

    @property
    def middle(self) -> Tensor:
        return self.ends.mean(0)

    @property
    def half_width(self) -> Tensor:
        return (self.ends[1] - self.ends[0]) / 2

    @cached_property
    def states(self) -> Tensor:
        """Those that results are reported on, and errors measured at. On the line they are an even grid."""
        random = Random(0, "report")
        if len(self.middle) > 1:
            return self.at(random.stratified(SAMPLED_STATES), random)
        return self.at(evenly(0, 1, GRID_STATES), random).unique_consecutive()[:, None]

    def at(self, levels: Tensor, random: Random) -> Tensor:
        """Turn levels `(n,)` that are uniform on [0, 1] into states that are spread over the range.

        In several dimensions they lie in its ellipsoid at uniform radii, as a uniform box would leave the centre empty.
        """
        (low, high), feasible, levels = self.ends.to(levels), self.feasible.to(levels.device), levels[:, None]
        if len(low) == 1:
            margin = feasible.unit or BOUND_MARGIN * float(self.half_width)
            return feasible.bounds.livable(feasible.whole(low * (1 - levels) + high * levels), margin)
        x = (low + high) / 2 + (high - low) / 2 * levels * random.directions(len(levels), len(low))
        x = feasible.bounds.clamp(feasible.whole(x))
        if self.visited is None:
            return x
        return x.where(feasible.movable, self.visited.to(x)[random.integers(len(self.visited), len(x))])

    def starts(self, start: Tensor | None, levels: Tensor, random: Random) -> Tensor:
        """Of paths: the user's `start`, or else states all over the range."""
        return self.at(levels, random) if start is None else start.repeat(len(levels), 1)

    def mean(self, function: Function, start: Tensor | None) -> float:
        """Over those starts."""
        x = self.states if start is None else start[None]
        if x.shape[1] > 1 or len(x) == 1:
            return float(function(x).mean())
        return float(torch.trapezoid(function(x), x[:, 0]) / (x[-1] - x[0]))


def report_range(middle: Tensor, half_width: Tensor, problem: Problem) -> Range:
    """The user's, or else one with ends of two digits that stops short of a bound on which the state cannot stay."""
    feasible, bounds = problem.feasible, problem.bounds
    if problem.x_range is not None:
        return Range(problem.x_range, feasible)
    digits = (1 - (2 * half_width).log10().floor()).int().tolist()
    ends = [list(map(round, end.tolist(), digits)) for end in (middle - half_width, middle + half_width)]
    margin = (RANGE_MARGIN * (2 * half_width).clamp(max=bounds.span)).maximum(feasible.units)
    return Range(feasible.whole(bounds.livable(middle.new_tensor(ends), margin)), feasible)


@dataclass(frozen=True, eq=False)
class Scales:
    """In the user's coordinates."""

    center: Tensor  # (dim,), a cheap place to be
    width: Tensor  # (dim,), about half the width of the waiting region
    rate: float  # about one over the time between interventions
    range: Range
    jumps: tuple[tuple[float, float], ...] = ()  # the triggers of a rough policy, each with its target


def time_steps(problem: Problem, scales: Scales) -> int:
    """Into which a horizon or a cycle is cut, where there is no period."""
    assert problem.clock is not None
    return max(FEWEST_STEPS, math.ceil(CYCLE_STEPS * scales.rate * problem.clock.length))
