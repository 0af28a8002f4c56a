"""From a fit in one dimension to its policy: act where ψ ≥ Mψ, and jump to the y that minimises ψ(y) + l(y - x)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.fit import Fit, Interval
from impulse_rl.numerics import Function
from impulse_rl.numerics.interpolation import evenly
from impulse_rl.problem.action import RIM, action_stretches
from impulse_rl.problem.costs import Costs
from impulse_rl.problem.intervention import FORBIDDEN, GridOperator, intervention_value, jump_costs
from impulse_rl.problem.randomization import LOG_NEVER, Randomization, log_intensity
from impulse_rl.solution.line_policy import LinePolicy, within

NODES = 1537
ROUNDS, TRIALS = 9, 9  # each round narrows the bracket around a target fourfold


@dataclass(frozen=True)
class Tabulation:
    nodes: Tensor
    values: Tensor
    advantage: Tensor | None  # ψ - Mψ, if the fit is randomized


def tabulate(fit: Fit, costs: Costs) -> Tabulation:
    nodes = fit.region.nodes(NODES)
    values = fit.value(nodes[:, None])
    if fit.law is None:
        return Tabulation(nodes, values, None)
    advantage = values - intervention_value(GridOperator(costs.l, nodes)(values, fit.law))
    if fit.delay and not fit.law.classical:
        prompt = _without_delay(advantage, fit.law, fit.delay)
        return Tabulation(nodes, values + prompt - advantage, prompt)
    return Tabulation(nodes, values, advantage)


def _without_delay(advantage: Tensor, law: Randomization, dt: float) -> Tensor:
    """The advantage whose π gains as much in a time Δt, λ₁πΔt, as one decision after Δt does, λ₁ log(1 + πΔt).

    That leaves an error of second order in Δt.
    """
    log_odds = (log_intensity(advantage, law.lambda1, law.rate) + math.log(dt)).clamp(min=LOG_NEVER)
    return advantage + law.lambda1 * (torch.nn.functional.softplus(log_odds).log() - log_odds)


def greedy_policy(fit: Fit, costs: Costs, table: Tabulation | None = None) -> LinePolicy:
    table = table or tabulate(fit, costs)
    nodes = table.nodes
    action = fit.action if table.advantage is None else _action(nodes, table.advantage, table.values, costs)
    edges = nodes.new_tensor(action).flatten()
    acts, rim = within(edges, nodes[:, None]), int(RIM * len(nodes))
    states = torch.cat([nodes[rim:-rim][acts[rim:-rim]], edges[edges.isfinite()]]).unique()
    home = float(nodes[table.values.masked_fill(acts, FORBIDDEN).argmin()])
    targets = _best_targets(fit.value, costs.l, table, states) if len(states) else states
    return LinePolicy.of(edges.tolist(), states.tolist(), targets.tolist(), home)


def _action(nodes: Tensor, advantage: Tensor, values: Tensor, costs: Costs) -> list[Interval]:
    """Where the advantage is positive, which is where π passes its unit rate."""

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < len(nodes):
            return (outside - inside) * math.inf
        along = (advantage[inside] / (advantage[inside] - advantage[outside])).nan_to_num(0).clamp(0, 1)
        return float(torch.lerp(nodes[inside], nodes[outside], along))

    stretches = action_stretches(advantage >= 0, advantage, values, costs.fixed_cost)
    return [(crossing(first, first - 1), crossing(last, last + 1)) for first, last in stretches]


def _best_targets(value: Function, l: Function, table: Tabulation, states: Tensor) -> Tensor:
    """The best node, and then the best point between its neighbours."""
    nodes, x = table.nodes, states[:, None]
    best = (jump_costs(l, x, nodes[:, None]) + table.values).masked_fill(x == nodes, FORBIDDEN).argmin(1, keepdim=True)
    low, high = nodes[(best - 1).clamp(min=0)], nodes[(best + 1).clamp(max=len(nodes) - 1)]
    for _ in range(ROUNDS):
        trials = low + (high - low) * evenly(0, 1, TRIALS)
        best = (value(trials[..., None]) + l((trials - x)[..., None])).argmin(1, keepdim=True)
        low, high = trials.gather(1, (best - 1).clamp(min=0)), trials.gather(1, (best + 1).clamp(max=TRIALS - 1))
    return ((low + high) / 2)[:, 0]
