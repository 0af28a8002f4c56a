"""What every value network can do. A network has to supply `head` and `features`; the rest suits a dense one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.dynamics.base import Dynamics, Forks
from impulse_rl.learner.experience import Transitions
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.ball import build_ball
from impulse_rl.scaling.region import Region
from impulse_rl.scaling.scales import Scales

GRADIENT_STEPS = 100
RIDGE = 1e-4  # dense features are nearly collinear


@dataclass(frozen=True)
class Frame:
    """The units in which a network works."""

    center: Tensor  # (dim,)
    width: Tensor  # (dim,)
    unit: float  # of money
    region: Region


@dataclass(frozen=True)
class Needs:
    """What `auto` gives a network."""

    forks: Forks
    gradient_steps: int  # in each outer iteration, if least squares is allowed too
    step_share: float  # the shortest step, as a share of the local length scale, that rounding does not spoil
    lambda1: float  # the lowest that it can learn with, as shares of the fixed cost
    lambda2: float
    fineness: float = 1  # how much finer than usual the landing points should be


class Network(nn.Module, ABC):
    """ψ(x) = features(x) · head, so the last layer can be solved for exactly. The last feature is constant."""

    head: nn.Parameter
    unit: Tensor
    rows_to_solve = 2**17  # the most transitions in a least-squares step, as dense features are costly

    def __init__(self, size: NetworkSettings, frame: Frame, random: Random) -> None:
        super().__init__()
        self.size = size
        self.register_buffer("unit", frame.center.new_tensor(frame.unit))

    @classmethod
    def region(cls, scales: Scales, dynamics: Dynamics, costs: Costs) -> Region:
        return build_ball(scales, costs)

    @classmethod
    def needs(cls, dim: int, paths: int | None) -> Needs:
        """For `dim` coordinates, and the number of `paths` if the user gave one."""
        return Needs(
            forks=Forks(2**17 if dim <= 5 else 2**16, 16),  # a step's noise averages out over many coordinates
            gradient_steps=GRADIENT_STEPS,
            step_share=0.04,
            lambda1=0.01,
            lambda2=min(0.005 * dim, 0.1),  # points that all states share need a μ* that widens with the dimension
        )

    @abstractmethod
    def features(self, x: Tensor) -> Tensor:
        """∂ψ/∂head at states `(..., dim)`."""

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x) @ self.head

    def pooled(self, x: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum of the features over branches: (n, branches, dim) and (n, branches) give (n, features)."""
        return (self.features(x) * weights[..., None]).sum(1)

    def raise_level(self, amount: Tensor) -> None:
        self.head.data[-1] += amount / self.unit

    def first_discount(self, r: float, rate: float) -> float:
        """The r to anneal from. ψ⁰ is about f / r, and a dense network cannot hold that beside the final ψ."""
        return max(r, rate)

    def most_decisions(self, step: Transitions) -> Tensor:
        """The highest πΔt that it can follow on each step."""
        return torch.ones_like(step.dt)

    # The rest shapes a least-squares step.

    def row_weights(self, step: Transitions, td_weights: Tensor) -> Tensor:
        return td_weights

    def roughness(self, transitions: Transitions) -> Tensor:
        """A quadratic penalty on the head."""
        return self.head.new_zeros(len(self.head), len(self.head))

    def ridge(self) -> Tensor:
        ridge = torch.full_like(self.head, RIDGE)
        ridge[-1] = 0  # the level, which only r holds in place
        return ridge
