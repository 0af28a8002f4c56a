"""Deterministic policies in one dimension: intervals in which to act, and a target from each state in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.numerics.interpolation import locate
from impulse_rl.problem.costs import DOWN, UP, Costs
from impulse_rl.summary import LEVELS, ActionRegion, PolicyReport

SWITCH = 3  # a target that moves this many times as fast as the state has switched to another minimum
ONE_TARGET = 0.01  # of the shortest jump: targets this close together are reported as one


@dataclass(frozen=True)
class LinePolicy:
    edges: Tensor  # (2k,) rising: act on the closed intervals [edges[0], edges[1]], [edges[2], edges[3]], ...
    states: Tensor  # (m,) rising, within those intervals; at least two
    targets: Tensor  # (m,)
    home: float  # a state in the main waiting region

    @classmethod
    def of(cls, edges: Sequence[float], states: Sequence[float], targets: Sequence[float], home: float) -> "LinePolicy":
        if len(states) < 2:  # interpolation needs two
            states, targets = [sum(states), sum(states) + 1], [sum(targets)] * 2
        as_tensor = partial(torch.tensor, dtype=torch.float64)
        return cls(as_tensor(edges), as_tensor(states), as_tensor(targets), home)

    def to(self, device: torch.device) -> "LinePolicy":
        return LinePolicy(self.edges.to(device), self.states.to(device), self.targets.to(device), self.home)

    def acts(self, x: Tensor) -> Tensor:
        return within(self.edges, x)

    def target(self, x: Tensor) -> Tensor:
        """Where a jump from x, of shape (...), lands."""
        cell, along = locate(self.states, x)
        left, right, along = self.targets[cell], self.targets[cell + 1], along.clamp(0, 1)
        switches = (right - left).abs() > SWITCH * (self.states[cell + 1] - self.states[cell])
        return torch.lerp(left, right, torch.where(switches, along.round(), along))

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

    def describe(self) -> PolicyReport:
        """The four levels around the main waiting region, and whether they tell the whole policy."""
        below = [pair for pair in self.pairs() if pair[0] < self.home]
        above = [pair for pair in self.pairs() if pair[0] >= self.home]
        lower_trigger, lower_target = below[-1] if below else (None, None)
        upper_trigger, upper_target = above[0] if above else (None, None)
        is_band = max(len(below), len(above)) == 1
        return PolicyReport(
            lower_trigger=lower_trigger,
            lower_target=lower_target,
            upper_target=upper_target,
            upper_trigger=upper_trigger,
            shape="band" if is_band else "several" if len(self.edges) else "never",
            action_regions=[self._region(low, high) for low, high in self.edges.reshape(-1, 2).tolist()],
        )

    def _region(self, low: float, high: float) -> ActionRegion:
        states = self.states[(self.states >= low) & (self.states <= high)]
        targets = self.target(states)
        is_one = targets.max() - targets.min() <= ONE_TARGET * (targets - states).abs().min()
        return {"from": low, "to": high, "target": float(targets.median()) if is_one else None}


def within(edges: Tensor, x: Tensor) -> Tensor:
    """Whether states `(..., 1)` lie in any of the closed intervals."""
    return ((x >= edges[::2]) & (x <= edges[1::2])).any(-1)


NEVER = LinePolicy.of([], [], [], 0.0)


def band_policy(levels: Sequence[float | None], costs: Costs) -> LinePolicy:
    """The policy of four levels, in the order of `LEVELS`."""
    low, up_to, down_to, high = levels
    setting = f"evaluation.band={list(levels)}".replace("None", "null")
    if (low is None) != (up_to is None) or (high is None) != (down_to is None):
        raise InputError(f"{setting}: give each side both a trigger and a target, or null for both.")
    triggers = [trigger for trigger in (low, high) if trigger is not None]
    targets = [target for target in (up_to, down_to) if target is not None]
    floor = max(costs.bounds.lower, -math.inf if low is None else low)
    ceiling = min(costs.bounds.upper, math.inf if high is None else high)
    if not all(floor < target < ceiling for target in targets):
        raise InputError(f"{setting}: the order is [{', '.join(LEVELS)}], with the targets between the triggers.")
    if (low is not None and UP not in costs.sides) or (high is not None and DOWN not in costs.sides):
        raise InputError(f"{setting} jumps in a direction that model.directions forbids. Write null for that side.")
    edges = ([] if low is None else [-math.inf, low]) + ([] if high is None else [high, math.inf])
    return LinePolicy.of(edges, triggers, targets, home=targets[0] if targets else 0.0)
