"""A finished run of any kind, from which users get their solutions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from impulse_rl.errors import InputError
from impulse_rl.policies.base import State
from impulse_rl.reports.summary import FINISHED, Summary
from impulse_rl.runs.directory import read_checkpoint
from impulse_rl.runs.fleet import Fleet, GroupFiles
from impulse_rl.runs.identity import read_summary
from impulse_rl.runs.solution import Solution, restore

if TYPE_CHECKING:
    from impulse_rl.runs.plans import Plans


@dataclass(frozen=True)
class FinishedRun:
    path: Path
    summary: Summary
    state: State  # the checkpoint's solution

    @classmethod
    def read(cls, path: Path) -> "FinishedRun":
        summary = read_summary(path)
        if summary["status"] not in FINISHED:
            raise InputError(
                f"The run in {path} is {summary['status']}, so it has no solution. "
                f"{summary.get('message') or 'Run the same command on this directory to finish it.'}"
            )
        return cls(path, summary, read_checkpoint(path)["solution"])

    @cached_property
    def plans(self) -> "Plans":
        """Of a run on a forecast."""
        from impulse_rl.runs.plans import Plans  # with scipy

        return Plans(self.state, self.summary)

    def solved(self, l: Callable[..., Any] | None = None, is_kept: bool = True) -> Solution | Fleet:
        """`l` is the user's Python function, if it was one. A fleet reads a series when asked, if its files stay."""
        if "forecast" in self.summary:
            return self.plans.solved()
        if "fleet" not in self.summary:
            return restore(self.state, self.summary, l)
        names = self.state["groups"]
        read = GroupFiles(self.path, names).read
        return Fleet(self.summary, names, read if is_kept else {name: read(name) for name in names}.__getitem__)
