"""How far a plan reaches: in time, and in stock."""

import math

import torch
from torch import Tensor

from impulse_rl.problem.batch import Batch
from impulse_rl.solvers.rolling.orders import feasible_orders

STEPS, TIMED_STEPS = 12, 36  # the latter if the model changes with time, as orders may then be weeks apart
SETTLED = 14  # periods after the last step, whose mean demand is taken to last for ever
SPREADS = 5  # a grid holds this many standard deviations of demand above its mean
COVERS = 2 ** torch.arange(0, 9, 0.5, dtype=torch.float64)[:, None]  # periods that one order may be meant to last


def steps_of(batch: Batch) -> int:
    return TIMED_STEPS if batch.is_timed else STEPS


def periods_needed(batch: Batch) -> int:
    """Of a forecast, for one plan."""
    return int(batch.leads.max()) + steps_of(batch) + SETTLED


def reach(mean: Tensor, variance: Tensor) -> Tensor:
    """A demand that is hardly ever exceeded. One that comes in rare lumps has a long tail."""
    return mean + SPREADS * (variance.sqrt() + (variance / mean).nan_to_num(0, 0))


def whole_room(room: Tensor, unit: Tensor) -> Tensor:
    """Some room even where there is no demand, and whole units for counts."""
    return room.where(unit == 0, room.ceil()).where(room > 0, 1)


def span(batch: Batch, stretch: float) -> tuple[Tensor, Tensor]:
    """The ends of a grid with room for the demand until an order arrives, and for twice the usual order."""
    lower, upper, forecast = batch.setting("lower_bound"), batch.setting("upper_bound"), batch.forecast
    peak = torch.stack([reach(*forecast.total(k, batch.lead + 1)) for k in range(steps_of(batch))]).amax(0)
    empty = lower.clamp(min=0).minimum(upper)
    above = stretch * (peak + 2 * _usual_order(batch, empty, upper - lower))
    below = above if batch.has_pipeline else above / 2  # a stock on arrival lies further down than a position
    return lower.maximum(empty - whole_room(below, forecast.unit)), upper.minimum(
        empty + whole_room(above, forecast.unit)
    )


def _usual_order(batch: Batch, empty: Tensor, most: Tensor) -> Tensor:
    """About the best for a steady demand. A condition may set a least order, and hold only at some times."""
    problem, rate = batch.at(0), batch.forecast.mean[: periods_needed(batch)].mean(0)
    sizes = (COVERS * rate).minimum(most)
    for k in range(steps_of(batch) if batch.is_timed else 1):
        sizes = sizes.maximum(feasible_orders(batch.at(k), empty, sizes))
    ordering = problem.l(sizes[..., None], empty[:, None]) * (rate / sizes + problem.r * problem.period / 2)
    costs = ordering + problem.period * problem.f((empty + sizes / 2)[..., None])
    return sizes.gather(0, costs.nan_to_num(math.inf).argmin(0, keepdim=True))[0]
