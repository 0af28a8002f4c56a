"""Dynamics that replay observed moves, whatever their law."""

from typing import Self

import torch
from torch import Tensor

from impulse_rl.dynamics.base import PROBE_BRANCHES, Dynamics, Forks, Motion, Sources
from impulse_rl.dynamics.profile import FLAT, fit_profile
from impulse_rl.numerics.interpolation import bin_means, evenly, locate
from impulse_rl.numerics.random import Random

MOST_SHOCKS = 8192  # neighbours among more than these are averaged
GROUP_ROWS, MOST_GROUPS = 1000, 16  # states are grouped, so that the shape of the shocks may differ between them
STATES = 2048  # that a learner starts from


class Observed(Dynamics):
    """Draws an observed move. If `states` is given, one seen from a similar state, shifted and scaled to this one."""

    noise_dim = 1
    period: float

    def __init__(self, moves: Tensor, states: Tensor | None, period: float) -> None:
        self.period, self.profile, self._edges = period, FLAT, FLAT.nodes
        shocks = moves[None]
        if states is not None:
            states, order = states.sort(stable=True)
            self.profile = fit_profile(states, moves[order])
            groups = min(max(len(moves) // GROUP_ROWS, 1), MOST_GROUPS)
            self._edges = states[torch.linspace(0, len(states) - 1, groups + 1).long()]
            shocks = self.profile.shocks(states, moves[order])[: len(moves) // groups * groups].reshape(groups, -1)
            shocks = shocks - shocks.mean(1, keepdim=True)  # or they would put back the noise that was smoothed away
        self._shocks = shocks.sort(1).values
        if self.size > MOST_SHOCKS:
            self._shocks = bin_means(self._shocks, evenly(0, self.size, MOST_SHOCKS + 1).round().long())

    @classmethod
    def offered(cls, sources: Sources) -> Self | None:
        history = sources.history
        return None if history is None else cls(history.training_moves, history.training_states, history.dt)

    @property
    def size(self) -> int:
        """How many different moves there are from a state. That many branches take each exactly once."""
        return self._shocks.shape[1]

    def step(self, x: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        rank = (torch.special.ndtr(noise) * self.size).long().clamp(max=self.size - 1)
        group, _ = locate(self._edges.to(x), x)
        mean, size = self.profile(x)
        return x + mean + size * self._shocks.to(x)[group, rank]

    def usable_dt(self, dt: Tensor) -> Tensor:
        return torch.full_like(dt, self.period)

    def forks_needed(self, wanted: Forks) -> Forks:
        return Forks(STATES, self.size)

    def motion(self, x: Tensor, length: Tensor, r: float) -> Motion:
        return self._moments(x, self.usable_dt(x[:, 0]), PROBE_BRANCHES, Random(0, device=x.device))

    def _noise(self, states: int, branches: int, random: Random) -> Tensor:
        """Every state gets the same even quantiles, so no noise is added to that of the data."""
        levels = (torch.arange(branches, dtype=torch.float64, device=random.device) + 0.5) / branches
        return torch.special.ndtri(levels)[:, None]
