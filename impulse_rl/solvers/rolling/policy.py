"""The policy of one series on its forecast. It keeps no table, and plans for a period when it is asked."""

import math
from functools import cache
from typing import Self

import torch
from torch import Tensor

from impulse_rl.policies.base import State, ValuePolicy, widened
from impulse_rl.problem.batch import Batch
from impulse_rl.problem.coordinates import JumpCost
from impulse_rl.reports.summary import NO_LEVELS, ActionRegion, PolicyReport
from impulse_rl.solvers.rolling.decision import decide, levels
from impulse_rl.solvers.rolling.extent import periods_needed
from impulse_rl.solvers.rolling.plan import ROWS, Plan, make_plan


class PlannedPolicy(ValuePolicy):
    """Its states have the time in them, as `Coordinates` lays that out."""

    kind, law = "planned", None

    def __init__(self, batch: Batch) -> None:
        self._batch, self._planned = batch, cache(self._plan)

    @classmethod
    def load(cls, state: State, l: JumpCost | None = None) -> Self:
        return cls(Batch.load(state))

    def state(self) -> State:
        return self._batch.state

    def to(self, device: torch.device) -> Self:
        return self

    def act(self, x: Tensor) -> Tensor:
        return widened(self._decided(x)[0, :, None], x)

    def value(self, x: Tensor) -> Tensor:
        return self._decided(x)[1]

    def advantage(self, x: Tensor) -> Tensor:
        return torch.where(self._decided(x)[0] > 0, math.inf, -math.inf).double()

    def describe(self) -> PolicyReport:
        return described(self._batch, *levels(*self._planned(0)))[0]

    def _plan(self, period: int) -> tuple[Batch, Plan]:
        batch = self._batch.later(period, periods_needed(self._batch))
        return batch, make_plan(batch)

    def _decided(self, x: Tensor) -> Tensor:
        """The orders, and below them the values."""
        periods, result = (x[:, -2] / self._batch.template.period).round().long(), x.new_empty(2, len(x))
        states = torch.cat([x[:, :-2], x[:, -1:]], 1)
        for period in periods.unique().tolist():
            batch, plan = self._planned(period)
            for rows in (periods == period).nonzero()[:, 0].split(ROWS):
                result[:, rows] = torch.stack(decide(batch[0 * rows], plan[0 * rows], states[rows]))
        return result


def described(batch: Batch, triggers: Tensor, targets: Tensor) -> list[PolicyReport]:
    """The policy of each row, which has these levels."""
    is_limited = (batch.setting("lot") > 0) | batch.setting("max_jump").isfinite() | bool(batch.model.allowed)
    return list(map(_report, *(part.tolist() for part in (triggers, targets, batch.pipelines, is_limited))))


def _report(trigger: float, target: float, has_pipeline: bool, is_limited: bool) -> PolicyReport:
    if has_pipeline or math.isnan(trigger):
        return PolicyReport(**NO_LEVELS, shape="region" if has_pipeline else "never", action_regions=[])
    region: ActionRegion = {"from": None, "to": trigger, "target": None if is_limited else target}
    report = PolicyReport(**NO_LEVELS, shape="band", action_regions=[region])
    report["lower_trigger"], report["lower_target"] = trigger, target
    return report
