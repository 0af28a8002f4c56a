"""How a controlled path is stepped and charged."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.numerics.random import Random


class Clock(ABC):
    dt: float  # a typical step
    chain = 1  # the most jumps at one instant

    @abstractmethod
    def advance(self, x: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """The states `(n, dim)` at the next decision, and the time `(n,)` that passed."""

    def accrued(self, opening: Tensor | float, closing: Tensor, dt: Tensor) -> Tensor:
        """What a flow comes to over a step, given its discounted rates at the two ends."""
        return dt * (opening + closing) / 2

    def perpetuity(self, r: float) -> float:
        """What a flow of 1 for ever is worth."""
        return 1 / r


@dataclass
class EvenClock(Clock):
    """The policy is consulted every `dt`."""

    dynamics: Dynamics
    dt: float

    def advance(self, x: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        dt = self.dynamics.usable_dt(torch.full_like(x[:, :1], self.dt))
        return self.dynamics.step(x, dt, random.normal(len(x), self.dynamics.noise_dim)), dt[:, 0]


class PeriodClock(EvenClock):
    """One decision a period, which is charged on the state that the decision leaves."""

    def accrued(self, opening: Tensor | float, closing: Tensor, dt: Tensor) -> Tensor:
        return dt * opening

    def perpetuity(self, r: float) -> float:
        return self.dt / -math.expm1(-r * self.dt)
