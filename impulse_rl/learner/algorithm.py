"""Algorithm 1 of Cao, Dong and Yang. The paper's protocol and our defaults are choices of its parts.

M and μ*       problem/intervention.py: intervention_value, jump_law
π              problem/randomization.py: log_intensity
the TD error   learner/td_error.py: paper_error, logistic_error
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from impulse_rl.learner.annealing import Annealing
from impulse_rl.learner.experience import Experience
from impulse_rl.learner.frozen import NeverIntervene
from impulse_rl.learner.gradient import GradientSteps
from impulse_rl.learner.landing.base import LandingRule
from impulse_rl.learner.networks.base import Network
from impulse_rl.learner.progress import Progress
from impulse_rl.learner.td_error import Equation
from impulse_rl.learner.transitions import Transitions
from impulse_rl.numerics.random import Random


@dataclass(frozen=True)
class Learner:
    network: Network  # ψ
    experience: Experience  # paths without control, simulated once, or the policy's own
    landing: LandingRule  # how the integral in M is taken
    equation: type[Equation]  # which TD error
    annealing: Annealing
    gradient: GradientSteps
    solve: Callable[[Equation, Transitions, Random], Tensor]  # the TD step of the other iterations
    progress: Progress
    seed: int

    def random(self, *stream: int | str) -> Random:
        return Random(self.seed, *stream, device=self.network.unit.device)

    def state_dict(self) -> dict[str, Any]:
        parts = ("network", "experience", "landing", "gradient", "progress")
        return {name: getattr(self, name).state_dict() for name in parts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in state.items():
            getattr(self, name).load_state_dict(part)


@torch.no_grad()
def algorithm_1(learner: Learner) -> Iterator[dict[str, float]]:
    """Improve ψ until it settles. After each outer iteration, yield its row of the history."""
    psi, progress = learner.network, learner.progress
    while not progress.finished:
        n = len(progress.history)
        random = learner.random("iteration", n)
        stage = learner.annealing.next_stage(progress.history)  # a cap on π, which rises

        # ψ⁰ is the cost of never intervening. From then on, freeze Mψⁿ⁻¹.
        frozen = NeverIntervene() if n == 0 else learner.landing.freeze(psi, stage.law, random)
        equation = learner.equation(psi, frozen, stage)

        # Find ψⁿ: drive the TD error to zero, with π = exp((ψ - Mψⁿ⁻¹) / λ₁).
        transitions = learner.experience.gather(random)
        if n in learner.gradient.iterations:
            residual = learner.gradient.descend(equation, transitions, n, random)
        else:
            residual = learner.solve(equation, transitions, random)

        yield progress.record(stage, residual, learner.landing.metrics())
