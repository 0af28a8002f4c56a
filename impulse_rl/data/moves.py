"""From clean series to a `History`, with the report of what was understood."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from impulse_rl.config.schema import DataSettings
from impulse_rl.data import calendar
from impulse_rl.data.history import History
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.series import Contents, Reading, read_file
from impulse_rl.errors import InputError
from impulse_rl.summary import DataReport

FEWEST_TRAINING, FEWEST_TESTING = 40, 10
LARGEST, CONSTANT = 1e50, 1e-9  # a move, and the spread of moves relative to the largest
MOST_DECIMALS = 22  # that NumPy rounds to exactly
MANY_BLANKS = 0.05  # of a demand's periods
OUTLIER = 5  # times the second largest size of a move
ONE_WAY = 0.05  # a smaller share of negative flows may be mere returns or corrections


def read_history(data: DataSettings, expected_digest: str | None = None) -> History:
    """Of the one series that the settings ask for."""
    contents = read_file(data, expected_digest)
    name, reading = next(iter(contents.groups.items()))
    if len(contents.groups) > 1:
        name, reading = "", _added(contents, data)
    return history_of(name, replace(reading, remarks=contents.remarks + reading.remarks), data, contents.digest)


def _added(contents: Contents, data: DataSettings) -> Reading:
    """`data.groups=sum`. Where a group has no row, it had no flow, or kept its level."""
    readings = list(contents.groups.values())
    if any(len(reading.series) > 1 for reading in readings):
        raise InputError("data.groups=sum cannot go with data.path_column. Leave one of them out.")
    series = [part for reading in readings for part in reading.series] or [pd.Series([], dtype=float)]
    if any(part.index.has_duplicates for part in series):
        raise InputError("data.groups=sum needs one row a date for each group. Set data.calendar=days.")
    if not (isinstance(series[0].index, pd.DatetimeIndex) or series[-1].index.isin(series[0].index).any()):
        series = [part.reset_index(drop=True) for part in series]  # they are indexed by line
    frame = pd.concat(series, axis=1, ignore_index=True, sort=True)
    total = (frame.fillna(0) if data.adds else frame.ffill().dropna()).sum(axis=1)
    remarks = Remarks(
        sum((reading.remarks.dropped for reading in readings), Counter()), [f"{len(readings):,} groups added up"]
    )
    return Reading(
        contents.column, [pd.Series(calendar.as_written(total.to_numpy()), total.index)], readings[0].calendar, remarks
    )


def history_of(group: str, reading: Reading, data: DataSettings, digest: str) -> History:
    remarks = Remarks() + reading.remarks
    series = reading.series if data.adds else [part for whole in reading.series for part in _unbroken(whole, remarks)]
    paths = [part for part in series if len(part) > (not data.adds)]
    skipped = int(not data.adds)  # the first level of a path ends no move
    count = sum(len(path) - skipped for path in paths)
    testing = max(round(count * data.holdout), FEWEST_TESTING) if data.holdout else 0
    name = f"{data.path}: " + (f"group {group!r}" if group else f"column {reading.column!r}")
    if count - testing < FEWEST_TRAINING:
        raise InputError(
            f"{name} has too few rows: {sum(map(len, series))} usable, of which data.holdout={data.holdout:g} leaves "
            f"{max(count - testing, 0)} moves to learn from. At least {FEWEST_TRAINING} are needed."
            + "".join(f" {warning}" for warning in remarks.warnings)
        )

    ends = np.concatenate([path.to_numpy()[skipped:] for path in paths])
    starts = None if data.adds else np.concatenate([path.to_numpy()[:-1] for path in paths])
    with np.errstate(all="ignore"):
        moves = (0 - ends if data.kind == "demand" else ends) if starts is None else _difference(ends, starts)
    path_of = np.repeat(np.arange(len(paths)), [len(path) - skipped for path in paths])
    is_dated = isinstance(paths[0].index, pd.DatetimeIndex)
    dates = np.concatenate([path.index.to_numpy()[skipped:] for path in paths]) if is_dated else None
    order, split = _later_last(dates if len(paths) > 1 else None, count, testing)
    _check_moves(moves[order[:split]], moves, name, data)

    report = _report(reading, series, moves, data, remarks)
    if group:
        report["group"] = group
    first = np.append(True, np.diff(path_of[order]) != 0)
    if dates is not None and (np.diff(dates[order[split:]]) < np.timedelta64(0)).any():
        dates = None  # the backtest goes through them more than once

    def ordered(values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values[order])

    states = ordered(starts) if starts is not None and data.kind == "paths" else None
    levels, dates = None if data.adds else ordered(ends), None if dates is None else dates[order]
    return History(ordered(moves), states, torch.from_numpy(first), dates, split, data.dt, report, digest, levels)


def _difference(ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Without the noise that subtracting large balances leaves, so that cents stay whole."""
    decimals = calendar.DIGITS + 1 - math.log10(np.abs(ends).max() or 1)
    return (ends - starts).round(int(decimals)) if 0 <= decimals < MOST_DECIMALS else ends - starts


