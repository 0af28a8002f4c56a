"""Whether a problem is that of a stock, which has measures of service and a textbook rule."""

from torch import Tensor

from impulse_rl.problem.bounds import DOWN, UP
from impulse_rl.problem.problem import Problem
from impulse_rl.scales.scales import Scales


def is_stock(problem: Problem, scales: Scales) -> bool:
    """Whether demand drains the state period by period, and orders refill it."""
    center, feasible = scales.center[None], problem.feasible
    if not (problem.period and (feasible.rise > 0).all() and (problem.motion(center, scales.width).mean < 0).all()):
        return False
    return DOWN not in feasible.sides or problem.dynamics.longest_move(center, scales.rate, UP) <= 0


def empty_level(problem: Problem) -> Tensor:
    return problem.feasible.lower.nan_to_num(neginf=0)
