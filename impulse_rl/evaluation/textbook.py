"""The textbook rule for a stock: the economic order quantity, on top of a safety stock."""

import math
from statistics import NormalDist

from impulse_rl.evaluation.service import empty_level, is_stock
from impulse_rl.problem.bounds import DOWN
from impulse_rl.solution.line_policy import LinePolicy, band_policy
from impulse_rl.task import Task

USUAL_RISK = 0.05  # of running out before an order arrives, if the costs put no price on that


def textbook_policy(task: Task) -> LinePolicy | None:
    """At or below the demand until the next order can arrive, plus z of its standard deviations, raise by Q.

    Q = √(2Kμ / h), and z leaves a risk of hQ / (hQ + pμ), where p is the cost of a unit short. Demand is taken to be
    normal. There is no such rule unless this is a stock that costs something to hold.
    """
    if task.history is None or not is_stock(task):
        return None
    costs, period, empty = task.stated, task.dynamics.period, float(empty_level(task.stated))
    drift, sigma = task.history.drift_and_sigma()
    demand, spread = -drift * period, sigma * math.sqrt(period)
    stocks = costs.home.new_tensor([[empty - spread], [empty], [empty + demand + spread]])
    below, at, above = (period * costs.f(stocks)).tolist()
    holding = (above - at) / (demand + spread)
    shortage = costs.bounds.price(DOWN) if DOWN in costs.bounds.finite else (below - at) / spread
    if not (holding > 0 and demand > 0):
        return None
    quantity = math.sqrt(2 * float(costs.fixed_costs[0]) * demand / holding)
    risk = holding * quantity / (holding * quantity + shortage * demand) if shortage > 0 else USUAL_RISK
    cover = task.lead_periods + 1
    trigger = empty + max(cover * demand + NormalDist().inv_cdf(1 - risk) * spread * math.sqrt(cover), 0)
    target = min(trigger + quantity, costs.bounds.upper)
    levels = costs.allowed.whole(costs.home.new_tensor([trigger, target])).tolist()
    return band_policy([min(levels[0], math.nextafter(levels[1], -math.inf)), levels[1], None, None], costs)
