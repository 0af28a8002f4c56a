"""Where the coordinates go that are only observed, such as an interest rate or a regime of demand."""

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.numerics.random import Random
from impulse_rl.problem.problem import Problem

PATHS, MOST_STEPS, KEPT = 128, 400, 2048
CYCLES = 20  # they are followed for this many times the problem's own time, unless the discount bites first
FIRST_STEP, STEP_SHARE = 1e-3, 0.25  # of that time, and then of their spread so far


def visited_states(problem: Problem, start: Tensor, rate: float) -> Tensor:
    """States `(n, dim)` on paths from `start`, along which the coordinates that can jump are held still.

    No other value is ever made up for an observed coordinate: between two regimes, the model may mean nothing.
    """
    random, held = Random(0, "observed"), problem.feasible.movable
    x, dt, time = start.repeat(PATHS, 1), start.new_tensor([FIRST_STEP / rate]), 0.0
    states = [x]
    while time < min(CYCLES / rate, 1 / problem.effective_r) and len(states) < MOST_STEPS:
        dt = problem.dynamics.usable_dt(dt)
        moved = problem.dynamics.step(x, dt, random.normal(PATHS, problem.dynamics.noise_dim))
        states.append(x := start.where(held, problem.bounds.clamp(moved)))
        share = ((x - states[-2]).norm(dim=0) / (x - start).norm(dim=0).clamp(min=TINY)).max()
        time, dt = time + float(dt), dt * (2 if share < STEP_SHARE else 1)
    every = torch.cat(states)
    return every[random.integers(len(every), KEPT)]
