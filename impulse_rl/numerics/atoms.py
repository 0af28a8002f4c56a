"""Many draws of a number, condensed into a few weighted atoms."""

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.numerics.interpolation import bin_means, evenly


def atom_edges(draws: int, atoms: int) -> Tensor:
    """Cut ranks into at most `atoms` bins that shrink towards the tails, so that fat tails and skew survive."""
    if draws <= atoms:
        return torch.arange(draws + 1)
    furthest = torch.special.ndtri(torch.tensor(0.5 / draws, dtype=torch.float64))
    inner = (torch.special.ndtr(evenly(-1, 1, atoms + 1)[1:-1] * furthest) * draws).round().long()
    return torch.cat([inner, torch.tensor([0, draws])]).unique()


def condense(draws: Tensor, edges: Tensor) -> Tensor:
    """The means of the sorted rows of `draws` between `edges`, stretched to give back the variance within bins."""
    mean, weights = draws.mean(1, keepdim=True), edges.diff().double() / draws.shape[1]
    atoms = bin_means(draws - mean, edges)
    stretch = (draws.var(1, correction=0) / (atoms**2 @ weights).clamp(min=TINY)).sqrt()
    return mean + stretch[:, None] * atoms
