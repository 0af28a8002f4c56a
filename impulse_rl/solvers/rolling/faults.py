"""What keeps a row of a batch from being planned."""

import torch

from impulse_rl.numerics import TINY
from impulse_rl.problem.batch import Batch
from impulse_rl.problem.problem import NO_COST_DIGITS
from impulse_rl.solvers.rolling.extent import span
from impulse_rl.solvers.rolling.plan import WIDENINGS


def faults(batch: Batch, periods: range) -> dict[int, str]:
    """By row: why its costs make no sense in one of these `periods`. A list that is too short is refused."""
    batch.check_lists(periods)
    found: dict[int, str] = {}
    for rows in batch.parts(len(batch)):
        part, f, l = batch[rows], batch.model.setting("f"), batch.model.setting("l")
        ends, furthest = torch.stack(span(part, 1))[..., None], span(part, 2**WIDENINGS)[1][:, None]
        is_unlimited = (part.setting("upper_bound").isinf() & part.setting("max_jump").isinf()) & (batch.model.r == 0)
        for k in periods if part.is_timed else [0]:
            problem, when = part.at(k), f" at t = {k * part.template.period:g}" * part.is_timed
            fixed = problem.l(torch.full_like(ends, TINY), ends).round(decimals=NO_COST_DIGITS)
            is_free = is_unlimited & (problem.f(furthest) <= problem.f(furthest / 2)) & (k == 0)
            wrong = {
                f"{f} is not finite{when} for every stock": ~problem.f(ends).isfinite().all(0),
                f"{l} is negative or not finite{when} for a small order": ~(fixed >= 0).all(0),
                f"{f} does not rise with the stock, so no order is too large": is_free,
            }
            for reason, is_wrong in wrong.items():
                found = dict.fromkeys(rows[is_wrong].tolist(), f"{reason}. Change it, or its parameters.") | found
    return found
