"""The paper's two randomizations: of when to intervene, at temperature λ₁, and of where to land, at λ₂."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

SHARP_LAMBDAS = (2e-4, 1e-4)  # shares of the fixed cost at which ψ^λ is the classical value to about 0.05%
LOG_NEVER = -200  # a lower log π counts as this, which keeps infinite costs and subnormal numbers out


@dataclass(frozen=True)
class Randomization:
    lambda1: float
    lambda2: float
    rate: float  # the unit of π: 1 in the paper
    landing_mean: Tensor  # (dim,), of the normal reference law of the landing point
    landing_std: Tensor  # (dim,)
    classical: bool = False  # λ is only a means: the aim is the classical optimum
    free_landing: bool = False  # nor is the landing law given, so a solver may move it
    delay: float = 0.0  # the time between the decisions that stood in for deciding at any moment, if it matters

    def log_density(self, y: Tensor) -> Tensor:
        """Of the landing law."""
        std = self.landing_std.to(y)
        scores = (y - self.landing_mean.to(y)) / std
        return -(scores**2 / 2 + std.log() + math.log(2 * math.pi) / 2).sum(-1)

    def warmed(self, temperature: float, progress: float) -> "Randomization":
        """Move geometrically from `temperature`, if it is higher, to each λ as progress goes from 0 to 1."""
        left = max(0.0, 1 - progress)
        one, two = (value * max(1, temperature / value) ** left for value in (self.lambda1, self.lambda2))
        return replace(self, lambda1=one, lambda2=two)


def log_intensity(advantage: Tensor, lambda1: float, rate: float) -> Tensor:
    """log π, where π = rate · exp((ψ - Mψ) / λ₁) is the optimal rate of intervening and `advantage` is ψ - Mψ."""
    return advantage / lambda1 + math.log(rate)
