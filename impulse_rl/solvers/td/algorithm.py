"""Algorithm 1 of Cao, Dong and Yang. The paper's protocol and our defaults are choices of its parts.

M and μ*       problem/intervention.py: intervention_value, jump_law
π              problem/randomization.py: log_intensity
the TD error   fixed_paths/td_error.py: paper_error, logistic_error
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, Generic, TypeVar

import torch

from impulse_rl.numerics.random import Random
from impulse_rl.solvers.td.annealing import Stage
from impulse_rl.solvers.td.progress import Progress

Operator = TypeVar("Operator")
Experience = TypeVar("Experience")


class Learner(ABC, Generic[Operator, Experience]):
    """ψ, and the steps that improve it."""

    progress: Progress
    saved: Mapping[str, Any]  # the parts that change, each with a state_dict

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed, self.device = seed, device

    @abstractmethod
    def stage(self) -> Stage:
        """The problem that the next outer iteration solves."""

    @abstractmethod
    def freeze(self, stage: Stage, random: Random) -> Operator:
        """M for the present ψ."""

    @abstractmethod
    def gather(self, random: Random) -> Experience: ...

    @abstractmethod
    def fit(self, operator: Operator, stage: Stage, experience: Experience, random: Random) -> dict[str, float]:
        """Drive the TD error towards zero. Return its root mean square as `td_residual`, and any other metrics."""

    def random(self, *stream: int | str) -> Random:
        return Random(self.seed, *stream, device=self.device)

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self.saved.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self.saved.items():
            part.load_state_dict(state[name])


@torch.no_grad()
def algorithm_1(learner: Learner[Any, Any]) -> Iterator[dict[str, float]]:
    """Improve ψ until it settles. After each outer iteration, yield its row of the history."""
    progress = learner.progress
    while not progress.finished:
        random = learner.random("iteration", progress.iteration)
        stage = learner.stage()  # λ, and a cap on π that rises

        # Freeze Mψⁿ⁻¹.
        operator = learner.freeze(stage, random)

        # Find ψⁿ: drive the TD error to zero, with π = exp((ψ - Mψⁿ⁻¹) / λ₁).
        experience = learner.gather(random)
        metrics = learner.fit(operator, stage, experience, random)

        yield progress.record(stage, metrics)
