"""All that is measured of a problem before a solver sees it: its scales, its walls and its units."""

from dataclasses import replace

import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.errors import InputError
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.lattice import find_unit, find_units
from impulse_rl.scaling.probes import find_walls
from impulse_rl.scaling.scales import Range, Scales, range_between
from impulse_rl.scaling.search import settle_scales


def settle_line(dynamics: Dynamics, costs: Costs, given: Range | None, start: Tensor | None) -> tuple[Costs, Scales]:
    costs, scales = settle_scales(dynamics, costs, given)
    unit = find_unit(dynamics, costs, scales, [] if start is None else start.tolist()) if dynamics.period else 0.0
    bounds = replace(costs.bounds, walls=find_walls(dynamics, costs, scales))
    costs = replace(costs, bounds=bounds, allowed=replace(costs.allowed, unit=unit))
    return costs, scales.on(costs, None if given is None else range_between(given.ends, costs))


def settle_field(dynamics: Dynamics, costs: Costs, given: Range | None, start: Tensor | None) -> tuple[Costs, Scales]:
    """A coordinate that is only observed is followed from `start`, or else from as near to 0 as it may be."""
    movable, origin = costs.limits.movable, costs.bounds.clamp(torch.zeros_like(costs.home), 0)
    if start is not None:
        origin = start
    elif given is not None:
        origin = origin.clamp(*given.ends)
    costs, scales = settle_scales(dynamics, replace(costs, home=costs.home.where(movable, origin)), given)
    if start is None and (visited := scales.range.visited) is not None:
        is_alive = (visited != origin).any(0) & visited.isfinite().all(0)
        if stuck := (~movable & ~is_alive).nonzero()[:, 0].tolist():
            k = stuck[0]
            raise InputError(
                f"Coordinate {k} is only observed, and from {origin[k]:g} it does not move, or is not finite. "
                "Give a state that it can start from in evaluation.start."
            )
    if dynamics.period:
        costs = replace(costs, limits=replace(costs.limits, unit=find_units(dynamics, costs, scales, start)))
    return costs, replace(scales, range=replace(scales.range, limits=costs.limits))
