"""Backward induction, for every solver of a problem with a clock. They differ in how they take one step back.

With a period, a step is one period. Without, it is implicit: the time derivative of ψ is taken to be
rate · (later - ψ), where `later` is a blend of the next two values that makes it right to second order. So a step is
a problem without time, which ends at that rate and then costs `later`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from impulse_rl.problem.problem import Problem

Kept = TypeVar("Kept")
StepBack = Callable[[int, Tensor, float], tuple[Tensor, Kept]]  # from its number, `later` and the rate, to the values

MOST_SWEEPS = 150
REMEMBERED = 12  # sweeps of a cycle, from which the next starts as in Anderson's acceleration
SUDDEN = 4  # times the one before: a greater change in time is a step, and must not be extrapolated
COLLINEAR = 1e-10  # what is this small beside the largest of their differences is rounding
DAMPING = 0.8  # the share of a sweep that is taken, so that a regular pattern of jumps cannot keep it swinging


class Induced(NamedTuple, Generic[Kept]):
    values: list[Tensor]  # before the decision at each time, and at the end
    kept: list[Kept]  # of each step
    average: float | None
    history: list[dict[str, float]]
    converged: bool
    levels: Sequence[float] = ()  # for a cycle: by how much the values at each time are above those that its step gave


def induct(
    step: StepBack[Kept], problem: Problem, times: Sequence[float], last: Tensor, tolerance: float
) -> Induced[Kept]:
    """From the values at the horizon. For a cycle, `last` is a guess, and it is swept until it comes back the same."""
    if problem.terminal:
        return Induced(*sweep(step, times, last, problem.period), None, [{"nodes": len(last)}], True)

    # Unless a bound absorbs, a constant in the values only adds one to the residual. It is found at the end.
    middle, is_free = len(last) // 2, not problem.bounds.absorbing
    last = last - last.min() * is_free
    tried: list[tuple[Tensor, Tensor]] = []
    history: list[dict[str, float]] = []
    while True:
        values, kept = sweep(step, times, last, problem.period)
        cost = float(values[0][middle] - last[middle]) * is_free
        residual = values[0] - last - cost
        weights = 1 / (problem.money + (values[0] - values[0].min()))
        history.append({"nodes": len(last), "change": float((residual * weights).abs().max())})
        if not (history[-1]["change"] >= tolerance and len(history) < MOST_SWEEPS):
            break
        tried = [*tried, (last + DAMPING * residual, residual)][-REMEMBERED:]
        last = _accelerated(tried, weights)

    left = times[-1] - last.new_tensor(times)
    if problem.gain_rate:
        average, levels = cost / times[-1], -cost / times[-1] * left
    else:
        average, levels = None, cost / -math.expm1(-problem.r * times[-1]) * (-problem.r * left).exp()
    values = [own + level for own, level in zip(values, levels, strict=True)]
    return Induced(values, kept, average, history, history[-1]["change"] < tolerance, levels.tolist())


def sweep(step: StepBack[Kept], times: Sequence[float], last: Tensor, period: float) -> tuple[list[Tensor], list[Kept]]:
    values, kept = [last], []
    for k in reversed(range(len(times) - 1)):
        later, dt = values[-1], times[k + 1] - times[k]
        if not period and len(values) > 2:  # the backward differentiation formula of second order
            ratio, spans = (
                dt / (times[k + 2] - times[k + 1]),
                (times[k + 2] - times[k + 1]) / (times[k + 3] - times[k + 2]),
            )
            limit = SUDDEN * spans * (values[-2] - values[-3]).abs()
            later = later + ratio**2 / (1 + 2 * ratio) * (later - values[-2]).clamp(-limit, limit)
            dt *= (1 + ratio) / (1 + 2 * ratio)
        earlier, own = step(k, later, 1 / dt)
        values.append(earlier)
        kept.append(own)
    return values[::-1], kept[::-1]


def _accelerated(tried: Sequence[tuple[Tensor, Tensor]], weights: Tensor) -> Tensor:
    """The blend of the values that were `tried` whose residuals would cancel best."""
    values, residuals = (torch.stack(part, 1) for part in zip(*tried, strict=True))
    differences, latest = weights[:, None] * residuals.diff(), weights * residuals[:, -1]
    return values[:, -1] - values.diff() @ (differences.pinverse(COLLINEAR) @ latest)
