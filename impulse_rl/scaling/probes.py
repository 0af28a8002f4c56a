"""States ever further out along the line, at which to see how the process and its costs behave."""

import math

import torch
from torch import Tensor

from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.scales import Scales

DOUBLINGS, PER_DOUBLING = 22, 4
WIDEST_SPAN = 1e10  # of f, relative to its size on the range: float64 cannot hold both ends of a wider one


def outward_probes(scales: Scales, costs: Costs, side: int) -> tuple[Tensor, Tensor]:
    """States `(n, 1)` towards one end of the line or its bound while f is in reason, and the length scale at each."""
    center, width, bound = float(scales.center), float(scales.width), costs.bounds.towards(side)
    factors = 2.0 ** torch.arange(0, DOUBLINGS, 1 / PER_DOUBLING, dtype=torch.float64)[:, None]
    if math.isfinite(bound):
        length = abs(bound - center) / factors
        x = bound - side * length
    else:
        length = width * factors
        x = center + side * (length - width)
    f = costs.f(x).abs()
    in_range = side * x[:, 0] <= (side * scales.range.ends).max()
    ordinary = f[in_range].nan_to_num(0, 0).sum() + costs.fixed_cost * scales.rate
    count = max(2, int((f < WIDEST_SPAN * ordinary).cumprod(0).sum()))
    return x[:count], length[:count]
