"""From dated rows in any order to one value a period."""

import numpy as np
import pandas as pd

from impulse_rl.data.remarks import Remarks

DAY, MONTH, WEEK = "datetime64[D]", "datetime64[M]", 7
MONDAY = np.datetime64("1970-01-05")
NOUNS = {"days": "day", "business_days": "business day", "weeks": "week", "months": "month", "rows": "row"}
EVEN = 0.85  # the share of equal gaps from which times count as evenly spaced
SHORTEST_MONTH = 28
COVERED = 0.9  # holidays leave a larger share of the periods than this
BREAK = 20  # a gap of this many usual ones, and of more than a month, is a break in the record
DIGITS = 13  # to which a sum of transactions equals the day's total as it would have been written


def is_evenly_timed(when: np.ndarray) -> bool:
    """Whether rising times are spaced as a clock's, and less than a day apart."""
    gaps = np.diff(when) / np.timedelta64(1, "D")
    return bool(len(gaps) and 0 < np.median(gaps) < 1 and (gaps == np.median(gaps)).mean() > EVEN)


def calendar_of_demand(when: np.ndarray) -> str | None:
    """Absent days had no demand, unless the file counts by the week, the month or the hour."""
    times = np.sort(pd.unique(when))
    gaps = np.diff(np.unique(times.astype(DAY))).astype(int)
    if not len(gaps) or is_evenly_timed(times):
        return None
    if gaps.min() >= SHORTEST_MONTH:
        is_monthly = gaps.min() < SHORTEST_MONTH + WEEK and (gaps % WEEK).any()  # and not every four weeks
        return "months" if is_monthly and np.diff(times.astype(MONTH)).astype(int).all() else None
    if (gaps % WEEK == 0).mean() > EVEN:
        return "weeks" if (gaps == WEEK).any() else None
    return "days"


def periods_of(when: np.ndarray, calendar: str | None) -> np.ndarray:
    """The start of the period that each of the rising times is in. A weekend goes with the Monday after it."""
    if calendar == "rows" or when.dtype.kind != "M" or (calendar is None and is_evenly_timed(when)):
        return when
    days = when.astype(DAY)
    if calendar == "weeks":
        return days - (days - MONDAY).astype(int) % WEEK
    if calendar == "months":
        return days.astype(MONTH).astype(DAY)
    return np.busday_offset(days, 0, roll="forward") if calendar == "business_days" else days


def every_period(first: np.datetime64, last: np.datetime64, calendar: str) -> np.ndarray:
    return np.unique(periods_of(np.arange(first.astype(DAY), last.astype(DAY) + 1), calendar))


def merged(
    periods: np.ndarray, values: np.ndarray, adds: bool, calendar: str | None, remarks: Remarks
) -> tuple[np.ndarray, np.ndarray]:
    """One value for each of the rising `periods`: the sum of its rows if it `adds`, and else the last."""
    first = np.flatnonzero(np.append(True, periods[1:] != periods[:-1])[: len(periods)])
    if calendar == "rows" or len(first) == len(periods):
        return periods, values
    noun = NOUNS.get(calendar or "", "day") if calendar or periods.dtype == DAY else "time"
    reason = f"added into their {noun}" if adds else f"not the last of their {noun}"
    remarks.dropped[reason] += len(periods) - len(first)
    totals = np.add.reduceat(values, first) if adds else values[np.append(first[1:], len(values)) - 1]
    return periods[first], as_written(totals)


def levels_by_period(when: np.ndarray, levels: np.ndarray, calendar: str | None, remarks: Remarks) -> pd.Series:
    """From rows in order of time. A period without a row keeps the level, and one with only a blank is left out."""
    periods, known = periods_of(when, calendar), ~np.isnan(levels)
    remarks.dropped["no value"] += int((~known).sum())
    blank, periods = periods[~known], periods[known]
    series = pd.Series(*merged(periods, levels[known], False, calendar, remarks)[::-1])
    if calendar is None or calendar == "rows" or not len(series):
        return series
    every = every_period(periods[0], periods[-1], calendar)
    every = every[np.isin(every, periods) | ~np.isin(every, blank)]
    every = every[~_in_breaks(every, series.index.to_numpy().astype(DAY))]
    remarks.absent[NOUNS[calendar]] += len(every) - len(series)
    return series.reindex(pd.Index(every), method="ffill")


def as_written(totals: np.ndarray) -> np.ndarray:
    if (totals == totals.round()).all() and np.abs(totals).max(initial=0) < 10**DIGITS:
        return totals
    return np.array([float(f"{total:.{DIGITS}g}") for total in totals.tolist()])


def breaks(when: np.ndarray) -> np.ndarray:
    """The rows before which the record stops for a long time."""
    if when.dtype.kind != "M" or not (np.diff(when) > np.timedelta64(SHORTEST_MONTH + WEEK, "D")).any():
        return np.empty(0, int)
    gaps = np.diff(when) / np.timedelta64(1, "D")
    return np.flatnonzero(gaps > max(BREAK * np.quantile(gaps, 0.75), SHORTEST_MONTH + WEEK)) + 1


def _in_breaks(every: np.ndarray, known: np.ndarray) -> np.ndarray:
    return np.isin(np.searchsorted(known, every), breaks(known)) & ~np.isin(every, known)


def period_name(series: list[pd.Series], calendar: str | None, remarks: Remarks) -> str:
    """What a period is. Without a calendar it is a row, so warn if the dates do not run evenly."""
    if calendar or not series or not isinstance(series[0].index, pd.DatetimeIndex):
        return NOUNS[calendar or "rows"]
    gaps = np.concatenate([np.diff(part.index.to_numpy()) for part in series]) / np.timedelta64(1, "D")
    if not len(gaps) or gaps.min() >= SHORTEST_MONTH:
        return "month" if len(gaps) and np.median(gaps) < SHORTEST_MONTH + WEEK else "row"
    if gaps.min() < 1:
        remarks.notes.append("evenly spaced times, so rows are not merged by day")
        return "row"
    weekdays = np.unique(np.concatenate([part.index.day_of_week for part in series]))
    open_days = max(len(weekdays), 1) if np.median(gaps) < WEEK - 1 else 1
    if np.median(gaps) <= WEEK:
        covered = len(gaps) / (gaps.sum() * open_days / WEEK)
    else:
        covered = (gaps == np.median(gaps)).mean()
    if covered < COVERED:
        remarks.warnings.append(
            f"Only {len(gaps) / gaps.sum():.0%} of the days have a row, and each row is taken as one period. If "
            "nothing moved on the others, set data.calendar=days, business_days or weeks. If not, set "
            "data.calendar=rows."
        )
        return "row"
    return {WEEK: "day", 1: "week" if np.median(gaps) == WEEK else "row"}.get(open_days, "business day")
