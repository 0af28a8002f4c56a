"""A network with the landing points of its M: act where ψ ≥ Mψ, and jump to the cheapest point found."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.networks import NETWORKS
from impulse_rl.networks.base import Domain, Network
from impulse_rl.numerics.interpolation import evenly
from impulse_rl.numerics.random import Random
from impulse_rl.policies.base import DENSITY_POINTS, SHOWN_SPREADS, State, ValuePolicy
from impulse_rl.problem.coordinates import JumpCost
from impulse_rl.problem.intervention import FORBIDDEN, SampledOperator, jump_law
from impulse_rl.reports.summary import NO_LEVELS, PolicyReport
from impulse_rl.scales.ball import Ball

FLOOR_STATES = 2048
NARROWEST = 1e-3  # of the spread of all landing points: one point may hold all of μ*
BLOCK = 256  # targets sought at a time
SHORTFALLS = (0, 0.1, 0.25, 0.5, 1)  # the shares of the way by which a coordinate may stop short of the common target


@dataclass(frozen=True)
class SampledPolicy(ValuePolicy):
    """Beyond the region that was learned, it decides as at the rim."""

    kind = "sampled"

    network: Network
    operator: SampledOperator
    ball: Ball
    law: State

    @classmethod
    def load(cls, state: State, l: JumpCost) -> Self:
        ball, size, (points, log_weights) = Ball(**state["ball"]), NetworkSettings(**state["size"]), state["landing"]
        network = NETWORKS[size.name](size, Domain(ball.center, ball.axes, 1.0, ball), Random(0))
        network.requires_grad_(False).load_state_dict(state["network"])
        operator = SampledOperator(l, points, log_weights, state["law"]["lambda2"])
        return cls(network, operator, ball, state["law"])

    def state(self) -> State:
        return {
            "size": self.network.size.model_dump(),
            "network": dict(self.network.state_dict()),
            "landing": (self.operator.points, self.operator.log_weights),
            "ball": {"center": self.ball.center, "axes": self.ball.axes, "reach": self.ball.reach},
            "law": self.law,
        }

    def to(self, device: torch.device) -> Self:
        points, log_weights = self.operator.points.to(device), self.operator.log_weights.to(device)
        operator = replace(self.operator, points=points, log_weights=log_weights)
        return replace(self, network=copy.deepcopy(self.network).to(device), operator=operator)

    def value(self, x: Tensor) -> Tensor:
        return self.network(x)

    def advantage(self, x: Tensor) -> Tensor:
        x = self.ball.within_rim(x)
        return self.network(x) - self.operator(x)

    def jump_density(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Of μ* from the state x `(dim,)`, along its first coordinate: a kernel estimate from the landing points."""
        weights, jumps = jump_law(self.operator.terms(x[None]))[0], self.operator.points[:, 0].double() - x[0]
        mean = weights @ jumps
        spread = (weights @ (jumps - mean) ** 2).sqrt().clamp(min=NARROWEST * jumps.std())
        xi = mean + SHOWN_SPREADS * spread * evenly(-1, 1, DENSITY_POINTS)
        bandwidth = spread * weights.square().sum() ** (1 / 5)  # Scott's rule, for the effective number of points
        density = (-(((xi[:, None] - jumps) / bandwidth) ** 2) / 2).exp() @ weights
        return xi, density / torch.trapezoid(density, xi)

    def act(self, x: Tensor) -> Tensor:
        near, jump = self.ball.within_rim(x), torch.zeros_like(x)
        value = self.value(near)
        going_there = self.operator.l(self._common_target - near, near)
        rows = ((value >= going_there + self._floor) | going_there.isinf()).nonzero()[:, 0]
        if len(rows):
            rows = rows[value[rows] >= self.operator(near[rows])]
        for start in range(0, len(rows), BLOCK):
            block = rows[start : start + BLOCK]
            jump[block] = self._target(x[block]) - x[block]
        return jump

    def describe(self) -> PolicyReport:
        return PolicyReport(**NO_LEVELS, shape="region", center=self._common_target.tolist())

    @cached_property
    def _common_target(self) -> Tensor:
        """The mean of μ*, if jumps cost the same wherever they land."""
        return self.operator.log_weights.softmax(0) @ self.operator.points.double()

    @cached_property
    def _floor(self) -> Tensor:
        """A floor under Mψ(x) - l(common target - x). It spares most waiting states the sum over landing points."""
        x = self.ball.within_rim(self.ball.sample(FLOOR_STATES, Random(0, "offset", device=self._common_target.device)))
        offsets = self.operator(x) - self.operator.l(self._common_target - x, x)
        offsets = offsets.where(offsets.abs() < FORBIDDEN / 2, 0)  # where the way there is not allowed
        return offsets.min() - offsets.std()

    def _target(self, x: Tensor) -> Tensor:
        """Start from the mean or the mode of μ*, then see how far each coordinate is worth moving."""

        def cost(y: Tensor) -> Tensor:
            """Of landing on `(n, options, dim)`."""
            return self.value(y) + self.operator.l(y - x[:, None], x[:, None])

        def cheapest(*options: Tensor) -> Tensor:
            stacked = torch.stack(options, 1)
            return stacked[torch.arange(len(x), device=x.device), cost(stacked).argmin(1)]

        law, points = jump_law(self.operator.terms(x)), self.operator.points.double()
        y = cheapest(law @ points, points[law.argmax(1)])
        back, shares = self.ball.within_rim(x) - y, x.new_tensor(SHORTFALLS)
        trials = y[:, None, None] + shares[:, None, None] * back.diag_embed()[:, None]  # (n, shares, axis, dim)
        move = shares[cost(trials.flatten(1, 2)).unflatten(1, (len(shares), -1)).argmin(1)] * back
        return cheapest(y, y + move / 2, y + move)
