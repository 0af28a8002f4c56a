"""TD steps that descend on the whole network, as in the paper."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import OptimizerSettings
from impulse_rl.learner.annealing import Stage
from impulse_rl.learner.networks.base import Network
from impulse_rl.learner.td_error import Equation
from impulse_rl.learner.transitions import Transitions
from impulse_rl.numerics.random import Random

REUSE = 2  # Mψⁿ is the costly part in several dimensions, so each state's is used this often
ANCHORS, ANCHOR_CANDIDATES = 16, 2048


@dataclass
class GradientSteps:
    """`steps` semi-gradient steps on minibatches, in each of the outer `iterations`."""

    network: Network
    settings: OptimizerSettings
    iterations: range
    steps: int
    batch: int
    fits_level: bool  # apart from the shape

    @cached_property
    def optimizer(self) -> torch.optim.Optimizer:
        """Made on first use: that takes a second, which a run without gradient steps is spared."""
        settings, parameters = self.settings, self.network.parameters()
        options: dict[str, Any] = {"lr": settings.lr, "weight_decay": settings.weight_decay}
        if settings.name == "sgd":
            return torch.optim.SGD(parameters, momentum=settings.betas[0], **options)
        return torch.optim.AdamW(parameters, betas=settings.betas, fused=True, **options)

    def descend(self, equation: Equation, transitions: Transitions, iteration: int, random: Random) -> Tensor:
        """Return the root mean square of the weighted TD errors on the way."""
        network, batch = self.network, self.batch
        pool = transitions[random.integers(len(transitions), max(batch, self.steps * batch // REUSE))]
        intervene = equation.intervention_values(pool)
        landing_rise = _rise_of_lowest(network, pool.x) if self.fits_level else lambda: 0
        level = squares = pool.f.new_zeros(())
        for k in range(self.steps):
            start = k * batch % (len(pool) - batch + 1)
            step, frozen = pool[start : start + batch], intervene[start : start + batch]
            with torch.enable_grad():
                value = network(step.x)
            error, weight, *_ = equation.errors(step, value.detach(), network(step.after), frozen + landing_rise())
            squares = squares + (weight * error).square().mean()
            if self.fits_level:
                # The gradient learns only the shape: left to the outer loop, the level converges very slowly.
                decay = level_decay(equation.stage, step)
                constant = (weight * error).sum() / (weight * decay).sum()
                error, level = error - constant * decay, level + constant / self.steps
            self._schedule(iteration, k)
            self.optimizer.zero_grad()
            value.backward(-weight * error / (batch * network.unit**2))
            self.optimizer.step()
        network.raise_level(level)
        return (squares / self.steps).sqrt()

    def _schedule(self, iteration: int, step: int) -> None:
        if self.settings.schedule == "cosine":
            done = (self.iterations.index(iteration) + step / self.steps) / len(self.iterations)
            self.optimizer.param_groups[0]["lr"] = self.settings.lr * cosine_decay(done)

    def state_dict(self) -> dict[str, Any]:
        return self.optimizer.state_dict() if self.iterations else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.iterations:
            self.optimizer.load_state_dict(state)


def cosine_decay(done: float) -> float:
    return (1 + math.cos(math.pi * done)) / 2


def level_decay(stage: Stage, step: Transitions) -> Tensor:
    """What adding 1 to ψ, and so to Mψ, takes off each TD error."""
    decay = 1 - (-stage.r * step.dt).exp() * step.weights.sum(1)
    return decay + stage.levy.rate * step.dt if stage.levy else decay


def _rise_of_lowest(network: Network, states: Tensor) -> Callable[[], Tensor | float]:
    """How far ψ has risen, from now on, where it is lowest.

    Jumps land there. If Mψⁿ did not rise and fall with it, the outer loop would oscillate.
    """
    candidates = states[:ANCHOR_CANDIDATES]
    before, lowest = network(candidates).topk(min(ANCHORS, len(candidates)), largest=False)
    anchors = candidates[lowest]
    return lambda: (network(anchors) - before).mean()
