"""TD errors: what ψ(x) should be, given one step from x, less what it is.

Each also returns the chance of intervening after each branch. Shapes: `value` and `step.dt` are (n,), and
`value_after` is (n, branches). Callers hold the target fixed: descending through it as well would minimise ψ's
quadratic variation instead of solving the equation.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from impulse_rl.networks.base import Network
from impulse_rl.problem.intervention import FORBIDDEN
from impulse_rl.problem.randomization import LOG_NEVER, log_intensity
from impulse_rl.problem.transitions import Transitions
from impulse_rl.solvers.td.annealing import Stage
from impulse_rl.solvers.td.fixed_paths.frozen import Frozen

LINEAR_FROM = 40  # softplus(z) is z to all digits of a float64
BLOCK = 2**11  # states evaluated at a time


def paper_error(
    step: Transitions, value: Tensor, value_after: Tensor, intervene: Tensor, stage: Stage
) -> tuple[Tensor, Tensor]:
    """The paper's: intervene now with probability πΔt, clipped at 1. `intervene` (n,) is Mψⁿ at x."""
    law = stage.law
    advantage = (value - intervene).clamp(min=LOG_NEVER * law.lambda1)
    log_pi = log_intensity(advantage, law.lambda1, law.rate).minimum(-step.dt.log())
    chance = log_pi.exp() * step.dt
    entropy = chance * (1 - (log_pi - math.log(law.rate)))  # R(π) Δt
    waited = (-stage.r * step.dt).exp() * step.mean(value_after)
    target = step.f * step.dt + (1 - chance) * waited + chance * (value - advantage) - law.lambda1 * entropy
    return target - value, chance[:, None].expand_as(value_after)


def logistic_error(
    step: Transitions, value: Tensor, value_after: Tensor, intervene: Tensor, stage: Stage, decides: Tensor
) -> tuple[Tensor, Tensor]:
    """Wait one step, then intervene with probability πΔt / (1 + πΔt). `intervene` is Mψⁿ after the step.

    This is the exact randomized Bellman equation for decisions Δt apart, however long Δt is. As Δt → 0 the
    gain from deciding, λ₁ log(1 + πΔt), becomes the continuous λ₁πΔt. Nothing in it overflows or needs a clip.

    `decides` (n, 1) is the chance that the step ends in a decision at all. Below 1 it caps π smoothly.
    """
    law = stage.law
    log_odds = log_intensity(value_after - intervene, law.lambda1, law.rate) + (step.dt[:, None] / decides).log()
    gain = decides * law.lambda1 * softplus(log_odds, threshold=LINEAR_FROM)
    target = step.f * step.dt + (-stage.r * step.dt).exp() * step.mean(value_after - gain)
    return target - value, decides * log_odds.sigmoid()


class TdErrors(NamedTuple):
    error: Tensor  # (n,)
    weight: Tensor  # (n,), which turns an error into a correction of ψ and leaves the fixed point where it is
    chance: Tensor  # (n, branches), of intervening
    branch_weights: Tensor  # (n, branches)


@dataclass(frozen=True)
class Equation(ABC):
    """What ψ must satisfy during one outer iteration."""

    network: Network
    frozen: Frozen
    stage: Stage

    @abstractmethod
    def errors(self, step: Transitions, value: Tensor, value_after: Tensor, intervene: Tensor) -> TdErrors: ...

    @abstractmethod
    def when_deciding(self, before: Tensor, after: Tensor) -> Tensor:
        """Of something known before the step and after each branch, that at the moment of the decision."""

    def net_of_average(self, step: Transitions) -> Transitions:
        """With model.r=0, the value counts only what f exceeds the average cost by."""
        gain = self.stage.gain
        return step if gain is None else replace(step, f=step.f - gain.rate * self.network(gain.anchor))

    def intervention_values(self, step: Transitions) -> Tensor:
        """Mψⁿ where the TD error reads it. Call this before the network moves on from ψⁿ."""
        states = self.when_deciding(step.x, step.after)
        value = torch.cat([self.network(part) for part in states.split(BLOCK)])
        return value - self.frozen.advantage(states, value)

    def current_errors(self, step: Transitions) -> TdErrors:
        """Those of ψⁿ itself."""
        value, value_after = self.network(step.x), self.network(step.after)
        deciding = self.when_deciding(value, value_after)
        intervene = deciding - self.frozen.advantage(self.when_deciding(step.x, step.after), deciding)
        return self.errors(step, value, value_after, intervene)


class PaperEquation(Equation):
    def when_deciding(self, before: Tensor, after: Tensor) -> Tensor:
        return before[:, None]

    def errors(self, step: Transitions, value: Tensor, value_after: Tensor, intervene: Tensor) -> TdErrors:
        error, chance = paper_error(self.net_of_average(step), value, value_after, intervene[:, 0], self.stage)
        return TdErrors(error, 1 / (self.stage.rate * step.dt), chance, step.weights)


class LogisticEquation(Equation):
    def when_deciding(self, before: Tensor, after: Tensor) -> Tensor:
        return after

    def errors(self, step: Transitions, value: Tensor, value_after: Tensor, intervene: Tensor) -> TdErrors:
        """The weight is about 1 / ((rate + π) Δt), which stops the stiff action region from drowning out the rest."""
        decides = (self.stage.cap * step.dt).clamp(max=1)
        if self.stage.law.classical or not self.stage.final:  # a given λ must get its own π in the end
            decides = decides.minimum(self.network.most_decisions(step))
        step, rescued = self.net_of_average(step).rescued(value_after, intervene)
        value_after, intervene = intervene.where(rescued, value_after), intervene.masked_fill(rescued, FORBIDDEN)
        error, chance = logistic_error(step, value, value_after, intervene, self.stage, decides[:, None])
        chance = chance.masked_fill(rescued, 1)
        # Far out, where f is large, a π that is still too small must not make for a huge correction.
        urgency = (step.f - step.f.median()).clamp(min=0) / self.network.unit
        # The chance after a lone branch knows that branch's noise, and a weight that did so would bias ψ.
        stiffness = step.mean(chance) if step.branches > 1 else 0
        return TdErrors(error, 1 / ((self.stage.rate + urgency) * step.dt + stiffness), chance, step.weights)


EQUATIONS: dict[str, type[Equation]] = {"logistic": LogisticEquation, "paper": PaperEquation}
