"""From the nodes of a mesh at which acting is best, to intervals in which to act."""

import torch
from torch import Tensor

RIM = 1 / 50  # the share of a mesh's nodes at each end that the end distorts
SHALLOW_COST, SHALLOW_RISE = 0.1, 0.01  # shares of the fixed cost, and of ψ's rise from its minimum


def stretches(holds: Tensor) -> list[tuple[int, int]]:
    """The first and last index of each stretch of true. The nodes of the rims follow their neighbours."""
    rim = max(3, int(RIM * len(holds)))
    holds = holds[torch.arange(len(holds)).clamp(rim, len(holds) - 1 - rim)]
    edges = torch.nn.functional.pad(holds.int(), (1, 1)).diff().nonzero().reshape(-1, 2)
    return [(first, after - 1) for first, after in edges.tolist()]


def action_stretches(acts: Tensor, advantage: Tensor, values: Tensor, fixed_cost: float) -> list[tuple[int, int]]:
    """The stretches of `acts`, joined across those in which the `advantage` ψ - Mψ stays close to 0.

    Slivers of waiting open up wherever the best target switches, and are worth next to nothing. Far out,
    the advantage is also a small difference of large numbers.
    """
    if not acts.any():
        return []
    shallow = -advantage < SHALLOW_COST * fixed_cost + SHALLOW_RISE * (values - values.min())
    joined = acts.clone()
    for first, last in stretches(~acts):
        joined[first : last + 1] |= shallow[first : last + 1].all()
    return stretches(joined)
