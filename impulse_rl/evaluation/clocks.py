"""How a controlled path is stepped in continuous time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.numerics.random import Random


class Tick(NamedTuple):
    x: Tensor  # (n, dim), the states at the next decision
    dt: Tensor  # (n,), the time that passed
    pushed: dict[int, Tensor]  # by side, what a reflecting bound cut off on the way: (n,)


class Clock(ABC):
    dt: float  # a typical step
    chain = 1  # the most jumps at one instant

    @abstractmethod
    def advance(self, x: Tensor, random: Random) -> Tick: ...


@dataclass
class EvenClock(Clock):
    """The policy is consulted every `dt`."""

    dynamics: Dynamics
    dt: float

    def advance(self, x: Tensor, random: Random) -> Tick:
        dt = torch.full_like(x[:, :1], self.dt)
        return Tick(self.dynamics.step(x, dt, random.normal(len(x), self.dynamics.noise_dim)), dt[:, 0], {})
