"""A solved problem, as users hold it: the same for every solver, fresh or read back."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.problem.formula import Function
from impulse_rl.problem.model import Costs
from impulse_rl.simulation.regions import Ball, interpolate
from impulse_rl.solution.field_policy import FieldPolicy
from impulse_rl.solution.line_policy import LinePolicy, action_intervals, band_policy, greedy_policy
from impulse_rl.solvers.fit import Fit
from impulse_rl.solvers.intervention import Quadrature, Sampled
from impulse_rl.solvers.networks import Mlp
from impulse_rl.solvers.table import Table

Policy = LinePolicy | FieldPolicy
State = dict[str, Any]  # tensors and plain values only: this is what checkpoint.pt holds

TABLE_NODES = 1537


@dataclass(frozen=True)
class Parts:
    """A solution as functions of float64 tensors `(n, dim)`."""

    dim: int
    value: Function
    intensity: Function
    policy: Policy


@dataclass(frozen=True)
class Solution:
    """`value`, `intensity` and `act` take a number, a NumPy array or a tensor, and answer in kind.

    States have shape `(..., dim)`; in one dimension the last axis may be left out.
    """

    _parts: Parts = field(repr=False)
    summary: dict[str, Any] = field(repr=False)

    def value(self, x: Any) -> Any:
        """The expected discounted cost from x."""
        return self._apply(self._parts.value, x)

    def intensity(self, x: Any) -> Any:
        """The rate of intervening. For a classical solver it is 0 where the policy waits and inf where it acts."""
        return self._apply(self._parts.intensity, x)

    def act(self, x: Any) -> Any:
        """The jump to make from x, 0 to wait: one number for a state in one dimension, else a vector."""
        jump = self._parts.policy.jump
        return self._apply(jump if self._parts.dim > 1 else lambda states: jump(states)[:, 0], x)

    def _apply(self, function: Function, x: Any) -> Any:
        dim = self._parts.dim
        states = x.detach().cpu().double() if isinstance(x, Tensor) else torch.tensor(np.array(x, dtype=float))
        if dim == 1 and (states.ndim < 2 or states.shape[-1] != 1):
            states = states[..., None]
        if states.shape[-1:] != (dim,):
            raise InputError(f"x has shape {tuple(states.shape)}, but states need shape (..., {dim}).")
        rows = states.reshape(-1, dim)
        known = rows.isfinite().all(1)
        result = function(rows.nan_to_num(0, 0, 0) if len(rows) else rows.new_zeros(1, dim))[: len(rows)]
        result[~known] = math.nan
        result = result.reshape(states.shape[:-1] + result.shape[1:])
        if isinstance(x, Tensor):
            return result.to(x.device, x.dtype if x.is_floating_point() else None)
        return result.numpy() if result.ndim else float(result)


def capture(fit: Fit, costs: Costs) -> State:
    """Reduce a fit to what it takes to use it. In one dimension that is tables, which need no model."""
    law = fit.randomization
    state: State = {"law": None}
    if law is not None:
        ceiling = 1e6 * law.rate if law.classical else 1e300  # past this, π only says "at once"
        state["law"] = {"lambda1": law.lambda1, "lambda2": law.lambda2, "rate": law.rate, "ceiling": ceiling}
    if costs.dim > 1:
        assert isinstance(fit.value, Mlp) and isinstance(fit.region, Ball)
        return state | {
            "network": dict(fit.value.state_dict()),
            "landing": fit.landing,
            "ball": vars(fit.region),
        }
    nodes = fit.region.nodes(TABLE_NODES)
    values, action, advantage = fit.value(nodes[:, None]), fit.action, None
    if law is not None:
        advantage = values - Quadrature(costs.l, nodes)(values, law)[0]
        action = action_intervals(nodes, advantage, values, costs)
        if law.classical:  # the learner holds the value of waiting for one more step, or until π fires
            values = values - advantage.clamp(min=0)
    policy = greedy_policy(fit.value, costs, nodes, action or [])
    # The ends of the mesh distort ψ. Without them the tables go on at the slope that they really have.
    kept = slice(TABLE_NODES // 16, -TABLE_NODES // 16)
    tables = {"nodes": nodes, "values": values, "advantage": advantage}
    return state | {k: None if v is None else v[kept].clone() for k, v in tables.items()} | {"policy": vars(policy)}


def capture_infinite(cost: float, costs: Costs) -> State:
    return {"law": None, "infinite": cost, "policy": vars(band_policy([None] * 4, costs))}


def restore(state: State, l: Function) -> Parts:
    """The functions that `state` stands for. Only a solution in several dimensions needs `l`."""
    law = state["law"]

    def intensity(advantage: Function) -> Function:
        return lambda x: (law["rate"] * (advantage(x) / law["lambda1"]).exp()).clamp(max=law["ceiling"])

    if "network" in state:
        network, (points, log_weights) = Mlp.restored(state["network"]), state["landing"]
        field_policy = FieldPolicy(network, Sampled(l, points, log_weights, law["lambda2"]), Ball(**state["ball"]))
        return Parts(points.shape[1], network, intensity(field_policy.advantage), field_policy)
    policy = LinePolicy(**state["policy"])
    value = Table(state["nodes"], state["values"]) if "nodes" in state else lambda x: 0 * x[..., 0] + state["infinite"]
    if law is None:
        return Parts(1, value, lambda x: torch.zeros_like(x[..., 0]).masked_fill(policy.acts(x), math.inf), policy)
    return Parts(1, value, intensity(lambda x: interpolate(state["nodes"], state["advantage"], x[..., 0])), policy)
