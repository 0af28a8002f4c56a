"""The deterministic policy in several dimensions: act where ψ ≥ Mψ, and jump to the cheapest point found."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import LEVELS
from impulse_rl.problem.formula import Function
from impulse_rl.simulation.regions import Ball
from impulse_rl.simulation.simulators import Random
from impulse_rl.solvers.intervention import Sampled


class FieldPolicy:
    def __init__(self, value: Function, operator: Sampled, ball: Ball) -> None:
        self.value, self.operator, self.ball = value, operator, ball
        self._home = operator.log_weights.softmax(0) @ operator.points.double()

    def advantage(self, x: Tensor) -> Tensor:
        """ψ - Mψ. Beyond the region that was learned, that of its nearest rim."""
        x = self._within(x)
        return self.value(x) - self.operator(x)

    def jump(self, x: Tensor) -> Tensor:
        near, jump = self._within(x), torch.zeros_like(x)
        value = self.value(near)
        rows = (value >= self.operator.l(self._home - near) + self._offset).nonzero()[:, 0]
        if len(rows):
            rows = rows[value[rows] >= self.operator(near[rows])]
        for part in rows.split(256) if len(rows) else ():
            jump[part] = self._target(x[part]) - x[part]
        return jump

    def describe(self) -> dict[str, Any]:
        return dict.fromkeys(LEVELS) | {"shape": "region", "center": self._home.tolist()}

    def _within(self, x: Tensor) -> Tensor:
        shrink = (0.75 * self.ball.reach / self.ball.radius(x)).clamp(max=1)
        return self.ball.center + shrink * (x - self.ball.center)

    @cached_property
    def _offset(self) -> Tensor:
        """A floor under Mψ(x) - l(home - x). It spares most waiting states the full sum over landing points."""
        x = self._within(self.ball.sample(2048, Random(0, "offset")))
        offsets = self.operator(x) - self.operator.l(self._home - x)
        return offsets.min() - offsets.std()

    def _target(self, x: Tensor) -> Tensor:
        """Start from the mean or the mode of μ*, then see how far each coordinate is worth moving."""

        def cost(y: Tensor) -> Tensor:
            return self.value(y) + self.operator.l(y - x.reshape(len(x), *[1] * (y.ndim - 2), -1))

        def cheapest(*options: Tensor) -> Tensor:
            stacked = torch.stack(options, 1)
            return stacked[torch.arange(len(x)), cost(stacked).argmin(1)]

        gibbs, points = self.operator.law(x)[1], self.operator.points.double()
        y = cheapest(gibbs @ points, points[gibbs.argmax(1)])
        shares = x.new_tensor([0, 0.1, 0.25, 0.5, 1])
        moves = shares[:, None, None] * (self._within(x) - y).diag_embed()[:, None]  # (n, shares, axis, dim)
        move = shares[cost(y[:, None, None] + moves).argmin(1)] * (self._within(x) - y)
        return cheapest(y, y + move / 2, y + move)
