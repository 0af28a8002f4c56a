"""What a run on a forecast keeps: the model, the forecasts and a short summary of each series, all in one file."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.policies.base import State
from impulse_rl.problem.batch import Batch
from impulse_rl.problem.clock import SLACK
from impulse_rl.reports.summary import Summary
from impulse_rl.reports.text import rounded
from impulse_rl.runs.fleet import Fleet, Record
from impulse_rl.runs.solution import Solution, check_time, restore
from impulse_rl.solvers.rolling.decision import Outlook, decide, outlook
from impulse_rl.solvers.rolling.extent import periods_needed
from impulse_rl.solvers.rolling.plan import Plan, for_each_part
from impulse_rl.system.machine import threads

DIGITS = 4  # of the figures beside an order


class Plans:
    def __init__(self, state: State, summary: Summary) -> None:
        self._state, self.summary = state, summary
        self.briefs: dict[str, Any] = json.loads(state["briefs"])  # by name
        self.rows = {name: row for row, name in enumerate(name for name, own in self.briefs.items() if "policy" in own)}

    @staticmethod
    def state_of(batch: Batch, records: Sequence[Record]) -> State:
        """The `batch` has a row for each record with a policy. Text is much quicker to read back than many dicts."""
        return {"batch": batch.state, "briefs": json.dumps({record.name: record.summary for record in records})}

    def __reduce__(self) -> tuple[Any, ...]:
        return Plans, (self._state, self.summary)

    @cached_property
    def batch(self) -> Batch:
        return Batch.load(self._state["batch"])

    def solved(self) -> Solution | Fleet:
        if "fleet" in self.summary:
            return Fleet(self.summary, list(self.briefs), self._record)
        return restore(self._state["batch"], self.summary)

    def summary_of(self, name: str) -> Summary:
        return with_brief(
            {key: part for key, part in self.summary.items() if key not in ("fleet", "backtest")}, self.briefs[name]
        )

    def _record(self, name: str) -> Record:
        if name not in self.rows:
            return Record(name, self.briefs[name])
        return Record(name, self.summary_of(name), self.batch[torch.tensor([self.rows[name]])].state)

    def advice(self, asked: Sequence[tuple[int, float, list[float]]], t: float) -> dict[str, list[float]]:
        """For each row of the batch with its stock and its pending amounts: the order, and its `Outlook`."""
        check_time(self.summary, torch.tensor(t, dtype=torch.float64))
        if not asked:
            return {key: [] for key in ("jump", *Outlook._fields)}
        batch = self.batch[torch.tensor([row for row, _, _ in asked])]
        batch, size = (
            batch.later(int(t / batch.template.period + SLACK), periods_needed(batch)),
            int(batch.leads.max()) + 1,
        )
        amounts = [[stock, *pending, *[0.0] * (size - 1 - len(pending))] for _, stock, pending in asked]
        states = torch.tensor(amounts, dtype=torch.float64).cumsum(1)

        def advise(part: Batch, plan: Plan, rows: Tensor) -> Tensor:
            state = states[rows, : part.lead + 1]
            order = decide(part, plan, state).order
            return torch.stack([order, *outlook(part, state, order)])

        with threads(1):
            orders, *checks = for_each_part(batch, advise).tolist()
        shown = ([float(f"{round(value, DIGITS):z.{DIGITS}g}") for value in column] for column in checks)
        return {"jump": list(map(rounded, orders)), **dict(zip(Outlook._fields, shown, strict=True))}


def with_brief(summary: Any, brief: dict[str, Any]) -> Summary:
    """A run's summary, with what holds for one of its series."""
    return summary | brief | {key: summary[key] | brief[key] for key in ("data", "forecast")}
