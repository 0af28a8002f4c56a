"""The learner: Algorithm 1 of Cao, Dong and Yang.

    ψ⁰ = the cost of never intervening
    for n = 1, ..., N:  freeze Mψⁿ⁻¹, then improve ψ by TD steps against it

A TD step is a semi-gradient step on the whole network, or a least-squares solve of its last layer. The learner
gets transitions and a rule for M, which prices jumps pointwise. It never gets the drift or the volatility.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import OptimizerSettings, TdSettings
from impulse_rl.errors import Diverged
from impulse_rl.simulation.regions import Region
from impulse_rl.simulation.simulators import Random
from impulse_rl.simulation.transitions import Transitions
from impulse_rl.solvers.fit import Fit, Randomization
from impulse_rl.solvers.intervention import Sampled
from impulse_rl.solvers.landing import LandingRule, QuadratureRule
from impulse_rl.solvers.networks import Mlp, Network
from impulse_rl.solvers.td_error import Equation
from impulse_rl.solvers.td_steps import GradientSteps, least_squares_step

FINAL_SOLVES = 5  # outer iterations of least squares that close a run of gradient steps
STAGES = 14  # of annealing


@dataclass(frozen=True)
class Units:
    """The problem's own scales, as far as the learner needs them."""

    r: float
    rate: float
    cost: float
    watched: Tensor  # (n, dim), the states at which convergence is judged


class Learner:
    def __init__(
        self,
        transitions: Transitions,
        network: Network,
        rule: LandingRule,
        randomization: Randomization,
        units: Units,
        td: TdSettings,
        optimizer: OptimizerSettings,
        seed: int,
    ) -> None:
        self.transitions, self.network, self.rule, self.randomization = (
            transitions,
            network,
            rule,
            randomization,
        )
        self.units, self.td, self.seed, self.iterations = units, td, seed, int(td.iterations)
        self.gradient = GradientSteps(network, optimizer, int(td.steps), td.batch, units.cost) if td.steps else None
        self.gradient_iterations = 0
        if self.gradient:
            self.gradient_iterations = self.iterations - td.least_squares * min(FINAL_SOLVES, self.iterations // 2)
        self.stages = 0 if td.error == "paper" else min(STAGES, self.iterations // 2)
        self.history: list[dict[str, float]] = []

    def settled(self, tolerance: float) -> bool:
        """Whether ψ has stopped moving, with annealing and any gradient steps behind it."""
        last = self.history[-1]
        return (
            last["stage"] > self.stages and last["iteration"] >= self.gradient_iterations and last["change"] < tolerance
        )

    @property
    def finished(self) -> bool:
        return bool(self.history) and (len(self.history) > self.iterations or self.settled(self.td.tolerance))

    def advance(self) -> dict[str, float]:
        """Run the next outer iteration, and return its row of the history."""
        n = stage = len(self.history)
        if n > 1 and not self.gradient:  # cool further only once the solves have caught up
            stage = int(self.history[-1]["stage"]) + (self.history[-1]["shape_change"] < 0.2)
        row = {"iteration": n, "stage": stage} | {name: float(value) for name, value in self.iterate(n, stage).items()}
        # The exact iterates fall from ψ⁰. Gradient steps that leave it far behind do not come back.
        exploded = 0 < n <= self.gradient_iterations and row["size"] > 100 * (
            self.history[0]["size"] + self.transitions.f.abs().mean() / self.units.r
        )
        if exploded or not all(map(math.isfinite, row.values())):
            advice = "Lower optimizer.lr" if self.gradient else "Check the model far from its range"
            raise Diverged(f"The value diverged in outer iteration {n}. {advice}.")
        self.history.append(row)
        return row

    @torch.no_grad()
    def iterate(self, n: int, stage: int) -> dict[str, Tensor | float]:
        """Outer iteration n, without reading any number back from the device."""
        random = Random(self.seed, "iteration", n, device=self.transitions.x.device)
        before = self.network(self.units.watched)
        equation = self.equation(stage, random, intervene=n > 0)
        if self.gradient and 0 < n <= self.gradient_iterations:
            span = ((n - 1) / self.gradient_iterations, n / self.gradient_iterations)
            residual = self.gradient.run(equation, self.transitions, span, random)
        else:
            residual = least_squares_step(equation, self.transitions, random)
        after = self.network(self.units.watched)
        size = after.square().mean().sqrt().clamp(min=self.units.cost)
        return {
            "lambda1": equation.law.lambda1,
            "lambda2": equation.law.lambda2,
            "size": size,
            "change": (after - before).square().mean().sqrt() / size,
            "shape_change": (after - before).std() / (after.std() + self.units.cost),
            "td_residual": residual / size,
        } | self.rule.metrics()

    def equation(self, stage: int, random: Random, intervene: bool = True) -> Equation:
        """Freeze Mψ. While annealing, λ falls from half the fixed cost and a cap on π doubles at each stage.

        A trigger moves outwards by about the distance that the process covers in time 1/π at each iteration,
        so it has to find its place before π is large.
        """
        law, ceiling, r = self.randomization, math.inf, self.units.r
        if stage <= self.stages > 0:
            law = law.warmed(self.units.cost / 2, stage / self.stages)
            ceiling = 0.3 * self.units.rate * 2 ** (stage * STAGES / self.stages)
            if isinstance(self.network, Mlp):  # ψ⁰ is about f / r, and it cannot hold that beside the final ψ
                r = max(r, self.units.rate * (r / self.units.rate) ** (1.5 * stage / self.stages))
        frozen = self.rule.freeze(self.network, law, random) if intervene else None
        return Equation(self.network, frozen, law, r, self.units.rate, ceiling, self.td.error == "paper")

    @torch.no_grad()
    def conclude(self, region: Region, fresh: Transitions) -> Fit:
        """The fit, with the size of its TD error on transitions that it was not trained on."""
        equation = self.equation(self.stages + 1, Random(self.seed, "conclusion", device=fresh.x.device))
        error, weight, _ = equation.td_errors(fresh, self.network(fresh.x), equation.intervention_values(fresh))
        facts = {"held_out_residual": float((weight * error).square().mean().sqrt()) / self.history[-1]["size"]}
        facts |= {name: float(value) for name, value in self.rule.metrics().items()}
        frozen = equation.frozen
        landing = (frozen.points.cpu(), frozen.log_weights.cpu()) if isinstance(frozen, Sampled) else None
        # With sampling in the loop, ψ never stops moving altogether.
        noise = 1e-4 if isinstance(self.rule, QuadratureRule) and not self.gradient else 1e-2
        network, law = (
            copy.deepcopy(self.network).cpu().requires_grad_(False),
            self.rule.landing_law(self.randomization),
        )
        return Fit(
            network,
            region,
            self.settled(max(self.td.tolerance, noise)),
            self.history,
            law,
            landing=landing,
            facts=facts,
        )

    def state_dict(self) -> dict[str, Any]:
        optimizer = self.gradient and self.gradient.optimizer.state_dict()
        modules = {"network": self.network.state_dict(), "rule": self.rule.state_dict()}
        return modules | {"optimizer": optimizer, "history": self.history}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self.rule.load_state_dict(state["rule"])
        if self.gradient:
            self.gradient.optimizer.load_state_dict(state["optimizer"])
        self.history = state["history"]
