"""The region in which W is learned. It starts as the plain rules', and grows while jumps land on its edge."""

import torch
from torch import Tensor

from impulse_rl.networks.hinges import SPAN

TAIL = 0.02  # the share of the jumps that may land beyond an edge
START_TAIL = 0.25  # and start beyond it. One large move can carry a state far past its trigger, and nothing waits there
EDGE = 0.85 * SPAN  # widths from the centre: the search lands no further out than the knots reach
MARGIN = 0.2  # widths, kept beyond the jumps


def grown_ends(center: Tensor, width: Tensor, x: Tensor, xi: Tensor, movable: Tensor) -> Tensor | None:
    """The ends `(2, size)` that hold the jumps xi from the states x, if they land on the edge or start beyond it."""
    outward, counts = x.new_tensor([[-1], [1]]), (xi != 0) | ~movable

    def extent(states: Tensor, tail: float) -> Tensor:
        ends = states.where(counts, torch.nan).nanquantile(x.new_tensor([tail, 1 - tail]), 0)
        return (outward * (ends - center) / width).nan_to_num(0)

    starts, landings = extent(x, START_TAIL), extent(x + xi, TAIL)
    is_outside = (starts > SPAN) | (landings > torch.where(movable, EDGE, SPAN))
    reach = (starts.maximum(landings) + MARGIN).where(is_outside, 1)
    return center + outward * reach * width if is_outside.any() else None
