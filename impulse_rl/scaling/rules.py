"""The plain rules by which people run several stocks or accounts, and what they cost."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from impulse_rl.dynamics.process import Process
from impulse_rl.numerics.random import Random
from impulse_rl.problem.limits import Limits

RULE_NAMES = {
    "periodic": "fixed intervals",  # all jump every so often
    "own_bands": "separate bands",  # each jumps when it leaves its own band
    "together": "joint bands",  # all jump when any leaves its band
    "band": "one band",  # what those two come to if only one coordinate can jump
}


@dataclass(frozen=True)
class Rule:
    """A coordinate that jumps goes to the nearer of its targets. The `kind` says when it does.

    The levels have shape (dim,). While rules are compared, all numbers have two more axes in front: (rules, 1).
    """

    kind: str  # a key of `RULE_NAMES`
    lower_trigger: Tensor
    lower_target: Tensor
    upper_target: Tensor
    upper_trigger: Tensor
    every: Tensor  # the time between the jumps of the periodic rule
    limits: Limits

    def to(self, device: torch.device) -> "Rule":
        parts = {name: part.to(device) for name, part in vars(self).items() if name != "kind"}
        return replace(self, **parts)

    def __getitem__(self, k: int) -> "Rule":
        """One of the rules that are compared."""
        parts: dict[str, Any] = {name: part[k, 0] for name, part in vars(self).items() if isinstance(part, Tensor)}
        return replace(self, **parts)

    def jump(self, x: Tensor, time: float, dt: float) -> Tensor:
        """At one of the moments, `dt` apart, at which the rule is asked."""
        xi = self.limits.nearest(x, x.clamp(self.lower_target, self.upper_target) - x)
        if self.kind == "periodic":
            return xi * (((time + dt / 2) / self.every).floor() > ((time - dt / 2) / self.every).floor())
        due = xi * ((x <= self.lower_trigger) | (x >= self.upper_trigger))
        return due if self.kind == "own_bands" else xi * due.any(-1, keepdim=True)

    def levels(self, dim: int) -> dict[str, list[float] | float]:
        """Those that this kind uses, for the last `dim` coordinates. A side that cannot jump has NaN."""
        rises, falls = self.limits.rise > 0, self.limits.fall > 0
        parts = {"lower_trigger": rises, "lower_target": rises, "upper_target": falls, "upper_trigger": falls}
        names = [name for name, used in parts.items() if used.any() and (self.kind != "periodic" or "target" in name)]
        levels = {name: getattr(self, name).where(parts[name], math.nan)[-dim:].tolist() for name in names}
        return levels | {"every": float(self.every)} if self.kind == "periodic" else levels


class Trial(NamedTuple):
    """Some steps of paths under a rule. The last three have a first axis of steps, if they were asked for."""

    cost: Tensor  # (rules,), per unit of time
    end: Tensor  # (rules, paths, dim)
    states: Tensor  # before each decision
    jumps: Tensor
    running: Tensor  # the cost of each step


def try_rules(rule: Rule, process: Process, x: Tensor, steps: int, random: Random, kept: bool = False) -> Trial:
    """Follow each rule from the states `(paths, dim)`, with the same noise for all."""
    x, total, record = x.expand(len(rule.every), -1, -1), x.new_zeros(()), []
    for step, weight in enumerate(_weights(steps, process.costs.fade * process.dt).tolist()):
        jumps = rule.jump(x, step * process.dt, process.dt)
        after, running = process.step(x + jumps, 1, random)
        total = total + weight * (running[..., 0] + process.costs.l(jumps, x).where(jumps.any(-1), 0)).mean(1)
        if kept:
            record.append((x, jumps, running))
        x = after[:, :, 0]
    parts = [torch.stack(part) for part in zip(*record, strict=True)] or [x.new_empty(0)] * 3
    return Trial((total / process.dt).nan_to_num(math.inf, math.inf), x, *parts)


def _weights(steps: int, fade: float) -> Tensor:
    """Each step's share in the cost: its discount at first, and later its part in standing for all the future.

    They change smoothly, or a rule would gain by ending a cycle just after the last step.
    """
    along = (torch.arange(steps, dtype=torch.float64) + 0.5) / steps
    early = -math.expm1(-fade) * (-fade * torch.arange(steps)).exp() * (math.pi / 2 * along).cos() ** 2
    late = (math.pi * along).sin() ** 2
    return early + (1 - early.sum()) * late / late.sum()
