"""Tell whether the state only ever takes whole multiples of some unit, as a count of items does."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.scales import Scales

BRANCHES = 2048
TRIED, STRIDE = 12, 42  # moves must stay on the lattice from so many neighbours, and every so many reported states
ROUNDING = 1e-6  # of a unit
MOST_UNITS = 1e8  # beyond this many, rounding cannot be told from a fraction
DECIMALS, PARTS = 6, 12  # a unit is sought among short decimals, and among the simple parts of the smallest gap
FEW_NUMBERS = 128  # across the width: then all whole numbers are tried, though moves come in dozens


def find_unit(dynamics: Dynamics, costs: Costs, scales: Scales, given: Sequence[float]) -> float:
    """The unit, or 0 if there is none. The bounds, the lot, the cap and the `given` states must be multiples too."""
    limits = [*costs.bounds.finite.values(), costs.allowed.lot, costs.allowed.cap, *given]
    stated = scales.center.new_tensor([limit for limit in limits if math.isfinite(limit)])

    def unit_from(x: Tensor) -> float:
        ends = dynamics.fork(x, torch.full_like(x[:, 0], dynamics.period), BRANCHES, Random(0, "lattice"))
        return _common_unit(torch.cat([(ends - x[:, None]).nan_to_num(0, 0, 0).flatten(), stated]).abs().unique())

    unit = unit_from(costs.bounds.clamp(scales.center.new_zeros(1, 1), 0))
    if not dynamics.steady:
        step = unit or 1.0
        first = (scales.center / step).round()
        multiples = torch.cat([first + torch.arange(TRIED), (scales.range.states[::STRIDE, 0] / step).round()])
        x = costs.bounds.clamp(step * multiples[:, None], 0)
        unit = step if (found := unit_from(x)) and _is_whole(x.new_tensor([found / step])) else 0.0
    return 1.0 if unit and unit.is_integer() and scales.width < FEW_NUMBERS else unit


def find_units(dynamics: Dynamics, costs: Costs, scales: Scales, start: Tensor | None) -> Tensor:
    """The same for each of several coordinates. One that is only observed needs none."""
    limits, random = costs.limits, Random(0, "lattice")
    x = scales.range.states[:: STRIDE if not dynamics.steady else len(scales.range.states)]
    x = costs.bounds.clamp(x.round().where(limits.movable, x), 0)
    moves = dynamics.fork(x, torch.full_like(x[:, 0], dynamics.period), BRANCHES, random) - x[:, None]
    stated = [limits.lower, limits.upper, limits.lot, limits.rise, limits.fall, *([] if start is None else [start])]
    sizes = torch.cat([moves.flatten(0, 1), torch.stack(stated)]).nan_to_num(0, 0, 0).abs()
    units = x.new_tensor([_common_unit(column.unique()) for column in sizes.T]).where(limits.movable, 0)
    is_whole = (units > 0) & (units == units.round())
    if not dynamics.steady:  # only whole numbers were tried
        return is_whole.to(units)
    return units.masked_fill(is_whole & (scales.width < FEW_NUMBERS), 1)


def _common_unit(sizes: Tensor) -> float:
    """The greatest common divisor of rising `sizes`, or 0."""
    gaps = sizes.diff(prepend=sizes.new_zeros(1))
    gaps = gaps[gaps > sizes[-1] / MOST_UNITS]
    if not len(gaps):
        return 0.0
    for step in [10.0**-k for k in range(DECIMALS + 1)] + [float(gaps.min()) / k for k in range(1, PARTS + 1)]:
        if step <= gaps.min() * (1 + ROUNDING) and sizes[-1] / step < MOST_UNITS and _is_whole(sizes / step):
            counts = (sizes / step).round().long()
            return float(f"{float(sizes[-1] / counts[-1]) * np.gcd.reduce(counts.numpy()):.13g}")
    return 0.0


def _is_whole(numbers: Tensor) -> bool:
    return bool(((numbers - numbers.round()).abs() < ROUNDING).all())
