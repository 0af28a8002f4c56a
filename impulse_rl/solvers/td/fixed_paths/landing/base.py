"""What every landing rule can do. A rule has to supply `freeze`."""

from abc import ABC, abstractmethod

import torch
from torch import nn

from impulse_rl.numerics import Function
from impulse_rl.numerics.random import Random
from impulse_rl.problem.randomization import Randomization
from impulse_rl.solvers.td.fixed_paths.environment import Environment
from impulse_rl.solvers.td.fixed_paths.frozen import Frozen


class LandingRule(nn.Module, ABC):
    """A module only so that what a rule adapts, in buffers, is saved with the network."""

    is_random = True  # so ψ never stops moving altogether

    def __init__(self, environment: Environment, points: int, device: torch.device) -> None:
        super().__init__()
        self.environment, self.count, self.device = environment, points, device

    @abstractmethod
    def freeze(self, value: Function, law: Randomization, random: Random) -> Frozen:
        """Evaluate ψ on `count` landing points, and return Mψ."""

    def metrics(self) -> dict[str, float]:
        """Columns for the history."""
        return {}

    def landing_law(self, law: Randomization) -> Randomization:
        """`law` with the landing law that the rule last used."""
        return law
