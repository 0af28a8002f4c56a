"""The directory of a fleet: a file for each series, policies.csv, and the backtest of them all."""

import io
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from impulse_rl.errors import InputError, UnknownGroup
from impulse_rl.policies.base import State
from impulse_rl.reports.summary import LEVELS, BacktestReport, FleetReport, ReplayReport, Service, Summary, from_data
from impulse_rl.reports.text import listed
from impulse_rl.runs.directory import read_torch_file
from impulse_rl.runs.solution import Solution, restore
from impulse_rl.simulation.backtest import compare
from impulse_rl.system.files import make_directory, strict, write_bytes, write_columns, write_csv

MOST_WARNINGS = 5  # on the terminal; policies.csv has them all
KIND_LETTERS = 12  # that tell one kind of warning from another


@dataclass(frozen=True)
class Record:
    """How one series came out."""

    name: str
    summary: Any  # a `Summary`, or only its status, message and warnings if there is no policy
    state: State | None = None
    expected_cost: float | None = None
    costs: dict[str, Tensor] = field(default_factory=dict)  # by row of the backtest: its own, then a rival's

    @classmethod
    def without_policy(cls, name: str, status: str, reason: str) -> "Record":
        return cls(name, {"status": status, "message": reason, "warnings": []})


class GroupFiles:
    """They are numbered, so that nothing from the user's file becomes part of a path."""

    def __init__(self, directory: Path, names: Sequence[str], versions: Mapping[str, str] | None = None) -> None:
        self._directory, self._versions = directory / "groups", versions
        self._paths = {name: self._directory / f"{number}.pt" for number, name in enumerate(names)}

    def write(self, record: Record) -> Record:
        """Return what the fleet's tables need of it."""
        record = replace(record, summary=strict(record.summary) | {"settings": None})
        buffer = io.BytesIO()
        torch.save(vars(record), buffer)
        make_directory(self._directory)
        write_bytes(self._paths[record.name], buffer.getvalue())
        return replace(record, state=None)

    def read(self, name: str) -> Record:
        return Record(**read_torch_file(self._paths[name]))

    def are_whole(self) -> bool:
        try:
            return all(self.read(name).name == name for name in self._paths)
        except InputError:
            return False

    def read_brief(self, name: str) -> Record | None:
        """None, unless this version has solved that series here. One that failed gets another try."""
        try:
            record = self.read(name)
        except InputError:
            return None
        is_ours = record.name == name and record.summary.get("versions", self._versions) == self._versions
        return replace(record, state=None) if is_ours and record.summary["status"] != "failed" else None


class Fleet(Mapping[str, Solution]):
    """The solutions of `data.groups=each`, by the name of the group. One that has no policy raises its reason."""

    def __init__(self, summary: Summary, names: Sequence[str], record_of: Callable[[str], Record]) -> None:
        self.summary, self._names, self._record_of = summary, dict.fromkeys(names), record_of

    def __getitem__(self, name: str) -> Solution:
        if name not in self._names:
            close = get_close_matches(str(name), self._names, 3) or list(self._names)
            raise UnknownGroup(f"{name!r} is not a group of this run, whose groups include {listed(close, 3)}.")
        record = self._record_of(name)
        if record.state is None:
            raise InputError(f"Group {name!r} has no policy. {record.summary['message']}")
        return restore(record.state, record.summary | {"settings": self.summary["settings"]})

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<Fleet of {len(self):,} groups: {listed(list(self), 3)}>"


