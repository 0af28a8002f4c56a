"""The values after a plan's last step: those of a demand that flows steadily for ever, under the best (r, Q) rule."""

import math

from torch import Tensor

from impulse_rl.forecast.law import STEADIEST
from impulse_rl.solvers.rolling.grid import places


def steady_values(costs: Tensor, prices: Tensor, rate: Tensor, is_open: Tensor, is_inside: Tensor) -> Tensor:
    """From the `costs` of a period at each node, the `prices` of each size, and the `rate` of demand in cells.

    The stock spends equally long at each of the Q cheapest nodes. Its gain is the least mean cost of any Q, or that of
    never ordering. Each node that it must pass costs its excess over the gain.
    """
    nodes, rate = places(len(costs)), rate.clamp(min=STEADIEST)
    rising = costs.where(is_inside, math.inf).sort(0).values[:-1]
    gain, size = ((rate * prices[1:] + rising.cumsum(0)) / nodes[1:]).min(0, keepdim=True)
    never = (costs[:1] < gain) & ~is_open | gain.isinf()
    at_trigger = rising.gather(0, size).where(~never, math.inf)
    passed = costs.where(nodes >= costs.argmin(0), costs.minimum(at_trigger))  # below the trigger, it orders
    values = (passed - gain.where(~never, costs[:1])).cumsum(0) / rate
    return values - values[0]
