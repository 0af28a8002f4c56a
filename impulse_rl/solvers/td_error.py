"""TD targets: what ψ(x) should be, given one step from x. The TD error is target - ψ(x).

Each returns the target and the probability of intervening after each branch. Shapes: `value` and `step.dt` are
(n,); `value_after` and `intervene`, which is Mψⁿ, are (n, branches). Callers hold the target fixed: descending
through it as well would minimise ψ's quadratic variation instead of solving the equation.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.simulation.transitions import Transitions
from impulse_rl.solvers.fit import Randomization
from impulse_rl.solvers.intervention import FORBIDDEN, Frozen
from impulse_rl.solvers.networks import Network, Spline


def logistic_target(
    step: Transitions,
    value_after: Tensor,
    intervene: Tensor,
    r: float,
    randomization: Randomization,
    allowed: Tensor,
) -> tuple[Tensor, Tensor]:
    """Wait one step, then intervene with probability πΔt / (1 + πΔt). `intervene` is read after the step.

    This is the exact randomized Bellman equation for decisions Δt apart, however long Δt is. As Δt → 0 the
    gain from deciding, λ₁ log(1 + πΔt), becomes the continuous λ₁πΔt. Nothing in it overflows or needs a clip.

    `allowed` (n,) is the chance that the step ends in a decision at all. Below 1 it caps π smoothly at allowed / Δt.
    """
    temperature = randomization.lambda1
    allowed = allowed[:, None]
    log_odds = (value_after - intervene) / temperature + (randomization.rate * step.dt[:, None] / allowed).log()
    log_odds = log_odds.clamp(min=-200)
    decided = value_after - allowed * temperature * torch.nn.functional.softplus(log_odds, threshold=40)
    return step.f * step.dt + (-r * step.dt).exp() * (decided @ step.weights), allowed * log_odds.sigmoid()


def paper_target(
    step: Transitions,
    value: Tensor,
    value_after: Tensor,
    intervene: Tensor,
    r: float,
    randomization: Randomization,
) -> tuple[Tensor, Tensor]:
    """The paper's: intervene with probability πΔt, clipped at 1. `intervene`, of shape (n,), is read at x."""
    temperature, rate = randomization.lambda1, randomization.rate
    intervene = intervene.minimum(value + 200 * temperature)  # so that a forbidden jump, times no chance, is 0
    log_pi = ((value - intervene) / temperature).minimum(-step.dt.log() - math.log(rate))
    chance = rate * log_pi.exp() * step.dt
    waited = (-r * step.dt).exp() * (value_after @ step.weights)
    entropy = chance * (1 - log_pi)  # R(π) Δt
    target = step.f * step.dt + (1 - chance) * waited + chance * intervene - temperature * entropy
    return target, chance[:, None].expand_as(value_after)


@dataclass(frozen=True)
class Equation:
    """What ψ must satisfy during one outer iteration."""

    network: Network
    frozen: Frozen | None  # None for the cost of never intervening
    law: Randomization
    r: float
    rate: float  # the problem's own scale of 1 / time
    ceiling: float  # on π
    paper: bool

    def intervention_values(self, step: Transitions) -> Tensor:
        """Mψⁿ where the target reads it. Call this before the network moves on from ψⁿ."""
        states = step.x[:, None] if self.paper else step.after
        if self.frozen is None:
            return torch.full_like(states[..., 0], FORBIDDEN)
        value = torch.cat([self.network(part) for part in states.split(2**11)])
        return value - self.frozen.advantage(states, value)

    def td_errors(self, step: Transitions, value: Tensor, intervene: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The TD errors (n,), their weights (n,), and the probabilities of intervening (n, branches).

        The weight 1 / ((rate + π) Δt) turns an error into a correction of ψ. It leaves the fixed point where
        it is, and stops the stiff action region from drowning out the rest. The paper weights all alike.
        """
        value_after = self.network(step.after)
        if self.paper:
            target, chance = paper_target(step, value, value_after, intervene[:, 0], self.r, self.law)
            return target - value, 1 / (self.rate * step.dt), chance
        target, chance = logistic_target(step, value_after, intervene, self.r, self.law, self._allowed(step))
        # Far out, where f is large, a π that is still too small must not make for a huge correction.
        urgency = (step.f - step.f.median()).clamp(min=0) / self.network.unit
        return target - value, 1 / ((self.rate + urgency) * step.dt + chance @ step.weights), chance

    def _allowed(self, step: Transitions) -> Tensor:
        allowed = (self.ceiling * step.dt).clamp(max=1)
        if isinstance(self.network, Spline) and (self.law.classical or self.ceiling < math.inf):
            # A spline cannot bend within a cell, and rings if π asks it to. Allow ten decisions per cell crossed.
            moves = (step.after[..., 0] - step.x) / self.network.cell_width(step.x)
            crossed = (moves @ step.weights).abs() + moves**2 @ step.weights
            allowed = allowed.minimum(10 * crossed.maximum(self.rate * step.dt))
        return allowed
