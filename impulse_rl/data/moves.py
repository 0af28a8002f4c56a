"""From clean series to a `History`: the moves, split into a part to learn from and a later part."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.solvers import FEWEST_MOVES, SOLVERS
from impulse_rl.data import calendar
from impulse_rl.data.history import History
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.report import series_report
from impulse_rl.data.series import Contents, Reading, read_file, usable_parts
from impulse_rl.data.together import added, side_by_side
from impulse_rl.errors import InputError
from impulse_rl.reports.text import handled, listed

FEWEST_TESTING = 10
LARGEST, CONSTANT = 1e50, 1e-9  # a move, and the spread of moves relative to the largest
MOST_DECIMALS = 22  # that NumPy rounds to exactly


def read_history(data: DataSettings, expected_digest: str | None = None, fewest: int = FEWEST_MOVES) -> History:
    """Of the one series, or the one table of them, that the settings ask for."""
    contents = read_file(data, expected_digest)
    name, reading = next(iter(contents.groups.items()))
    if data.groups == "joint":
        name, reading = "", side_by_side(contents, data)
    elif len(contents.groups) > 1:
        name, reading = "", added(contents, data)
    return history_of(name, replace(reading, remarks=contents.remarks + reading.remarks), data, contents, fewest)


def history_of(group: str, reading: Reading, data: DataSettings, contents: Contents, fewest: int) -> History:
    """A policy is made from `fewest` moves or more."""
    if reading.fault:
        raise InputError(reading.fault)
    remarks = Remarks() + reading.remarks
    series = [part for whole in reading.series for part in usable_parts(whole, data, remarks)]
    skipped = int(not data.adds)  # the first level of a path ends no move
    paths = [part for part in series if len(part) > skipped]
    count = sum(len(path) - skipped for path in paths)
    name = series_name(group, reading, data)
    if count < fewest:
        enough = count >= SOLVERS["qvi"].fewest_moves and data.kind != "paths" and data.groups != "joint"
        raise InputError(
            f"{name} has too few rows: {sum(map(len, series))} usable, and {fewest} moves are needed. "
            f"{'Use solver=qvi, which needs fewer' if enough else 'Give a longer record'}. "
            f"The reader {handled(+remarks.dropped, remarks.notes)}."
            + "".join(f" {warning}" for warning in remarks.warnings)
        )
    ends = np.concatenate([path.to_numpy()[skipped:] for path in paths])
    starts = None if data.adds else np.concatenate([path.to_numpy()[:-1] for path in paths])
    with np.errstate(all="ignore"):
        moves = (0 - ends if data.kind == "demand" else ends) if starts is None else _difference(ends, starts)
    path_of = np.repeat(np.arange(len(paths)), [len(path) - skipped for path in paths])
    is_dated = isinstance(paths[0].index, pd.DatetimeIndex)
    dates = np.concatenate([path.index.to_numpy()[skipped:] for path in paths]) if is_dated else None
    check_moves(moves, name, data)
    if _is_constant(moves):
        what = "is constant" if data.adds or not moves.any() else "changes by a constant amount"
        raise InputError(f"{name} {what}, so there is nothing to learn. Check data.column.")
    order, split = _later_last(dates if len(paths) > 1 else None, count, held_out(count, data), fewest)
    if split < fewest or _is_constant(moves[order[:split]]):
        remarks.notes.append(f"no backtest, as the earlier rows are too {'few' if split < fewest else 'alike'}")
        order, split = np.arange(count), count
    report = series_report(replace(reading, series=series, remarks=remarks), moves, data)
    report.update(contents.origin)
    if group:
        report["group"] = group
    if moves.ndim > 1:
        report["groups"], report["names"] = moves.shape[1], list(paths[0].columns)
        report["warnings"] += _unlike_the_others(moves, report["names"], data)
    first = np.append(True, np.diff(path_of[order]) != 0)
    if dates is not None and (np.diff(dates[order[split:]]) < np.timedelta64(0)).any():
        dates = None  # the backtest goes through them more than once

    def ordered(values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(values[order]))

    states = ordered(starts) if starts is not None and data.kind == "paths" else None
    levels, dates = None if data.adds else ordered(ends), None if dates is None else dates[order]
    return History(
        ordered(moves), states, torch.from_numpy(first), dates, split, data.dt, report, contents.digest, levels
    )


def _difference(ends: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Without the noise that subtracting large balances leaves, so that cents stay whole."""
    decimals = calendar.DIGITS + 1 - math.log10(np.abs(ends).max() or 1)
    return (ends - starts).round(int(decimals)) if 0 <= decimals < MOST_DECIMALS else ends - starts


def _later_last(dates: np.ndarray | None, count: int, testing: int, fewest: int) -> tuple[np.ndarray, int]:
    """An order of the moves that puts those to test on last, and where they begin. By `dates`, if given."""
    if dates is not None and 0 < testing < count:
        is_later = dates >= np.sort(dates)[count - testing]
        if count - is_later.sum() >= fewest:
            return np.argsort(is_later, kind="stable"), int(count - is_later.sum())
    return np.arange(count), count - testing


def _unlike_the_others(table: np.ndarray, names: list[str], data: DataSettings) -> Iterator[str]:
    if still := [name for name, moves in zip(names, table.T, strict=True) if not moves.any()]:
        yield f"Nothing moves in the rows of {listed(still, 3)}, so the policy does not provide for it."
    rising = [name for name, moves in zip(names, table.T, strict=True) if moves.mean() > 0]
    if data.kind == "demand" and rising:
        yield f"The demand of {listed(rising, 3)} is negative on average, so it counts as coming in."


def _is_constant(moves: np.ndarray) -> bool:
    return bool(moves.std(axis=0).max() <= CONSTANT * np.abs(moves).max())


def series_name(group: str, reading: Reading, data: DataSettings) -> str:
    return f"{data.path}: " + (f"group {group!r}" if group else f"column {reading.column!r}")


def held_out(count: int, data: DataSettings) -> int:
    """How many of so many periods the backtest takes."""
    return max(round(count * data.holdout), FEWEST_TESTING) if data.holdout else 0


def check_moves(moves: np.ndarray, name: str, data: DataSettings) -> None:
    if not np.abs(moves).max() < LARGEST:
        raise InputError(f"{name} holds a number beyond {LARGEST:g}. Correct it, or change the unit.")
    if data.kind == "demand" and moves.mean() > 0:
        raise InputError(
            f"{name} is negative on average, but data.kind=demand takes what leaves as a positive number. "
            + ("Change its sign." if data.follows else "Use data.kind=flows.")
        )
