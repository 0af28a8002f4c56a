"""The outer iterations start from a mild problem, and approach the real one in stages.

In one iteration a trigger moves outwards by about the distance that the process covers in a time 1/π. So it has
to find its place while π is still small: a cap on π doubles at each stage.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from impulse_rl.problem.randomization import Randomization

STAGES = 14
FIRST_CAP = 0.3  # on π, in units of the problem's own rate
DISCOUNT_STAGES = 2 / 3  # the share of the stages over which a raised discount rate comes down


class Gain(NamedTuple):
    """With model.r=0, the average cost is `rate` times ψ at the `anchor`. `Problem` says why."""

    rate: float
    anchor: Tensor  # (1, dim)


@dataclass(frozen=True)
class Stage:
    """The problem that one outer iteration solves."""

    number: int
    law: Randomization
    r: float
    rate: float  # the problem's own scale of 1 / time
    cap: float = math.inf  # on π
    gain: Gain | None = None

    @property
    def final(self) -> bool:
        return self.cap == math.inf

    def level_decay(self, dt: Tensor, survival: Tensor | float = 1.0) -> Tensor:
        """What adding 1 to ψ, and so to Mψ, takes off the TD error of a step."""
        return 1 - (-self.r * dt).exp() * survival + (self.gain.rate * dt if self.gain else 0)


@dataclass(frozen=True)
class Annealing:
    law: Randomization
    r: float
    first_r: float
    rate: float
    period: float
    stages: int  # 0 for none
    gain: Gain | None

    def stage(self, number: int) -> Stage:
        if number > self.stages or not self.stages:
            return Stage(number, self.law, self.r, self.rate, math.inf, self.gain)
        progress = number / self.stages
        effective_r = self.r + (self.gain.rate if self.gain else 0)
        r = self.r + effective_r * ((self.first_r / effective_r) ** max(0, 1 - progress / DISCOUNT_STAGES) - 1)
        cap = FIRST_CAP * self.rate * 2 ** (progress * STAGES)
        is_idle = cap * self.period >= 1 and r == self.r  # it allows a decision every period
        return Stage(number, self.law, r, self.rate, math.inf if is_idle else cap, self.gain)