def conclude_fleet(directory: Path, records: Sequence[Record], announced: Summary) -> Summary:
    """Write the tables, and return the summary."""
    summary, solved = announced.copy(), [record for record in records if "policy" in record.summary]
    write_csv(directory / "policies.csv", [_row(record) for record in records])
    tested = [(record, record.summary["backtest"]["policies"]) for record in solved if "backtest" in record.summary]
    rivals = Counter(list(policies)[-1] for _, policies in tested)
    tested = [(record, policies) for record, policies in tested if rivals.most_common(1)[0][0] in policies]
    costs = [[result["cost"] for result in policies.values()] for _, policies in tested]
    is_sound = all(record.summary["status"] in ("converged", "skipped", "infinite_cost") for record in records)
    summary["status"] = "converged" if is_sound else "not_converged"
    summary["transitions"] = sum(record.summary["transitions"] for record in solved)
    summary["warnings"] = [*from_data(announced, "warnings", []), *_common_warnings(records)]
    summary["fleet"] = FleetReport(
        groups=len(records),
        solved=len(solved),
        with_warnings=sum(bool(record.summary["warnings"]) for record in solved),
        cheaper=sum(own < rival for own, *_, rival in costs),
        compared=len(tested),
    )
    if compared := [record for record, _ in tested if record.costs]:
        summary["backtest"] = _added_backtests(directory, compared, summary["settings"]["seed"])
    return summary


def _added_backtests(directory: Path, records: Sequence[Record], seed: int) -> BacktestReport:
    """The series end together, and may well rise and fall together, so their costs are added row by row."""
    totals = {key: pad_sequence([r.costs[key].flip(0) for r in records]).sum(1).flip(0) for key in records[0].costs}
    reports = {key: _total([r.summary["backtest"]["policies"][key] for r in records]) for key in totals}
    report = compare(totals, reports, next(iter(reports.values()))["interventions"] / len(records), seed)
    report["earlier_rows"] = max(r.summary["backtest"]["earlier_rows"] for r in records)
    columns = {f"{key}_cost": costs.cumsum(0).tolist() for key, costs in totals.items()}
    write_columns(directory / "backtest.csv", {"row": list(range(report["rows"]))} | columns)
    return report


def _total(reports: Sequence[ReplayReport]) -> ReplayReport:
    cost, interventions = sum(report["cost"] for report in reports), sum(report["interventions"] for report in reports)
    return ReplayReport(name=reports[0]["name"], cost=cost, interventions=interventions, levels=[None] * len(LEVELS))


def _row(record: Record) -> dict[str, Any]:
    summary = record.summary
    data, policy = summary.get("data", {}), summary.get("policy", {})
    own, *between, rival = summary.get("backtest", {}).get("policies", {"own": {}, "rival": {}}).values()
    return {
        "group": record.name,
        "status": summary["status"],
        **{key: policy.get(key) for key in (*LEVELS, "shape")},
        "cost": record.expected_cost,
        **{key: data.get(key) for key in ("rows", "mean_move")},
        "backtest_cost": own.get("cost"),
        "rival": rival.get("name"),
        "rival_cost": rival.get("cost"),
        **{key: own.get("service", {}).get(key) for key in Service.__annotations__},
        "rival_demand_met": rival.get("service", {}).get("demand_met"),
        **({"forecast": summary["forecast"]["demand"]} if "forecast" in summary else {}),
        **({"rival_on_forecast_cost": between[0]["cost"]} if between else {}),
        "message": summary["message"] or " ".join(summary["warnings"]),
    }


def _common_warnings(records: Sequence[Record]) -> Iterator[str]:
    """One example of each kind. Sentences of a kind begin with the same words, apart from their numbers."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for record in records:
        reason = record.summary["message"]
        for text in [f"No policy. {reason}"] if reason else record.summary["warnings"]:
            kind = "" if reason else "".join(filter(str.isalpha, text))[:KIND_LETTERS]
            kinds.setdefault(kind, []).append((record.name, text))
    for kind in sorted(kinds, key=lambda kind: (kind != "", -len(kinds[kind])))[:MOST_WARNINGS]:
        (name, text), others = kinds[kind][0], len(kinds[kind]) - 1
        yield f"{name!r} and {others:,} more: {text}" if others else f"{name!r}: {text}"
