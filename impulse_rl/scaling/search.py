"""Find the scales of a problem.

A band is about as wide as the distance at which the extra running cost, paid for as long as it takes to get
there, equals the cost of an intervention.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.numerics import Function
from impulse_rl.numerics.random import Random
from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.observed import visited_states
from impulse_rl.scaling.scales import FEWEST_UNITS, FIRST_RANGE, Range, Scales, range_between, round_range

LADDER = 2.0 ** torch.arange(-50, 60, 0.25, dtype=torch.float64)  # every length a problem might have
RUNGS_AT_ONCE = 48  # so that a black box is not sent much further out than need be
ENDLESS = LADDER[-16]  # a minimum of f this far away is no minimum
SWEEPS, FEWEST_SWEEPS = 12, 4  # of the search for it: in all, and at least for each coordinate
ROUNDING = 1e-6  # of the fixed cost: values of f / r this close are equal
AS_GOOD = 0.1  # and these are not worth moving for, so that a centre does not slide down a flattening f
MEAN_EXCESS = 1 / 3  # on the way to a distance, f's excess averages about this share of that at the end
BOUND_ROOM = 1 / 4  # of the width, or of the span between two bounds, kept between a bound and the centre
RAYS = 8  # directions along which all coordinates move at once

LEVY = 1e-2  # of the problem's own rate: a discount this weak would leave the scales as they are
ROUNDS, SETTLED = 12, 2  # the levy and the fixed cost depend on the scales, and are redone until within this factor

BAND_RANGE = 1.6  # the half-width of an automatic range, in half-widths of the band


def settle_scales(dynamics: Dynamics, costs: Costs, given: Range | None) -> tuple[Costs, Scales]:
    """The scales, and the costs with the levy and the ordinary state that suit them."""
    for _ in range(ROUNDS):
        scales, before = find_scales(dynamics, costs, given), costs
        costs = replace(costs, home=scales.center)
        if costs.levy:
            costs = costs.averaged(LEVY * scales.rate)
        changes = (costs.fade / before.fade, costs.fixed_cost / before.fixed_cost)
        if not costs.fixed_cost > 0 or all(1 / SETTLED < change < SETTLED for change in changes):
            break
    return costs, scales


def find_scales(dynamics: Dynamics, costs: Costs, given: Range | None) -> Scales:
    if costs.dim > 1:
        return _scales_of_field(dynamics, costs, given)
    center, width = _span_of_line(dynamics, costs, given)
    reported = given or round_range(center, FIRST_RANGE * width, costs)
    return Scales(center, width, _rate_at(dynamics, costs, center, width), reported)


def around_jumps(
    scales: Scales, jumps: Sequence[tuple[float, float]], dynamics: Dynamics, costs: Costs, given: Range | None
) -> Scales:
    """Rescale around the (trigger, target) pairs of a rough policy in one dimension."""
    if not jumps:  # show where the process lives, not how far out an intervention might have paid
        width = scales.width.minimum(wander_distance(dynamics, costs, scales.center))
        width = width if width > 0 else scales.width
        return replace(scales, width=width, range=given or round_range(scales.center, width, costs))
    levels = scales.center.new_tensor(jumps)
    low, high = levels.min().reshape(1), levels.max().reshape(1)
    center = (low + high) / 2
    width = ((high - low) / 2).maximum(_move_size(dynamics, costs, center) / 2)
    reported = given or round_range(center, BAND_RANGE * width, costs)
    return Scales(center, width, _rate_at(dynamics, costs, center, width), reported, tuple(jumps))


def cheapest_state(costs: Costs, given: Range | None = None, tie: float = ROUNDING) -> Tensor:
    """The minimum of f. If f falls for ever, the state that is cheapest once the jump there is paid for."""
    limits = costs.limits
    ends = torch.stack([limits.lower, limits.upper]).expand(2, costs.dim).nan_to_num(0, math.nan, math.nan)
    origin = given.middle if given else ends.nanmean(0).nan_to_num(0)
    if costs.dim > 1:  # a search along one coordinate cannot leave the bounds of the others
        origin = origin.where(limits.movable & (limits.lower < origin) & (origin < limits.upper), costs.home)

    def staying(x: Tensor) -> Tensor:
        return costs.f(x) / costs.fade

    def going_and_staying(x: Tensor) -> Tensor:
        return staying(x) + costs.l(x - origin, origin).minimum(costs.l(origin - x, x))

    for objective in (staying, going_and_staying):
        if (x := _minimum(objective, origin, costs, tie)) is not None:
            return x
    return origin


def _minimum(objective: Function, origin: Tensor, costs: Costs, tie: float) -> Tensor | None:
    """Search coordinate by coordinate. Of near-equal minima take the nearest, as f may be flat or periodic."""
    x, offsets = origin, torch.cat([LADDER.new_zeros(1), torch.stack([LADDER, -LADDER], 1).flatten()])
    for _ in range(max(SWEEPS // costs.dim, FEWEST_SWEEPS)):
        before = x
        for axis in _movable_axes(costs):
            trials = x + offsets[:, None] * axis
            values = objective(trials)
            values = values.where(_inside(trials, costs) & ~values.isnan(), math.inf)
            x = trials[(values <= values.min() + tie * costs.fixed_cost).int().argmax()]
        if torch.equal(x, before):
            break
    return x if (x - origin).abs().max() < ENDLESS and values.min().isfinite() else None


def _movable_axes(costs: Costs) -> Tensor:
    return torch.eye(costs.dim, dtype=torch.float64)[costs.limits.movable.expand(costs.dim)]


def _inside(x: Tensor, costs: Costs) -> Tensor:
    """Whether the coordinates that can jump lie strictly within their bounds."""
    limits = costs.limits
    return (((limits.lower < x) & (x < limits.upper)) | ~limits.movable).all(-1)


def wander_distance(dynamics: Dynamics, costs: Costs, x: Tensor) -> Tensor:
    """How far each coordinate moves from x before the discount bites."""
    motion = dynamics.motion(x[None], 1 + x[None].abs(), costs.fade)
    return ((motion.variance / costs.fade).sqrt() + motion.mean.abs() / costs.fade)[0]


def _span_of_line(dynamics: Dynamics, costs: Costs, given: Range | None) -> tuple[Tensor, Tensor]:
    """One width for both sides: a rough solve will place the band."""
    center = cheapest_state(costs, given, AS_GOOD)
    axis = torch.ones_like(center)
    width = _break_even(dynamics, costs, center, torch.stack([axis, -axis]), axis)[None]
    width = width.maximum(_move_size(dynamics, costs, center))
    return _off_bounds(center, width, costs.bounds), width


def _scales_of_field(dynamics: Dynamics, costs: Costs, given: Range | None) -> Scales:
    center, width, rate = _span_of_field(dynamics, costs, given)
    if (movable := costs.limits.movable).all():
        return Scales(center, width, rate, given or round_range(center, FIRST_RANGE * width, costs))
    visited = visited_states(dynamics, costs, center, rate)
    center, width, rate = _span_of_field(dynamics, replace(costs, home=visited.median(0).values), given)
    seen = torch.stack(visited.aminmax(dim=0))
    width = width.where(movable, (seen[1] - seen[0]) / 2)
    width = width.where(width > 0, 1)
    ends = given.ends if given else round_range(center, FIRST_RANGE * width, costs).ends.where(movable, seen)
    return Scales(center, width, rate, range_between(ends, costs, visited))


def _span_of_field(dynamics: Dynamics, costs: Costs, given: Range | None) -> tuple[Tensor, Tensor, float]:
    """The centre, the widths and the rate. A coordinate that is only observed stays at home, and has no width."""
    center, limits = cheapest_state(costs, given), costs.limits
    widths = [
        axis * _break_even(dynamics, costs, center, torch.stack([axis, -axis]), axis) for axis in _movable_axes(costs)
    ]
    width = torch.stack(widths).sum(0)
    # All coordinates move at once, and their costs add up.
    rays = width * Random(0, "scales").directions(RAYS, costs.dim)
    rays = rays.where((limits.lower < center + rays) & (center + rays < limits.upper), -rays)
    width = (width * _break_even(dynamics, costs, center, rays, width)).maximum(_move_size(dynamics, costs, center))
    return center, width, _rate_at(dynamics, costs, center, width.where(limits.movable, math.inf))


def _break_even(dynamics: Dynamics, costs: Costs, center: Tensor, rays: Tensor, unit: Tensor) -> Tensor:
    """The multiple of `rays` (k, dim) at which waiting has cost as much as an intervention.

    `unit` (dim,) is the length of a ray in each coordinate, and 0 in those that do not count.
    """
    x = center + LADDER[:, None, None] * rays
    excess = (costs.f(x) - costs.f(center[None]).nan_to_num(0, 0, 0)).abs()
    usable = _inside(x, costs) & excess.isfinite()
    excess = excess.where(usable, 0).sum(1) / usable.sum(1).clamp(min=1)
    could_pay = (excess >= costs.fixed_cost * costs.fade).nonzero()[:, 0]
    for first in range(0, len(could_pay), RUNGS_AT_ONCE):
        rungs = could_pay[first : first + RUNGS_AT_ONCE]
        halfway = center + LADDER[rungs, None] / 2 * rays[usable[rungs].int().argmax(1)]
        length = LADDER[rungs, None] * unit.where(unit > 0, math.inf)
        time = 1 / _rate(dynamics, costs, halfway, length)
        pays = MEAN_EXCESS * excess[rungs] * time >= costs.fixed_cost
        if pays.any():
            return LADDER[rungs[pays][0]]
    # No intervention can pay, so the dynamics alone set the scale.
    wander = wander_distance(dynamics, costs, _off_bounds(center, torch.ones_like(center), costs.bounds))
    distance = (wander / unit)[unit > 0].max().nan_to_num(1, 1)
    room = (BOUND_ROOM * costs.bounds.span / unit).min()
    return distance.minimum(room) if distance > 0 else torch.ones_like(distance)


def _rate(dynamics: Dynamics, costs: Costs, x: Tensor, length: Tensor) -> Tensor:
    """One over the time until the state has moved by `length` and a decision can follow, or discounting bites."""
    time = 1 / dynamics.motion(x, length, costs.fade).pace(length)
    return 1 / time.clamp(min=dynamics.period) + costs.fade


def _rate_at(dynamics: Dynamics, costs: Costs, center: Tensor, width: Tensor) -> float:
    return float(_rate(dynamics, costs, center[None], width).nan_to_num(costs.fade, costs.fade))


def _off_bounds(center: Tensor, width: Tensor, bounds: Bounds) -> Tensor:
    return bounds.clamp(center, BOUND_ROOM * width.clamp(max=bounds.span))


def _move_size(dynamics: Dynamics, costs: Costs, center: Tensor) -> Tensor:
    """Of one period's move, if that comes before a charge. Cheap jumps then do not make the band's place narrow."""
    if not (dynamics.period and (costs.closing or costs.bounds.finite)):
        return torch.full_like(center, 2 * FEWEST_UNITS * costs.allowed.unit)
    motion = dynamics.motion(center[None], torch.ones_like(center[None]), costs.fade)
    size = (motion.mean.abs() * dynamics.period + (motion.variance * dynamics.period).sqrt())[0].nan_to_num(0, 0)
    return size.clamp(min=2 * FEWEST_UNITS * costs.allowed.unit).clamp(max=costs.bounds.span)
