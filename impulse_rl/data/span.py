"""The periods that a series of amounts spans.

It spans the whole file, as a period without a row had no move. Only its launch and a part period cut that short.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from impulse_rl.data import calendar

CHANCE = 1e-4  # a run of zeros that is less likely than this has a cause
STANDS_OUT = 2  # if it is also this many times the longest wait between two moves, which may be a dead season


@dataclass(frozen=True)
class Span:
    """Of a file."""

    periods: np.ndarray  # rising
    partial: np.ndarray  # those at its ends that it covers only in part
    stretches: np.ndarray  # (k, 2), the first and the last period of each stretch between its breaks
    _shared: dict[Any, Any] = field(default_factory=dict)  # by the series of the same stretches

    @classmethod
    def of(cls, when: np.ndarray, name: str | None) -> "Span":
        """From the times of its rows, and the name of their calendar. Without one, the periods are those times."""
        times = np.sort(pd.unique(when))
        periods, cuts = calendar.periods_of(times, name), calendar.breaks(times)
        stretches = np.stack([periods[np.append(0, cuts)], periods[np.append(cuts, 0) - 1]], 1)
        if name is None:
            return cls(periods, periods[:0], stretches)
        return cls(calendar.every_period(periods[0], periods[-1], name), _partial(times, periods, name), stretches)

    def around(self, first: np.generic, last: np.generic) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """The periods of a series with rows from `first` to `last`, which of them are whole, and an index of those.

        A stray date beyond a break lengthens no other series.
        """
        starts, ends = self.stretches.T
        start, end = key = starts[starts <= first][-1], ends[ends >= last][0]
        if key not in self._shared:
            periods = self.periods[(self.periods >= start) & (self.periods <= end)]
            is_whole = ~np.isin(periods, self.partial)
            self._shared[key] = periods, is_whole, pd.Index(periods[is_whole])
        return self._shared[key]


def _partial(times: np.ndarray, periods: np.ndarray, name: str) -> np.ndarray:
    """The first period if it lacks a day or an hour that most periods begin with, and likewise the last."""
    phases = (times - periods).astype("timedelta64[D]" if name in ("weeks", "months") else "timedelta64[h]")
    counts = pd.DataFrame({"period": periods, "phase": phases}).drop_duplicates()["phase"].value_counts()
    usual = counts.index[counts > len(np.unique(periods)) / 2]
    if len(usual) < 2:
        return periods[:0]
    return periods[[0, -1]][[phases[0] > usual.min(), phases[-1] < usual.max()]]


def idle_ends(amounts: np.ndarray) -> tuple[int, int]:
    """How many zeros the amounts open with, and close with. Either is 0 if chance could explain it."""
    opening, closing = idle_starts(np.stack([amounts, amounts[::-1]])).tolist() if len(amounts) else (0, 0)
    return opening, closing


def is_before_launch(amounts: np.ndarray) -> np.ndarray:
    """For each row and period."""
    return np.arange(amounts.shape[1]) < idle_starts(amounts)[:, None]


def idle_starts(amounts: np.ndarray) -> np.ndarray:
    """For each row: the place of its first move, if the zeros before it are too many for chance, and else 0.

    The chance is that of all the moves missing those periods, had they been placed at random. NaN is passed over.
    """
    moves = np.abs(amounts) > 0
    first, starts = moves.argmax(1), np.zeros(len(amounts), int)
    late = np.flatnonzero(first > STANDS_OUT)
    moves, seen = moves[late], (~np.isnan(amounts[late])).cumsum(1)
    latest = np.maximum.accumulate(seen * moves, 1)
    longest = (np.diff(latest) * (latest[:, :-1] > 0)).max(1, initial=1)
    count, zeros, moved = seen[:, -1], seen[np.arange(len(late)), first[late]] - 1, moves.sum(1)
    log_chance = gammaln(count - zeros + 1) - gammaln(count - zeros - moved + 1)
    log_chance -= gammaln(count + 1) - gammaln(count - moved + 1)
    starts[late] = first[late] * ((zeros > STANDS_OUT * longest) & (log_chance < math.log(CHANCE)))
    return starts
