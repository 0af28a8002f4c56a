"""The textbooks' rules for one stock or account, from the drift and the volatility of its moves."""

import math

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.policies.intervals import IntervalPolicy, band_policy
from impulse_rl.problem.bounds import DOWN
from impulse_rl.problem.problem import NO_COST_DIGITS, Problem
from impulse_rl.scales.stock import empty_level

REACHES, STRAIGHT = (0, 0.01, 0.1, 1, 10), 1e-3  # f is linear if its slopes over these wanderings agree this well
USUAL_RISK = 0.05  # of running out before an order arrives, if the costs put no price on that


def economic_order_quantity(problem: Problem, drift: float, sigma: float) -> IntervalPolicy | None:
    """The rule of `reorder_levels` for a steady demand, if there is one."""
    moments = problem.reference.new_tensor([[-drift], [sigma**2]]) * problem.period
    levels = reorder_levels(problem, moments, (problem.coordinates.lead_periods + 1) * moments)
    trigger, target = problem.feasible.whole(torch.cat(levels)).tolist()
    if math.isnan(trigger):
        return None
    return band_policy([min(trigger, math.nextafter(target, -math.inf)), target, None, None], problem)


def reorder_levels(problem: Problem, usual: Tensor, covered: Tensor) -> tuple[Tensor, Tensor]:
    """At or below the demand that must be `covered` until the next order can arrive, plus a safety stock, raise by Q.

    With the `usual` demand μ of a period, Q = √(2Kμ / h). The safety stock leaves a risk of hQ / (hQ + pμ), where p is
    the cost of a unit short. Demand is taken to be normal. With no fixed cost it is a base stock. The levels are NaN
    unless there is demand, and the stock costs something to hold. Each demand is a mean stacked on a variance.
    """
    empty, bounds, demand = empty_level(problem), problem.bounds, usual[0]
    spread = usual[1].sqrt().where(usual[1] > 0, demand)
    below, at, above = (
        problem.period * problem.f(torch.stack([empty - spread, empty, empty + demand + spread]))[..., None]
    )
    holding, fixed = (
        (above - at) / (demand + spread),
        problem.l(torch.full_like(demand, TINY), problem.reference)[..., None],
    )
    shortage = ((below - at) / spread).where(problem.feasible.lower.isinf(), bounds.price(DOWN))
    has_quantity = fixed.round(decimals=NO_COST_DIGITS) > 0
    quantity = (2 * fixed * demand / holding).sqrt().where(has_quantity, demand)
    risk = (holding * quantity / (holding * quantity + shortage * demand)).where(shortage > 0, USUAL_RISK)
    trigger = empty + (covered[0] + torch.special.ndtri(1 - risk) * covered[1].sqrt()).clamp(min=0)
    trigger = trigger.where((holding > 0) & (demand > 0), math.nan)
    return trigger, (trigger + quantity * has_quantity).minimum(problem.feasible.upper)


def miller_orr(problem: Problem, floor: float, sigma: float) -> list[float] | None:
    """Miller and Orr's levels above the cheapest balance, for transfers both ways, if holding costs are linear."""
    reach = sigma / math.sqrt(problem.effective_r) * torch.tensor(REACHES, dtype=torch.float64)
    slopes = problem.f(floor + reach[:, None]).diff() / reach.diff()
    if not (slopes[-1] > 0 and torch.allclose(slopes, slopes[-1], rtol=STRAIGHT, atol=0)):
        return None
    spread = math.cbrt(3 * problem.fixed_costs.mean() * sigma**2 / (4 * slopes[-1]))
    target = floor + spread
    return [floor, target, target, floor + 3 * spread] if target < problem.bounds.upper else None
