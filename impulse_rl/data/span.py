"""The periods that a series of amounts spans.

It spans the whole file, as a period without a row had no move. Only its launch and a part period cut that short.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from impulse_rl.data import calendar

CHANCE = 1e-4  # a run of zeros that is less likely than this has a cause
STANDS_OUT = 2  # if it is also this many times the longest wait between two moves, which may be a dead season


@dataclass(frozen=True)
class Span:
    """Of a file."""

    periods: np.ndarray  # rising
    partial: np.ndarray  # those at its ends that it covers only in part
    stretches: np.ndarray  # (k, 2), the first and the last period of each stretch between its breaks

    @classmethod
    def of(cls, when: np.ndarray, name: str | None) -> "Span":
        """From the times of its rows, and the name of their calendar. Without one, the periods are those times."""
        times = np.unique(when)
        periods, cuts = calendar.periods_of(times, name), calendar.breaks(times)
        stretches = np.stack([periods[np.append(0, cuts)], periods[np.append(cuts, 0) - 1]], 1)
        if name is None:
            return cls(periods, periods[:0], stretches)
        return cls(calendar.every_period(periods[0], periods[-1], name), _partial(times, periods, name), stretches)

    def around(self, first: np.generic, last: np.generic) -> np.ndarray:
        """The periods of a series with rows from `first` to `last`. A stray date beyond a break lengthens no other."""
        starts, ends = self.stretches.T
        return self.periods[(self.periods >= starts[starts <= first][-1]) & (self.periods <= ends[ends >= last][0])]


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
    moves = np.flatnonzero(amounts)
    if not len(moves):
        return 0, 0
    count, longest = len(amounts), np.diff(moves).max(initial=1)

    def beyond_chance(zeros: int) -> int:
        """The chance is that of all the moves missing those periods, had they been placed at random."""
        log_chance = np.log1p(-zeros / (count - np.arange(len(moves)))).sum()
        return zeros if zeros > STANDS_OUT * longest and log_chance < math.log(CHANCE) else 0

    return beyond_chance(int(moves[0])), beyond_chance(count - 1 - int(moves[-1]))
