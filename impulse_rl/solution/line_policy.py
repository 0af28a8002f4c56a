"""Deterministic policies in one dimension: intervals in which to act, and a target from each state in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import LEVELS
from impulse_rl.errors import InputError
from impulse_rl.problem.formula import Function
from impulse_rl.problem.model import Costs
from impulse_rl.simulation.regions import locate
from impulse_rl.solvers.fit import Interval
from impulse_rl.solvers.intervention import FORBIDDEN, jump_costs
from impulse_rl.solvers.qvi import runs, without_shallow_gaps


@dataclass(frozen=True)
class LinePolicy:
    edges: Tensor  # (2k,) rising: act on the closed intervals [edges[0], edges[1]], [edges[2], edges[3]], ...
    states: Tensor  # (m,) rising, within those intervals; at least two
    targets: Tensor  # (m,)
    home: float  # a state in the main waiting region

    def acts(self, x: Tensor) -> Tensor:
        return ((x >= self.edges[::2]) & (x <= self.edges[1::2])).any(-1)

    def target(self, x: Tensor) -> Tensor:
        """Where a jump from x, of shape (...), lands."""
        cell, along = locate(self.states, x)
        left, right, along = self.targets[cell], self.targets[cell + 1], along.clamp(0, 1)
        switches = (right - left).abs() > 3 * (self.states[cell + 1] - self.states[cell])
        return torch.lerp(left, right, along.round().where(switches, along))

    def jump(self, x: Tensor) -> Tensor:
        jump, rows = torch.zeros_like(x), self.acts(x).nonzero()[:, 0]
        if len(rows):
            jump[rows] = self.target(x[rows]) - x[rows]
        return jump

    @property
    def triggers(self) -> Tensor:
        return self.edges[self.edges.isfinite()]

    def pairs(self) -> list[tuple[float, float]]:
        """Each trigger with its target."""
        return list(zip(self.triggers.tolist(), self.target(self.triggers).tolist(), strict=True))

    def describe(self) -> dict[str, Any]:
        """The four levels around the main waiting region, and whether they tell the whole policy."""
        never: list[Any] = [(None, None)]
        below = [pair for pair in self.pairs() if pair[0] < self.home][-1:] or never
        above = [pair for pair in self.pairs() if pair[0] >= self.home][:1] or never
        levels = dict(zip(LEVELS, (*below[0], *above[0][::-1]), strict=True))
        shown = sum(levels[key] is not None for key in ("lower_trigger", "upper_trigger"))
        shape = "never" if not len(self.edges) else "band" if len(self.triggers) == shown > 0 else "several"
        regions = []
        for low, high in self.edges.reshape(-1, 2).tolist():
            states = self.states[(self.states >= low) & (self.states <= high)]
            targets = self.target(states)
            fixed = bool(targets.max() - targets.min() <= 1e-2 * (targets - states).abs().min())
            regions.append({"from": low, "to": high, "target": float(targets.median()) if fixed else None})
        return levels | {"shape": shape, "action_regions": regions}


def band_policy(levels: Sequence[float | None], costs: Costs) -> LinePolicy:
    """The policy of four levels, in the order of `LEVELS`."""
    low, up_to, down_to, high = levels
    shown = f"evaluation.band={list(levels)}".replace("None", "null")
    if (low is None) != (up_to is None) or (high is None) != (down_to is None):
        raise InputError(f"{shown}: give each side both a trigger and a target, or null for both.")
    first, last = -math.inf if low is None else low, math.inf if high is None else high
    targets = [target for target in (up_to, down_to) if target is not None]
    if not all(max(first, costs.bounds[0]) < target < min(last, costs.bounds[1]) for target in targets):
        raise InputError(f"{shown}: the order is [{', '.join(LEVELS)}], with the targets between the triggers.")
    if (low is not None and 1 not in costs.sides) or (high is not None and -1 not in costs.sides):
        raise InputError(f"{shown} jumps in a direction that model.directions forbids. Write null for that side.")
    action = [(-math.inf, first)] * (low is not None) + [(last, math.inf)] * (high is not None)
    triggers = [trigger for trigger in (low, high) if trigger is not None]
    return _assemble(action, _tensor(triggers), _tensor(targets), targets[0] if targets else 0.0)


def greedy_policy(value: Function, costs: Costs, nodes: Tensor, action: list[Interval]) -> LinePolicy:
    """In the `action` intervals, jump to the y that minimises ψ(y) + l(y - x)."""
    edges, values = _tensor(action).flatten(), value(nodes[:, None])
    inner = nodes[len(nodes) // 50 : -len(nodes) // 50]
    acts = LinePolicy(edges, nodes, nodes, 0.0).acts
    states = torch.cat([inner[acts(inner[:, None])], edges[edges.isfinite()]]).unique()
    off_center = torch.linspace(-1, 1, len(nodes)).abs() * costs.fixed_costs().min() / 4  # settles near-ties
    home = float(nodes[(values + off_center).masked_fill(acts(nodes[:, None]), FORBIDDEN).argmin()])
    if not len(states):
        return _assemble([], states, states, home)
    total = (jump_costs(costs.l, states[:, None], nodes[:, None]) + values).masked_fill(
        states[:, None] == nodes, FORBIDDEN
    )
    best = total.argmin(1)
    low, high = nodes[(best - 1).clamp(min=0)], nodes[(best + 1).clamp(max=len(nodes) - 1)]
    for _ in range(9):  # each round narrows the bracket fourfold
        trials = low[:, None] + (high - low)[:, None] * torch.linspace(0, 1, 9, dtype=torch.float64)
        choice = (value(trials[..., None]) + costs.l((trials - states[:, None])[..., None])).argmin(1, keepdim=True)
        low, high = (trials.gather(1, (choice + k).clamp(0, 8))[:, 0] for k in (-1, 1))
    return _assemble(action, states, (low + high) / 2, home)


def action_intervals(nodes: Tensor, advantage: Tensor, values: Tensor, costs: Costs) -> list[Interval]:
    """Where `advantage` = ψ - Mψ is positive, which is where π passes its unit rate."""
    acts = without_shallow_gaps(advantage >= 0, -advantage, values, costs)

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < len(nodes):
            return (outside - inside) * math.inf
        along = (advantage[inside] / (advantage[inside] - advantage[outside])).nan_to_num(0).clamp(0, 1)
        return float(torch.lerp(nodes[inside], nodes[outside], along))

    return [(crossing(first, first - 1), crossing(last, last + 1)) for first, last in runs(acts)]


def _tensor(values: Sequence[Any]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _assemble(action: list[Interval], states: Tensor, targets: Tensor, home: float) -> LinePolicy:
    if len(states) < 2:  # interpolation needs two
        states, targets = _tensor([0, 1]) + states.sum(), _tensor([0, 0]) + targets.sum()
    return LinePolicy(_tensor(action).flatten(), states, targets, home)
