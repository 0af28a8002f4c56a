"""The problem's own units of state, money and time, found from simulated steps and pointwise costs alone.

The idea throughout: a band is about as wide as the distance at which the extra running cost, paid for as
long as it takes to get there, equals the cost of an intervention.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from impulse_rl.problem.model import Costs
from impulse_rl.simulation.motion import Motion, measure_motion
from impulse_rl.simulation.simulators import Random, Simulator

LADDER = 2.0 ** torch.arange(-50, 60, 0.25, dtype=torch.float64)  # every length a problem might have


@dataclass(frozen=True)
class Scales:
    center: Tensor  # (dim,), a cheap place to be
    width: Tensor  # (dim,), about half the width of the waiting region
    cost: float  # the fixed cost of an intervention
    rate: float  # about one over the time between interventions
    x_range: Tensor  # (2, dim), where results are reported
    focus: tuple[tuple[float, float], ...] = ()  # (place, length) of known triggers and targets

    def report_states(self, costs: Costs) -> Tensor:
        """An even grid on the range; in several dimensions, states at uniform radii in its ellipsoid."""
        if costs.dim > 1:
            random = Random(0, "report")
            return self.states_at(random.stratified(1000), random, costs)
        return self.states_at(torch.linspace(0, 1, 601, dtype=torch.float64), Random(0), costs)

    def states_at(self, levels: Tensor, random: Random, costs: Costs) -> Tensor:
        """Turn levels `(n,)` in [0, 1] into states: the place along the range, or the radius within it."""
        low, high = self.x_range.to(levels)
        if costs.dim > 1:
            return (low + high + (high - low) * levels[:, None] * random.directions(len(levels), costs.dim)) / 2
        margin = 1e-5 * float(self.width)
        x = low * (1 - levels[:, None]) + high * levels[:, None]
        return x.clamp(costs.bounds[0] + margin, costs.bounds[1] - margin)


def find_scales(simulator: Simulator, costs: Costs, x_range: Tensor | None) -> Scales:
    center, cost = cheapest_state(costs, x_range), float(costs.fixed_costs().min())
    axes = torch.eye(costs.dim, dtype=torch.float64)
    if costs.dim == 1:  # a rough solve will place the band
        width = _balance(simulator, costs, center, torch.cat([axes, -axes]), axes[0], cost)[None]
    else:
        up, down = (
            torch.stack([_balance(simulator, costs, center, s * a[None], a, cost) for a in axes]) for s in (1, -1)
        )
        center, width = center + (up - down) / 3, (up + down) / 2
        # All coordinates move at once, and their costs add up.
        rays = width * Random(0, "scales").directions(8, costs.dim)
        width = width * _balance(simulator, costs, center, rays, width, cost)
    center = _off_bounds(center, width, costs)
    if x_range is None:
        x_range = _rounded(center - 2 * width, center + 2 * width, costs)
    return Scales(center, width, cost, _rate(simulator, costs, center, width), x_range)


def focus_on(
    scales: Scales, jumps: Sequence[tuple[float, float]], simulator: Simulator, costs: Costs, keep_range: bool
) -> Scales:
    """Rescale around the (trigger, target) pairs of a first, rough policy in one dimension."""
    if not jumps:  # show where the process lives, not how far out an intervention might have paid
        width = scales.width.minimum(wander_distance(simulator, costs, scales.center).clamp(min=1e-3 * scales.width))
        x_range = scales.x_range if keep_range else _rounded(scales.center - width, scales.center + width, costs)
        return replace(scales, width=width, x_range=x_range)
    levels = torch.tensor(jumps, dtype=torch.float64)
    low, high = levels.min().reshape(1), levels.max().reshape(1)
    center, width = (low + high) / 2, (high - low) / 2
    focus = tuple((level, abs(pair[1] - pair[0]) / 3) for pair in jumps for level in pair)
    focus += ((float(scales.center), min(float(scales.width), float(width)) / 2),)
    x_range = scales.x_range if keep_range else _rounded(low - 0.6 * width, high + 0.6 * width, costs, (low, high))
    return replace(
        scales,
        center=center,
        width=width,
        rate=_rate(simulator, costs, center, width),
        x_range=x_range,
        focus=focus,
    )


def cheapest_state(costs: Costs, x_range: Tensor | None) -> Tensor:
    """Minimise f coordinate by coordinate. If it falls for ever, charge for the jump there as well."""
    finite = [bound for bound in costs.bounds if math.isfinite(bound)]
    origin = torch.full((costs.dim,), sum(finite) / max(len(finite), 1), dtype=torch.float64)
    if x_range is not None:
        origin = x_range.mean(0)
    offsets = torch.cat([LADDER.new_zeros(1), torch.stack([LADDER, -LADDER], 1).flatten()])  # nearest first

    def objective(x: Tensor, charge: float) -> Tensor:
        value = costs.f(x) / costs.r
        if charge:
            value = value + charge * costs.l(x - origin).minimum(costs.l(origin - x))
        inside = ((x > costs.bounds[0]) & (x < costs.bounds[1])).all(-1)
        return value.where(inside & ~value.isnan(), math.inf)

    for charge in (0.0, 1.0):
        x, slack = origin, 1e-3 * float(costs.fixed_costs().min())
        for axis in torch.eye(costs.dim, dtype=torch.float64).repeat(12 if costs.dim == 1 else 4, 1):
            trials = x + offsets[:, None] * axis
            value = objective(trials, charge)
            # Of near-equal minima take the nearest: f may be flat or periodic.
            x = trials[(value <= value.min() + slack * 1e-3 + 1e-13 * value.min().abs()).int().argmax()]
        if (x - origin).abs().max() < LADDER[-16] and objective(x[None], charge).isfinite():
            return x
    return origin


def _balance(simulator: Simulator, costs: Costs, center: Tensor, rays: Tensor, unit: Tensor, cost: float) -> Tensor:
    """The distance along `rays` (k, dim) at which waiting has cost as much as an intervention."""
    x = center + LADDER[:, None, None] * rays
    inside = ((x > costs.bounds[0]) & (x < costs.bounds[1])).all(-1)
    excess = (costs.f(x) - costs.f(center[None]).nan_to_num(0, 0, 0)).abs()
    usable = inside & excess.isfinite()
    excess = excess.where(usable, 0).sum(1) / usable.sum(1).clamp(min=1)
    worth_it = (excess >= cost * costs.r).nonzero()[:, 0]
    for rungs in worth_it.split(48) if len(worth_it) else ():  # a black box is not sent further than need be
        halfway = center + LADDER[rungs, None] / 2 * rays[usable[rungs].int().argmax(1)]
        length = LADDER[rungs, None] / torch.where(unit > 0, 1 / unit, 1e-150)
        pace = measure_motion(simulator, halfway, length, costs.r).pace(length)
        pace = pace.clamp(max=1 / simulator.period) if simulator.period else pace
        surplus = (excess[rungs] / (pace + costs.r) / (3 * cost)).log().nan_to_num(-math.inf)
        if (surplus >= 0).any():
            return LADDER[rungs[surplus >= 0][0]]
    # No intervention can pay, so the dynamics alone set the scale.
    wander = wander_distance(simulator, costs, _off_bounds(center, torch.ones_like(center), costs))
    distance = (wander / unit)[unit > 0].max().nan_to_num(1, 1)
    return distance.clamp(max=(costs.bounds[1] - costs.bounds[0]) / 4) if distance > 0 else torch.ones_like(distance)


def wander_distance(simulator: Simulator, costs: Costs, x: Tensor) -> Tensor:
    """How far each coordinate moves from x before the discount bites."""
    motion = measure_motion(simulator, x[None], 1 + x[None].abs(), costs.r)
    return ((motion.variance / costs.r).sqrt() + motion.mean.abs() / costs.r)[0]


def _rate(simulator: Simulator, costs: Costs, center: Tensor, width: Tensor) -> float:
    motion: Motion = measure_motion(simulator, center[None], width, costs.r)
    rate = float(motion.pace(width).nan_to_num(0, 0)) + costs.r
    return rate if simulator.period is None else min(rate, 1 / simulator.period)


def _off_bounds(center: Tensor, width: Tensor, costs: Costs) -> Tensor:
    margin = (width / 4).clamp(max=(costs.bounds[1] - costs.bounds[0]) / 4)
    return center.clamp(costs.bounds[0] + margin, costs.bounds[1] - margin)


def _rounded(low: Tensor, high: Tensor, costs: Costs, inner: tuple[Tensor, Tensor] | None = None) -> Tensor:
    """A range with round ends, that stops short of the bounds but holds the `inner` interval."""
    digits = (1 - (high - low).log10().floor()).int().tolist()
    ends = [[round(v, k) for v, k in zip(end.tolist(), digits, strict=True)] for end in (low, high)]
    lower, upper = costs.bounds
    margin = ((high - low).clamp(max=upper - lower)) / 50
    if inner:
        margin = margin.minimum((inner[0] - lower) / 2).minimum((upper - inner[1]) / 2)
    return low.new_tensor(ends).clamp(lower + margin, upper - margin)