def _unbroken(series: pd.Series, remarks: Remarks) -> Iterator[pd.Series]:
    cuts = calendar.breaks(series.index.to_numpy())
    for cut in cuts[:3]:
        remarks.notes.append(
            f"no move across the gap from {series.index[cut - 1].date()} to {series.index[cut].date()}"
        )
    return (series.iloc[start:end] for start, end in zip([0, *cuts], [*cuts, len(series)], strict=True))


def _later_last(dates: np.ndarray | None, count: int, testing: int) -> tuple[np.ndarray, int]:
    """An order of the moves that puts those to test on last, and where they begin. By `dates`, if given."""
    if dates is not None and testing:
        is_later = dates >= np.sort(dates)[count - testing]
        if count - is_later.sum() >= FEWEST_TRAINING:
            return np.argsort(is_later, kind="stable"), int(count - is_later.sum())
    return np.arange(count), count - testing


def _check_moves(training: np.ndarray, moves: np.ndarray, name: str, data: DataSettings) -> None:
    if not np.abs(moves).max() < LARGEST:
        raise InputError(f"{name} holds a number beyond {LARGEST:g}. Correct it, or change the unit.")
    if training.std() <= CONSTANT * np.abs(training).max():
        what = "is constant" if data.adds or not training.any() else "changes by a constant amount"
        raise InputError(
            f"{name} {what} in the rows used for training, so there is nothing to learn. Check data.column."
        )
    if data.kind == "demand" and moves.mean() > 0:
        raise InputError(
            f"{name} is negative on average, but data.kind=demand takes what leaves as a positive number. Use "
            "data.kind=flows."
        )


def _report(
    reading: Reading, series: list[pd.Series], moves: np.ndarray, data: DataSettings, remarks: Remarks
) -> DataReport:
    period = calendar.period_name(series, reading.calendar, remarks)
    values = np.concatenate([part.to_numpy() for part in series])
    remarks.warnings += _doubts(moves, data, remarks)
    report = DataReport(
        column=reading.column,
        rows=len(values),
        paths=len(series),
        dropped=dict(+remarks.dropped),
        notes=list(dict.fromkeys(remarks.notes)),
        warnings=list(dict.fromkeys(remarks.warnings)),
        kind=str(data.kind),
        period=period,
        mean=float(values.mean()),
        range=[float(values.min()), float(values.max())],
        mean_move=float(moves.mean()),
        zeros=float((moves == 0).mean()),
    )
    _add_dates(report, series)
    return report


def fleet_report(contents: Contents, first: DataReport) -> DataReport:
    """Of all groups together. `first` is the report of one of them."""
    readings, report = contents.groups.values(), first.copy()
    series = [part for reading in readings for part in reading.series]
    values = np.concatenate([part.to_numpy() for part in series])
    moves = values if first["kind"] in ("flows", "demand") else np.concatenate([np.diff(part) for part in series])
    dropped = sum((reading.remarks.dropped for reading in readings), contents.remarks.dropped)
    report.update(
        {"column": contents.column, "rows": len(values), "paths": 1, "groups": len(readings), "dropped": dict(dropped)}
    )
    report.update({"notes": list(dict.fromkeys(contents.remarks.notes)), "warnings": contents.remarks.warnings})
    report.update(
        {
            "mean": float(values.mean()),
            "range": [float(values.min()), float(values.max())],
            "zeros": float((moves == 0).mean()),
        }
    )
    report["mean_move"] = float(moves.mean()) * (-1 if first["kind"] == "demand" else 1)
    report.pop("group", None)
    report.pop("params", None)
    _add_dates(report, series)
    return report


def _add_dates(report: DataReport, series: list[pd.Series]) -> None:
    if isinstance(series[0].index, pd.DatetimeIndex):
        report["first_date"] = str(min(part.index[0] for part in series).date())
        report["last_date"] = str(max(part.index[-1] for part in series).date())


def _doubts(moves: np.ndarray, data: DataSettings, remarks: Remarks) -> Iterator[str]:
    if data.kind == "flows" and (moves < 0).mean() < ONE_WAY and moves.mean() > 0:
        yield (
            f"{'Nearly every' if (moves < 0).any() else 'Every'} flow is positive, so it counts as coming in. If these "
            "are sales or withdrawals, set data.kind=demand. If another column holds the outflows or the direction, "
            "set data.outflow_column or data.sign_column. If they are balances, set data.kind=levels."
        )
    if data.kind == "demand" and remarks.dropped["no value"] > MANY_BLANKS * len(moves):
        yield f"{remarks.dropped['no value']:,} blanks were left out as unknown. If they mean no demand, write 0 there."
    second, largest = np.partition(np.abs(moves), -2)[-2:]
    if largest > OUTLIER * second > 0:
        yield (
            f"One move, {moves[np.abs(moves).argmax()]:,.6g}, is {largest / second:.0f} times as large as any other. "
            "If it is a balance, a total or a slip, take it out of the file."
        )
