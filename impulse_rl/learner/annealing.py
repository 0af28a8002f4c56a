"""The outer iterations start from a mild problem, and approach the real one in stages.

In one iteration a trigger moves outwards by about the distance that the process covers in a time 1/π. So it has
to find its place while π is still small: a cap on π doubles at each stage.
"""

import math
from dataclasses import dataclass

from impulse_rl.problem.randomization import Randomization

STAGES = 14
FIRST_CAP = 0.3  # on π, in units of the problem's own rate
DISCOUNT_STAGES = 2 / 3  # the share of the stages over which a raised discount rate comes down
CAUGHT_UP = 0.2  # a larger change in ψ's shape means that the triggers are still on their way


@dataclass(frozen=True)
class Stage:
    """The problem that one outer iteration solves."""

    number: int
    law: Randomization
    r: float
    rate: float  # the problem's own scale of 1 / time
    cap: float = math.inf  # on π

    @property
    def final(self) -> bool:
        return self.cap == math.inf


@dataclass(frozen=True)
class Annealing:
    law: Randomization
    r: float
    first_r: float
    rate: float
    stages: int  # 0 for none
    patient: bool  # repeat a stage until ψ has caught up with it

    def next_stage(self, history: list[dict[str, float]]) -> Stage:
        if self.patient and len(history) > 1:
            return self.stage(int(history[-1]["stage"]) + (history[-1]["shape_change"] < CAUGHT_UP))
        return self.stage(len(history))

    def stage(self, number: int) -> Stage:
        if number > self.stages or not self.stages:
            return Stage(number, self.law, self.r, self.rate)
        progress = number / self.stages
        r = self.r * (self.first_r / self.r) ** max(0, 1 - progress / DISCOUNT_STAGES)
        return Stage(number, self.law, r, self.rate, FIRST_CAP * self.rate * 2 ** (progress * STAGES))
