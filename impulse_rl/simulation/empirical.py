"""A simulator that replays observed moves, whatever their law."""

from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.simulation.regions import interpolate, locate
from impulse_rl.simulation.transitions import bin_means

MOST_SHOCKS = 8192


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


class Empirical:
    """Draws an observed move. If `states` is given, one seen from a similar state, shifted and scaled to this one."""

    noise_dim, gaussian = 1, False

    def __init__(self, moves: Tensor, states: Tensor | None, period: float) -> None:
        self.period: float | None = period
        ends, groups = moves.new_tensor([0, 1]), 1
        self.profile, self._edges = Profile(ends, 0 * ends, 0 * ends + 1), ends
        if states is not None:
            states, order = states.sort(stable=True)
            self.profile, groups = _fit_profile(states, moves[order]), min(max(len(moves) // 1000, 1), 16)
            moves = self.profile.shocks(states, moves[order])
            self._edges = states[torch.linspace(0, len(states) - 1, groups + 1).long()]
        self._shocks = moves[: len(moves) // groups * groups].reshape(groups, -1).sort(1).values
        if self.size > MOST_SHOCKS:  # average neighbours
            edges = torch.linspace(0, self.size, MOST_SHOCKS + 1, dtype=torch.float64).round().long()
            self._shocks = bin_means(self._shocks, edges)
        if states is not None:  # a group's own mean would put back the noise that the profile smoothed away
            self._shocks = self._shocks - self._shocks.mean(1, keepdim=True)

    @property
    def size(self) -> int:
        """How many different moves there are from a state. That many branches take each exactly once."""
        return self._shocks.shape[1]

    def step(self, x: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        self._shocks, count = self._shocks.to(x), self._shocks.shape[1]
        rank = (torch.special.ndtr(noise) * count).long().clamp(max=count - 1)
        mean, size = self.profile(x)
        return x + mean + size * self._shocks[locate(self._edges.to(x), x)[0], rank]


def _fit_profile(states: Tensor, moves: Tensor) -> Profile:
    """Local linear regression on the nearest states, which are sorted. The more rows, the more local."""
    count = len(states)
    nodes = states[(torch.linspace(0.002, 0.998, 41) * (count - 1)).long()].unique()
    nodes = nodes if len(nodes) > 1 else states[[0, -1]] + states.new_tensor([0, 1e-9])
    window = min(count, int(3 * count**0.8))

    def smooth(y: Tensor) -> Tensor:
        fitted = []
        for node in nodes:
            first = min(max(int(torch.searchsorted(states, node)) - window // 2, 0), count - window)
            offset, near = states[first : first + window] - node, y[first : first + window]
            weights = 1.001 - (offset / offset.abs().max().clamp(min=1e-300)) ** 2
            weights = weights / weights.sum()
            center = weights @ offset
            slope = (weights * (offset - center)) @ near / (weights @ (offset - center) ** 2).clamp(min=1e-300)
            fitted.append(weights @ near - slope * center)
        return torch.stack(fitted)

    means = smooth(moves)
    spread = (moves - interpolate(nodes, means, states)).abs()
    return Profile(
        nodes, means, smooth(spread).clamp(min=0.05 * float(spread.mean()) + 1e-9 * float(moves.abs().max()))
    )
