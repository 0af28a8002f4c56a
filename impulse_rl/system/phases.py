"""One line on the terminal that says what a command is doing, and how far it has come.

Code that may take a while names itself with `phase`. A thread looks at the phases a few times a second, so the work
itself never stops to report.
"""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from tqdm import tqdm

REFRESH = 0.25  # seconds
BAR = "{desc}: {percentage:3.0f}%|{bar}| {n:,}/{total:,} {unit} [{elapsed}, {remaining} left]"


@dataclass(frozen=True)
class Phase:
    name: str
    done: Callable[[], int] | None
    total: int | None
    unit: str
    done_before: int  # by an earlier start of the same run
    started: float = field(default_factory=time.monotonic)

    def line(self, columns: int) -> str:
        elapsed = time.monotonic() - self.started
        if self.done is None or not self.total or self.done() > self.total:  # a learner may go on past its plan
            count = f": {self.done():,} {self.unit}" if self.done else ""
            return f"{self.name}{count} [{tqdm.format_interval(elapsed)}]"[:columns]
        return tqdm.format_meter(
            self.done(),
            self.total,
            elapsed,
            columns,
            prefix=self.name,
            ascii=True,
            unit=self.unit,
            bar_format=BAR,
            initial=self.done_before,
        )


class StatusLine:
    def __init__(self) -> None:
        self.phases: list[Phase] = []  # from the outermost inwards
        self._width, self._lock = 0, threading.Lock()

    def refresh(self) -> None:
        """Show the outermost phase that knows its end, or else the innermost."""
        with self._lock:
            phases = self.phases.copy()
            shown = [phase for phase in phases if phase.total][:1] or phases[-1:]
            self._write(shown[0].line(shutil.get_terminal_size().columns - 1) if shown else "")

    def clear(self) -> None:
        with self._lock:
            self._write("")

    def _write(self, text: str) -> None:
        if text or self._width:
            print(text.ljust(self._width), end="\r", file=sys.stderr, flush=True)
        self._width = len(text)


_status = StatusLine()


@contextmanager
def phase(name: str, done: Callable[[], int] | None = None, total: int | None = None, unit: str = "") -> Iterator[None]:
    """`done` counts the `unit`s so far, and `total` is their number if it is known. Print nothing within a phase."""
    _status.phases.append(Phase(name, done, total, unit, done() if done else 0))
    try:
        yield
    finally:
        _status.phases.pop()
        if not _status.phases:
            _status.clear()


@contextmanager
def showing_phases(is_wanted: bool) -> Iterator[None]:
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(REFRESH):
            _status.refresh()

    if is_wanted:
        threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
