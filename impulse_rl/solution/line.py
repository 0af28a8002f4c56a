"""A solution in one dimension. It is tables, which need no model."""

import math
from typing import Self

import torch
from torch import Tensor

from impulse_rl.fit import Fit
from impulse_rl.numerics.interpolation import PiecewiseCubic, evenly, interpolate
from impulse_rl.problem.bounds import Bounds
from impulse_rl.scaling.scales import Range
from impulse_rl.solution.controller import DENSITY_POINTS, Controller, State, law_state
from impulse_rl.solution.greedy import greedy_policy, tabulate
from impulse_rl.solution.line_policy import NEVER, LinePolicy
from impulse_rl.solution.tails import with_tails
from impulse_rl.solution.worth import as_stated, before_deciding
from impulse_rl.task import Task

SUPPORT_NODES, SUPPORT_FOLDS = 4097, 20  # μ* is shown where its density is within e⁻²⁰ of its peak


class LineController(Controller):
    dim = 1
    policy: LinePolicy

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.policy = LinePolicy.from_state(state["policy"])

    @classmethod
    def from_fit(cls, fit: Fit, task: Task) -> Self:
        table = tabulate(fit, task.costs)
        policy = greedy_policy(fit, task, table)
        table = with_tails(before_deciding(table, fit, task), policy, fit, task)
        values = as_stated(PiecewiseCubic(table.nodes, table.values), table.nodes, task.costs)(table.nodes[:, None])
        state = {"law": law_state(fit.law), **vars(table), "values": values, "policy": policy.state}
        return cls(state | {"bounds": vars(task.costs.bounds)})

    @classmethod
    def infinite(cls, cost: float) -> Self:
        return cls({"law": None, "infinite": cost, "policy": NEVER.state})

    def value(self, x: Tensor) -> Tensor:
        if "infinite" in self.state:
            return torch.full_like(x[..., 0], self.state["infinite"])
        x, cost, alive = Bounds(**self.state.get("bounds", {})).stop(x)
        return cost + alive * PiecewiseCubic(self.state["nodes"], self.state["values"])(x)

    def advantage(self, x: Tensor) -> Tensor:
        return interpolate(self.state["nodes"], self.state["advantage"], x[..., 0])

    def intensity(self, x: Tensor) -> Tensor:
        if self.state["law"] is None:
            return torch.zeros_like(x[..., 0]).masked_fill(self.policy.acts(x), math.inf)
        return super().intensity(x)

    def jump_density(self, x: Tensor, fit: Fit, task: Task) -> tuple[Tensor, Tensor]:
        landed = fit.value if task.dynamics.period or task.lead_time else self.value

        def log_density(xi: Tensor) -> Tensor:
            assert fit.law is not None
            y = (x + xi)[:, None]
            return fit.law.log_density(y) - (landed(y) + task.costs.l(xi[:, None], x)) / fit.law.lambda2

        xi = fit.region.nodes(SUPPORT_NODES) - x
        rough = log_density(xi)
        first, last = (rough > rough.max() - SUPPORT_FOLDS).nonzero()[[0, -1], 0].tolist()
        xi = evenly(xi[max(first - 1, 0)], xi[min(last + 1, len(xi) - 1)], DENSITY_POINTS)
        density = log_density(xi).softmax(0)
        return xi, density / torch.trapezoid(density, xi)

    def policy_table(self, reported: Range) -> tuple[str, dict[str, Tensor]]:
        return "policy", {"x": reported.states, "xi": self.policy.jump(reported.states)}
