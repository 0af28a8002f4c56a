"""A solution in several dimensions: the network, and the landing points of its M."""

from typing import Self

import torch
from torch import Tensor

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.fit import Fit
from impulse_rl.learner.networks import NETWORKS
from impulse_rl.learner.networks.base import Frame, Network
from impulse_rl.numerics.interpolation import evenly
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import JumpCost, only_towards
from impulse_rl.problem.intervention import SampledOperator, jump_law
from impulse_rl.scaling.ball import Ball
from impulse_rl.scaling.scales import Range
from impulse_rl.solution.controller import DENSITY_POINTS, Controller, State, law_state
from impulse_rl.solution.field_policy import FieldPolicy
from impulse_rl.task import Task

PLANE = 61  # states along each side of the slice that shows the policy
SHOWN_SPREADS = 6  # μ* is shown out to this many standard deviations
NARROWEST = 1e-3  # of the spread of all landing points: one point may hold all of μ*


class FieldController(Controller):
    policy: FieldPolicy

    def __init__(self, state: State, size: NetworkSettings, l: JumpCost) -> None:
        super().__init__(state)
        ball = Ball(state["ball"]["center"], state["ball"]["axes"], state["ball"]["reach"])
        self._network = NETWORKS[size.name](size, Frame(ball.center, ball.axes, 1.0, ball), Random(0))
        self._network.load_state_dict(state["network"])
        self._network.requires_grad_(False)
        points, log_weights = state["landing"]
        l = only_towards(state["one_way"], l) if "one_way" in state else l
        self._operator = SampledOperator(l, points, log_weights, state["law"]["lambda2"])
        self.dim, self.policy = len(ball.center), FieldPolicy(self._network, self._operator, ball)

    @classmethod
    def from_fit(cls, fit: Fit, task: Task) -> Self:
        network, ball, operator = fit.value, fit.region, fit.operator
        assert isinstance(network, Network) and isinstance(ball, Ball) and operator is not None
        state = {
            "law": law_state(fit.law),
            "network": dict(network.state_dict()),
            "landing": (operator.points.cpu(), operator.log_weights.cpu()),
            "ball": {"center": ball.center, "axes": ball.axes, "reach": ball.reach},
            "one_way": task.costs.limits.one_way,
        }
        return cls(state, network.size, task.costs.l)

    def value(self, x: Tensor) -> Tensor:
        return self._network(x)

    def advantage(self, x: Tensor) -> Tensor:
        """Beyond the region that was learned, that at its rim."""
        x = self.policy.ball.within_rim(x)
        return self._network(x) - self._operator(x)

    def jump_density(self, x: Tensor, fit: Fit, task: Task) -> tuple[Tensor, Tensor]:
        """A kernel estimate from the landing points."""
        weights, jumps = jump_law(self._operator.terms(x[None]))[0], self._operator.points[:, 0].double() - x[0]
        mean = weights @ jumps
        spread = (weights @ (jumps - mean) ** 2).sqrt().clamp(min=NARROWEST * jumps.std())
        xi = mean + SHOWN_SPREADS * spread * evenly(-1, 1, DENSITY_POINTS)
        bandwidth = spread * weights.square().sum() ** (1 / 5)  # Scott's rule, for the effective number of points
        density = (-(((xi[:, None] - jumps) / bandwidth) ** 2) / 2).exp() @ weights
        return xi, density / torch.trapezoid(density, xi)

    def policy_table(self, reported: Range) -> tuple[str, dict[str, Tensor]]:
        return "plane", plane_table(self, reported)


def plane_table(controller: Controller, reported: Range) -> dict[str, Tensor]:
    """The value and the jump over the first two coordinates, with the others in the middle of the range."""
    x = reported.middle.repeat(PLANE**2, 1)
    x[:, :2] = torch.cartesian_prod(*(evenly(low, high, PLANE) for low, high in reported.ends.T[:2]))
    return {"x": x[:, :2], "value": controller.value(x)[:, None], "xi": controller.policy.jump(x)[:, :2]}
