"""How observed moves depend on the state that they start from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.data.history import History
from impulse_rl.numerics import TINY
from impulse_rl.numerics.interpolation import interpolate

NODES = 41
OUTLIERS = 0.002  # the share of states at each end that lie beyond the nodes
WINDOW, WINDOW_POWER = 3, 0.8  # a window of 3 n^0.8 states balances the bias of a local line against its noise
SMALLEST_SIZE = 0.05  # of the mean size: a local line may dip below zero


@dataclass(frozen=True)
class Profile:
    """The mean and the typical size of a move, by state. Beyond the nodes they are held constant."""

    nodes: Tensor
    means: Tensor
    sizes: Tensor

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        nodes = self.nodes.to(x)
        return interpolate(nodes, self.means.to(x), x), interpolate(nodes, self.sizes.to(x), x)

    def shocks(self, x: Tensor, moves: Tensor) -> Tensor:
        mean, size = self(x)
        return (moves - mean) / size

    def shocks_of(self, history: History) -> Tensor:
        return history.moves if history.states is None else self.shocks(history.states, history.moves)


FLAT = Profile(*torch.tensor([[0, 1], [0, 0], [1, 1]], dtype=torch.float64))  # under which a move is its own shock


def fit_profile(states: Tensor, moves: Tensor) -> Profile:
    """Local linear regression on the nearest `states`, which are sorted. The more rows, the more local."""
    count = len(states)
    nodes = states[(torch.linspace(OUTLIERS, 1 - OUTLIERS, NODES) * (count - 1)).long()].unique()
    if len(nodes) == 1:
        nodes = torch.cat([nodes, nodes + 1])
    window = min(count, int(WINDOW * count**WINDOW_POWER))

    def smooth(values: Tensor) -> Tensor:
        return torch.stack([_local_line(states, values, node, window) for node in nodes])

    means = smooth(moves)
    distances = (moves - interpolate(nodes, means, states)).abs()
    return Profile(nodes, means, smooth(distances).clamp(min=SMALLEST_SIZE * float(distances.mean()) + TINY))


def _local_line(states: Tensor, values: Tensor, node: Tensor, window: int) -> Tensor:
    """The value at `node` of the line through the nearest states, weighted by Epanechnikov's kernel."""
    first = min(max(int(torch.searchsorted(states, node)) - window // 2, 0), len(states) - window)
    offsets, values = states[first : first + window] - node, values[first : first + window]
    weights = 1 + 1 / window - (offsets / offsets.abs().max().clamp(min=TINY)) ** 2
    weights = weights / weights.sum()
    middle = weights @ offsets
    slope = (weights * (offsets - middle)) @ values / (weights @ (offsets - middle) ** 2).clamp(min=TINY)
    return weights @ values - slope * middle
