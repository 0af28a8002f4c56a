"""Tell a cost that is infinite, from what happens at the two ends of the line."""

import math
from typing import NamedTuple

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.problem.bounds import DOWN, UP
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.probes import far_probes, keeps_rising
from impulse_rl.scaling.scales import Scales

KEEPS_UP = 0.999  # room for rounding where two measured rates are equal


class InfiniteCost(NamedTuple):
    value: float  # +inf or -inf
    reason: str


def infinite_cost(dynamics: Dynamics, costs: Costs, scales: Scales) -> InfiniteCost | None:
    """A solver on a bounded region would answer such a problem with a finite, wrong number."""
    for side, way in ((UP, "upwards"), (DOWN, "downwards")):
        x, length = far_probes(scales, costs, side)
        f = costs.f(x)
        if side in costs.bounds.walls or not keeps_rising(f.abs()):
            continue
        is_reward = f[-1] < 0
        if not is_reward and (-side in costs.sides or costs.levy):  # a jump mends it, or `check_meaning` has looked
            continue
        growth = dynamics.growth(costs.f, x, dynamics.motion(x, length, costs.fade).pace(length) + costs.fade)
        if (growth >= KEEPS_UP * costs.r).all():
            if is_reward:
                grows = f"turns negative as the state runs {way}, and grows faster than it is discounted"
                return InfiniteCost(-math.inf, f"The reward is infinite: f {grows}. Should model.f be a cost there?")
            grows = f"grows at the rate {growth[-1]:.3g} as the state runs {way}, and r is only {costs.r:g}"
            return InfiniteCost(math.inf, f"The cost is infinite: f {grows}. No allowed jump can bring the state back.")
        if is_reward and side in costs.sides and not (dynamics.period and costs.allowed.cap < math.inf):
            net = f / (costs.r - growth) + costs.of_going(scales.center, x)
            if (net < 0).all() and (net.diff() < 0).all():
                reason = f"The reward is infinite: an ever larger jump {way} earns more than it costs."
                return InfiniteCost(-math.inf, reason)
    return None
