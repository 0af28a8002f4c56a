"""The deterministic policy in several dimensions: act where ψ ≥ Mψ, and jump to the cheapest point found."""

import copy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from impulse_rl.learner.networks.base import Network
from impulse_rl.numerics.random import Random
from impulse_rl.problem.intervention import FORBIDDEN, SampledOperator, jump_law
from impulse_rl.scaling.ball import Ball
from impulse_rl.solution.policy import Policy
from impulse_rl.summary import NO_LEVELS, PolicyReport

FLOOR_STATES = 2048
BLOCK = 256  # targets sought at a time
SHORTFALLS = (0, 0.1, 0.25, 0.5, 1)  # the shares of the way by which a coordinate may stop short of the common target


class FieldPolicy(Policy):
    """Beyond the region that was learned, it decides as at the rim."""

    def __init__(self, value: Network, operator: SampledOperator, ball: Ball) -> None:
        self.value, self.operator, self.ball = value, operator, ball
        self._home = operator.log_weights.softmax(0) @ operator.points.double()

    def to(self, device: torch.device) -> "FieldPolicy":
        points, log_weights = self.operator.points.to(device), self.operator.log_weights.to(device)
        operator = replace(self.operator, points=points, log_weights=log_weights)
        return FieldPolicy(copy.deepcopy(self.value).to(device), operator, self.ball)

    def jump(self, x: Tensor) -> Tensor:
        near, jump = self.ball.within_rim(x), torch.zeros_like(x)
        value = self.value(near)
        going_home = self.operator.l(self._home - near, near)
        rows = ((value >= going_home + self._floor) | going_home.isinf()).nonzero()[:, 0]
        if len(rows):
            rows = rows[value[rows] >= self.operator(near[rows])]
        for start in range(0, len(rows), BLOCK):
            block = rows[start : start + BLOCK]
            jump[block] = self._target(x[block]) - x[block]
        return jump

    def describe(self) -> PolicyReport:
        return PolicyReport(**NO_LEVELS, shape="region", center=self._home.tolist())

    @cached_property
    def _floor(self) -> Tensor:
        """A floor under Mψ(x) - l(home - x). It spares most waiting states the full sum over landing points."""
        x = self.ball.within_rim(self.ball.sample(FLOOR_STATES, Random(0, "offset", device=self._home.device)))
        offsets = self.operator(x) - self.operator.l(self._home - x, x)
        offsets = offsets.where(offsets.abs() < FORBIDDEN / 2, 0)  # where the way home is not allowed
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
