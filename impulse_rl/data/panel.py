"""Series of demand side by side in time, as a forecast needs them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from impulse_rl.data import calendar
from impulse_rl.data.series import Reading
from impulse_rl.data.together import are_times, only_series

LONGEST_PERIOD = 31  # days, of a calendar


@dataclass(frozen=True)
class Panel:
    demand: np.ndarray  # (series, periods), NaN where it is unknown
    times: np.ndarray  # of the periods: dates, the file's numbers, or else 0, 1, ...
    calendar: str | None

    @classmethod
    def of(cls, readings: dict[str, Reading]) -> "Panel":
        """Series that cannot be matched by their times are taken to end together."""
        series, name = only_series(readings, "data.forecast"), next(iter(readings.values())).calendar
        indexes = list({id(part.index): part.index for part in series.values()}.values())
        is_matched = indexes and name != "rows" and all(index.is_unique for index in indexes) and are_times(indexes)
        if is_matched:
            times = np.unique(np.concatenate([index.to_numpy() for index in indexes]))
            times = calendar.every_period(times[0], times[-1], name).astype(times.dtype) if name else times
        else:
            longest = max(indexes, key=len, default=pd.RangeIndex(0))
            times = longest.to_numpy() if longest.dtype.kind == "M" else np.arange(len(longest))
        demand = np.full((len(readings), len(times)), np.nan)
        rows = dict(zip(readings, demand, strict=True))
        for group, part in series.items():
            places = (
                np.searchsorted(times, part.index) if is_matched and len(part) < len(times) else slice(-len(part), None)
            )
            rows[group][places] = part.to_numpy()
        return cls(demand, times, name)

    @property
    def is_dated(self) -> bool:
        return self.times.dtype.kind == "M"

    def extended(self, count: int) -> np.ndarray:
        """The times, with those of `count` more periods."""
        last = self.times[-1]
        if self.calendar not in (None, "rows"):
            end = last + np.timedelta64(LONGEST_PERIOD * count, "D")
            coming = calendar.every_period(last, end, str(self.calendar))[1:]
        elif self.is_dated and len(steps := np.unique(np.diff(self.times.astype(calendar.MONTH)))) == 1 and steps[0]:
            month = pd.offsets.MonthEnd() if pd.Timestamp(last).is_month_end else pd.DateOffset(months=1)  # as quarters
            coming = pd.date_range(last, periods=count + 1, freq=int(steps[0].astype(int)) * month)[1:].to_numpy()
        else:
            gaps = np.sort(np.diff(self.times))
            coming = last + np.arange(1, count + 1) * (gaps[len(gaps) // 2] if len(gaps) else 1)
        return np.append(self.times, coming[:count])
