"""A solver's policy on the line. It is tables, which need no model."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from impulse_rl.numerics.interpolation import PiecewiseCubic, evenly, interpolate
from impulse_rl.policies.base import State, ValuePolicy
from impulse_rl.policies.intervals import NEVER, IntervalPolicy
from impulse_rl.problem.coordinates import JumpCost
from impulse_rl.problem.feasible import FeasibleSet


@dataclass(frozen=True)
class TablePolicy(IntervalPolicy, ValuePolicy):
    kind = "table"

    nodes: Tensor
    values: Tensor
    advantages: Tensor | None
    law: State | None

    @classmethod
    def infinite(cls, cost: float) -> Self:
        nodes = evenly(0, 1, 2)
        return cls(**vars(NEVER), nodes=nodes, values=torch.full_like(nodes, cost), advantages=None, law=None)

    @classmethod
    def load(cls, state: State, l: JumpCost) -> Self:
        return replace(cls(**state), feasible=FeasibleSet.load(state["feasible"]))

    def state(self) -> State:
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"feasible": self.feasible.state}

    def value(self, x: Tensor) -> Tensor:
        if self.values.isinf().all():
            return self.values[0].repeat(len(x))
        x, cost, alive = self.feasible.bounds.stop(x[:, -1:])
        return cost + alive * PiecewiseCubic(self.nodes, self.values)(x)

    def advantage(self, x: Tensor) -> Tensor:
        if self.law is None or self.advantages is None:
            return torch.full_like(x[:, -1], -math.inf).masked_fill(self.acts(x[:, -1:]), math.inf)
        return interpolate(self.nodes, self.advantages, x[:, -1])
