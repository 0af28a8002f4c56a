"""What every deterministic policy can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.dynamics.process import StateOf, position
from impulse_rl.scaling.rules import Rule
from impulse_rl.summary import NO_LEVELS, PolicyReport


class Moment(NamedTuple):
    """All that a policy may go by."""

    x: Tensor  # (n, dim), after any arrival
    pending: Tensor  # (n, k), what arrives 1, 2, ... periods from now. In several dimensions there is none
    time: float = 0.0
    dt: float = 1.0  # between two moments


class Policy(ABC):
    @abstractmethod
    def jump(self, x: Tensor) -> Tensor:
        """The jump from each of its own states, 0 to wait."""

    @abstractmethod
    def to(self, device: torch.device) -> "Policy":
        """The same policy, for states on `device`."""

    def describe(self) -> PolicyReport:
        return PolicyReport(**NO_LEVELS, shape="region")

    def decide(self, now: Moment) -> Tensor:
        """The jumps `(n, dim)`."""
        return self.jump(position(now.x, now.pending))


@dataclass(frozen=True)
class RulePolicy(Policy):
    rule: Rule
    state_of: StateOf

    def jump(self, x: Tensor) -> Tensor:
        return self.rule.jump(x, 0.0, float(self.rule.every))

    def to(self, device: torch.device) -> "RulePolicy":
        return replace(self, rule=self.rule.to(device))

    def decide(self, now: Moment) -> Tensor:
        return self.rule.jump(self.state_of(now.x, now.pending), now.time, now.dt)[:, -now.x.shape[1] :]
