"""A solved problem, as functions of float64 tensors `(n, dim)`."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from impulse_rl.fit import Fit
from impulse_rl.problem.randomization import Randomization, log_intensity
from impulse_rl.scaling.scales import Range
from impulse_rl.solution.policy import Policy
from impulse_rl.task import Task

State = dict[str, Any]  # tensors and plain values only: this is what checkpoint.pt holds

DENSITY_POINTS = 801
AT_ONCE = 1e6  # with lambda1=auto, a π of this many times the problem's rate only says "at once"
LARGEST = 1e300


class Controller(ABC):
    """It is made from its `state` alone, so a fresh one and one that is read back answer alike."""

    dim: int
    policy: Policy

    def __init__(self, state: State) -> None:
        self.state = state

    @abstractmethod
    def value(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def advantage(self, x: Tensor) -> Tensor:
        """ψ - Mψ, for a randomized solution."""

    def intensity(self, x: Tensor) -> Tensor:
        law = self.state["law"]
        return log_intensity(self.advantage(x), law["lambda1"], law["rate"]).exp().clamp(max=law["ceiling"])

    @abstractmethod
    def jump_density(self, x: Tensor, fit: Fit, task: Task) -> tuple[Tensor, Tensor]:
        """An even grid of jumps from the state x `(dim,)` along its first coordinate, and the density of μ* on it."""

    @abstractmethod
    def policy_table(self, reported: Range) -> tuple[str, dict[str, Tensor]]:
        """The name and the columns of a table that shows the policy."""


def law_state(law: Randomization | None) -> State | None:
    if law is None:
        return None
    ceiling = AT_ONCE * law.rate if law.classical else LARGEST
    return {"lambda1": law.lambda1, "lambda2": law.lambda2, "rate": law.rate, "ceiling": ceiling}
