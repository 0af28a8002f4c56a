"""What every solver returns."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from impulse_rl.problem.formula import Function
from impulse_rl.simulation.regions import Region

Interval = tuple[float, float]


@dataclass(frozen=True)
class Randomization:
    """π = rate · exp((ψ - Mψ) / lambda1), and M is a soft minimum at lambda2 over a normal landing law."""

    lambda1: float
    lambda2: float
    rate: float
    landing_mean: Tensor  # (dim,)
    landing_std: Tensor  # (dim,)
    classical: bool = False  # λ is only a means: the aim is the classical optimum

    def log_density(self, y: Tensor) -> Tensor:
        std = self.landing_std.to(y)
        return -(((y - self.landing_mean.to(y)) / std) ** 2 / 2 + std.log() + math.log(2 * math.pi) / 2).sum(-1)

    def warmed(self, temperature: float, progress: float) -> "Randomization":
        """Move geometrically from `temperature`, if it is higher, to each λ as progress goes from 0 to 1."""
        left = max(0.0, 1 - progress)
        one, two = (value * max(1, temperature / value) ** left for value in (self.lambda1, self.lambda2))
        return replace(self, lambda1=one, lambda2=two)


@dataclass(frozen=True)
class Fit:
    value: Function  # (..., dim) -> (...)
    region: Region  # where it is known
    converged: bool
    history: list[dict[str, float]] = field(default_factory=list)
    randomization: Randomization | None = None  # None for the classical problem
    action: list[Interval] | None = None  # where to intervene, from a solver that knows it exactly
    landing: tuple[Tensor, Tensor] | None = None  # in several dimensions, Mψ's points and log weights
    facts: dict[str, float] = field(default_factory=dict)  # for the summary


def relative_error(value: Tensor, reference: Tensor) -> float:
    return float(torch.linalg.vector_norm(value - reference) / reference.norm().clamp(min=1e-300))
