"""What every network for fixed paths can do. It has to supply `head` and `features`; the rest suits a dense one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.numerics.random import Random
from impulse_rl.problem.dynamics.base import Forks
from impulse_rl.problem.problem import Problem
from impulse_rl.problem.transitions import Transitions
from impulse_rl.scales.ball import build_ball
from impulse_rl.scales.region import Region
from impulse_rl.scales.scales import Scales

STATES, BRANCHES, GRADIENT_STEPS = 2**17, 16, 100
MANY = 5  # above this many coordinates a step's noise averages out over them, and half the states will do
STEP_SHARE = 0.04  # shorter steps are lost in float32
LAMBDA1 = 0.01  # a dense network is less exact than a spline, and needs a softer decision
LAMBDA2_PER_DIM, MOST_LAMBDA2 = 0.005, 0.1  # points that all states share need a μ* that widens with the dimension
RIDGE = 1e-4  # dense features are nearly collinear
FIRST_RIDGE = 1e-2  # and the first weights must be modest, or gradient steps blow up


@dataclass(frozen=True)
class Domain:
    """Where a network works, and in what units."""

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
    atoms: int = 16  # on the line, many next states are condensed to this many
    fineness: float = 1  # how much finer than usual the landing points should be


class Network(nn.Module, ABC):
    """ψ(x) = features(x) · head, so the last layer can be solved for exactly. The last feature is constant."""

    head: nn.Parameter
    unit: Tensor
    rows_to_solve = 2**17  # the most transitions in a least-squares step, as dense features are costly

    def __init__(self, size: NetworkSettings, domain: Domain, random: Random) -> None:
        super().__init__()
        self.size = size
        self.register_buffer("unit", domain.center.new_tensor(domain.unit))

    @classmethod
    def region(cls, scales: Scales, problem: Problem) -> Region:
        return build_ball(scales, problem)

    @classmethod
    def needs(cls, dim: int, paths: int | None) -> Needs:
        """For `dim` coordinates, and the number of `paths` if the user gave one."""
        forks = Forks(STATES // 2 if dim > MANY else STATES, BRANCHES)
        return Needs(forks, GRADIENT_STEPS, STEP_SHARE, LAMBDA1, min(LAMBDA2_PER_DIM * dim, MOST_LAMBDA2))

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

    def cross(self, features: Tensor, rows: Tensor) -> Tensor:
        """The products of features `(n, m)` and `rows` (n, k), summed over the n states."""
        return features.T @ rows

    def row_weights(self, step: Transitions, td_weights: Tensor) -> Tensor:
        return td_weights

    def roughness(self, transitions: Transitions) -> Tensor:
        """A quadratic penalty on the head."""
        return self.head.new_zeros(len(self.head), len(self.head))

    def ridge(self) -> Tensor:
        if not self.head.any():
            return torch.full_like(self.head, FIRST_RIDGE)
        ridge = torch.full_like(self.head, RIDGE)
        ridge[-1] = 0  # the level, which only r holds in place
        return ridge
