"""Where a simulation's moves come from."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from impulse_rl.numerics.random import Random
from impulse_rl.problem.clock import SLACK
from impulse_rl.problem.problem import Move, Problem
from impulse_rl.scales.scales import Scales

BANK_NUMBERS, BANK_ROWS = 2**21, (2**14, 2**17)  # moves that are drawn once: in all, and the fewest and most rows
LOOKS, LOOKS_PER_DISCOUNT = 100, 50  # at a policy that is not watched: between interventions, and in a time 1 / r
TICK_SHARE = 0.25  # of the time in which the drift pulls the state back


class Moves(ABC):
    dt: float  # the typical time between two decisions
    ticks = 1  # the moves in that time

    @abstractmethod
    def move(self, x: Tensor, t: Tensor | None, random: Random) -> Move:
        """From the user's coordinates `(..., paths, dim)`, at the times `(..., paths, 1)` if there is a clock."""


class EvenMoves(Moves):
    """Drawn from the dynamics, with decisions about `dt` apart. All axes but that of the paths share their noise."""

    def __init__(self, problem: Problem, scales: Scales, dt: float) -> None:
        self._dynamics, self._dim = problem.dynamics, problem.dim
        if problem.period:
            self.ticks, self._tick = max(1, math.floor(dt / problem.period)), problem.period
        else:
            if problem.clock:  # whole steps fill it
                dt = problem.clock.length / math.ceil((1 - SLACK) * problem.clock.length / dt)
            self.ticks = max(1, math.ceil(dt / _longest_tick(problem, scales)))
            self._tick = dt / self.ticks
        self.dt = self.ticks * self._tick

    def move(self, x: Tensor, t: Tensor | None, random: Random) -> Move:
        return Move(self._moved(x, t, random), x.new_tensor(self._tick))

    def _moved(self, x: Tensor, t: Tensor | None, random: Random) -> Tensor:
        return self._with_noise(x, t, random.normal(x.shape[-2], self._dynamics.noise_dim))

    def _with_noise(self, x: Tensor, t: Tensor | None, noise: Tensor) -> Tensor:
        dynamics = self._dynamics if t is None else self._dynamics.at(t)
        return dynamics.step(x, x.new_full((1,), self._tick), noise)


class ForkedMoves(EvenMoves):
    """The same in antithetic branches, for states `(k, paths, dim)`.

    If the moves depend neither on the state nor on time, they are drawn once, and each step then only picks some. Each
    coordinate of that bank's noise takes every quantile once, so that it adds no error to speak of.
    """

    def __init__(self, problem: Problem, scales: Scales, dt: float, branches: int, random: Random) -> None:
        super().__init__(problem, scales, dt)
        self._branches, self._bank, noise_dim = branches, None, self._dynamics.noise_dim
        if self._dynamics.steady and not self._dynamics.is_timed:
            rows = min(max(BANK_NUMBERS // max(noise_dim, 1), BANK_ROWS[0]), BANK_ROWS[1])
            noise = torch.special.ndtri((random.uniform(noise_dim, rows).argsort(1).T.double() + 0.5) / rows)
            self._bank = self._with_noise(noise.new_zeros(rows, self._dim), None, torch.stack([noise, -noise]))

    def _moved(self, x: Tensor, t: Tensor | None, random: Random) -> Tensor:
        pairs, paths = (self._branches + 1) // 2, x.shape[-2]
        if self._bank is not None:
            rows = random.integers(self._bank.shape[1], pairs, 1, paths)
            return x + self._bank[:, rows].transpose(0, 1).flatten(0, 1)[: self._branches]
        noise = random.normal(pairs, 1, paths, self._dynamics.noise_dim)
        return self._with_noise(x, t, torch.stack([noise, -noise], 1).flatten(0, 1)[: self._branches])


def usual_step(problem: Problem, scales: Scales) -> float:
    """The time between two looks at a policy."""
    return problem.period or 1 / (LOOKS * scales.rate + LOOKS_PER_DISCOUNT * (problem.r + problem.end_rate))


def _longest_tick(problem: Problem, scales: Scales) -> float:
    """A longer step of Euler's would overshoot where the drift pulls the state back."""
    if problem.dynamics.steady:
        return math.inf
    center, width = scales.center, scales.width
    x = problem.bounds.clamp(torch.cat([center[None], center + width.diag() / 2]))
    drift = problem.motion(x, width.expand_as(x)).mean
    slopes = (drift[1:] - drift[0]).diag() / (x[1:] - center).diag()
    return float(TICK_SHARE / slopes.nan_to_num(0, 0, 0).abs().max())
