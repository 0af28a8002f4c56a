"""What every solver can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch

from impulse_rl.config.schema import Settings
from impulse_rl.fit import Fit
from impulse_rl.learner.algorithm import Learner
from impulse_rl.problem.randomization import Randomization
from impulse_rl.task import Task

Trainer = Callable[[Learner], None]  # takes a learner through Algorithm 1, and may watch and save it on the way

SPAN_OF_LAW = 3  # an automatic landing law covers the range with this many standard deviations each way


class Solver(ABC):
    reference: str | None = None  # the exact solution that this one is, and so is not measured against
    advice = "Try another solver.nodes"  # if it does not converge
    policy_name = "exact"  # in a backtest

    def __init__(self, settings: Settings, task: Task) -> None:
        self.settings = settings
        self.transitions = 0  # that it learns from

    @abstractmethod
    def solve(self, task: Task, train: Trainer) -> Fit: ...

    def solve_roughly(self, task: Task) -> Fit:
        """The classical problem on the line, coarsely, from no more than this solver may know."""
        raise NotImplementedError

    def law(self, task: Task) -> Randomization | None:
        """None for a solver of the classical problem."""
        return None

    def chosen(self) -> dict[str, Any]:
        """What its own `auto` settings became."""
        return {}


def randomization(settings: Settings, task: Task, lowest: tuple[float, float]) -> Randomization:
    """`auto` takes the `lowest` λs that the solver can bear, as shares of the fixed cost, and the problem's own rate.

    A given λ₁ keeps the paper's unit of intensity, one per unit of time.
    """
    scales, classical = task.scales, settings.lambda1 == "auto"
    lambda1 = lowest[0] * task.costs.fixed_cost if settings.lambda1 == "auto" else settings.lambda1
    lambda2 = lowest[1] * task.costs.fixed_cost if settings.lambda2 == "auto" else settings.lambda2
    if classical:
        rate, mean, std = scales.rate, scales.center, scales.width
    else:
        rate, mean, std = 1.0, scales.range.middle, scales.range.half_width / SPAN_OF_LAW
    if settings.landing_mean != "auto":
        mean = torch.full_like(mean, settings.landing_mean)
    if settings.landing_std != "auto":
        std = torch.full_like(std, settings.landing_std)
    free_landing = classical and settings.landing_mean == settings.landing_std == "auto"
    return Randomization(lambda1, lambda2, rate, mean, std, classical, free_landing)
