"""What happens at the two ends of the line: a cost that is infinite, or a bound that is reached."""

import math
from typing import NamedTuple

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.problem.costs import DOWN, UP, Costs
from impulse_rl.scaling.probes import outward_probes
from impulse_rl.scaling.scales import Scales

FURTHEST = 16  # the probes that stand for an end
LEAST_RISE = 1.2  # over which |f| must rise by this factor to count as unbounded
KEEPS_UP, FELLER_SLACK = 0.999, 0.99  # room for rounding where two measured rates are equal
ARRIVING = 1e3  # a process this many times faster than usual across the last gap does get there


class InfiniteCost(NamedTuple):
    value: float  # +inf or -inf
    reason: str


def infinite_cost(dynamics: Dynamics, costs: Costs, scales: Scales) -> InfiniteCost | None:
    """A solver on a bounded region would answer such a problem with a finite, wrong number."""
    for side, way in ((UP, "upwards"), (DOWN, "downwards")):
        x, length = (part[-FURTHEST:] for part in outward_probes(scales, costs, side))
        f = costs.f(x)
        if len(x) < FURTHEST or not ((f.abs().diff() > 0).all() and f[-1] / f[0] > LEAST_RISE):
            continue
        growth = dynamics.growth(costs.f, x, dynamics.motion(x, length, costs.r).pace(length) + costs.r)
        is_reward = f[-1] < 0
        if (growth >= KEEPS_UP * costs.r).all():
            grows = f"grows at the rate {growth[-1]:.3g} as the state runs {way}, and r is only {costs.r:g}"
            if is_reward:
                return InfiniteCost(-math.inf, f"The reward is infinite: it {grows}.")
            if -side not in costs.sides:
                reason = f"The cost is infinite: f {grows}. No allowed jump can bring the state back."
                return InfiniteCost(math.inf, reason)
        if is_reward and side in costs.sides:
            net = f / (costs.r - growth) + costs.l(x - scales.center)
            if (net < 0).all() and (net.diff() < 0).all():
                reason = f"The reward is infinite: an ever larger jump {way} earns more than it costs."
                return InfiniteCost(-math.inf, reason)
    return None


def reached_bounds(dynamics: Dynamics, costs: Costs, scales: Scales) -> list[str]:
    """The keys of the bounds that the process does reach, by Feller's test just inside them."""
    reached = []
    for side in costs.bounds.finite:
        x, gap = (part[-1:] for part in outward_probes(scales, costs, side))
        motion = dynamics.motion(x, gap, costs.r)
        repelled = -2 * side * motion.mean * gap >= FELLER_SLACK * motion.variance
        if not repelled and motion.pace(gap) > ARRIVING * scales.rate:
            reached.append("model.upper_bound" if side == UP else "model.lower_bound")
    return reached
