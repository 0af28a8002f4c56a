"""From a file to clean series: one value a period, oldest first, for each account or item."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.text import MAX_DATA_BYTES, digest, read_bytes
from impulse_rl.data import calendar, statement
from impulse_rl.data.groups import Group, labels_of, rows_by_code, wanted_groups
from impulse_rl.data.layout import open_table
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.rows import REPEATED, Rows, data_rows
from impulse_rl.data.suspects import with_groups
from impulse_rl.errors import InputError

MOST_NAMES = 8  # of columns, in a report


@dataclass(frozen=True)
class Reading:
    """One group's part of a file."""

    column: str
    series: list[pd.Series]  # a path each, indexed by date, by period or by line
    calendar: str | None
    remarks: Remarks


@dataclass(frozen=True)
class Contents:
    groups: dict[str, Reading]  # those that were asked for. A file without groups has one, called ""
    column: str
    remarks: Remarks  # that hold for them all
    digest: str


def read_file(data: DataSettings, expected_digest: str | None = None) -> Contents:
    content, remarks = read_bytes("data.path", str(data.path), MAX_DATA_BYTES), Remarks()
    found_digest = digest(content)
    if expected_digest not in (None, found_digest):
        raise InputError(
            f"data.path={data.path} has changed since the sweep or the first run began. "
            "Restore the file, or start afresh in another directory."
        )
    rows = with_groups(data_rows(open_table(content, data), data, remarks), data, remarks)
    cleaner = _Cleaner(rows, data)
    groups = {group.name: cleaner.read(group) for group in wanted_groups(rows, data, remarks)}
    names = [rows.table.name(k) for k in rows.columns.values]
    shown = names if len(names) <= MOST_NAMES else [*names[:MOST_NAMES], "..."]
    return Contents(groups, ", ".join(shown), remarks, found_digest)


class _Cleaner:
    """Puts a group's rows in order, and merges them by period."""

    def __init__(self, rows: Rows, data: DataSettings) -> None:
        self._rows, self._data = rows, data
        self._paths, _ = labels_of(rows.text, [] if rows.columns.path is None else [rows.columns.path])
        self._calendar: str | None = data.calendar
        if data.calendar not in (None, "rows") and not rows.is_dated:
            rows.table.refuse(
                None, f"data.calendar={data.calendar} needs dates, and none were found. Give data.date_column."
            )
        if data.calendar is None and data.kind == "demand" and rows.is_dated:
            self._calendar = calendar.calendar_of_demand(rows.when)

    def read(self, group: Group) -> Reading:
        rows, remarks = self._rows, Remarks()
        paths = [group.members[own] for own in rows_by_code(self._paths[group.members]) if len(own)]
        series = [self._series(path, rows.values[:, place], remarks) for place in group.places for path in paths]
        column = ", ".join(rows.table.name(rows.columns.values[place]) for place in group.places)
        return Reading(column, [part for part in series if len(part)], self._calendar, remarks)

    def _series(self, members: np.ndarray, values: np.ndarray, remarks: Remarks) -> pd.Series:
        data = self._data
        if data.kind == "flows" and not np.isnan(values[members]).any():
            members = members[statement.unnamed_balances(values[members], remarks)]
        when, members = self._in_order(members, values, remarks)
        if data.kind == "demand" and self._calendar not in (None, "rows") and len(gaps := calendar.breaks(when)):
            start, end = np.datetime_as_string(when[[gaps[0] - 1, gaps[0]]], "D")
            remarks.warnings.append(
                f"There is no row between {start} and {end}, and that counts as no demand. "
                "If the record is missing there, set data.calendar=rows, or keep only the later rows."
            )
        return calendar.by_period(when, values[members], data.adds, self._calendar, remarks)

    def _in_order(self, members: np.ndarray, values: np.ndarray, remarks: Remarks) -> tuple[np.ndarray, np.ndarray]:
        """The times and the rows, from oldest to newest."""
        rows, data, when = self._rows, self._data, self._rows.when[members]
        rises, falls = (when[1:] > when[:-1]).sum(), (when[1:] < when[:-1]).sum()
        if rises and falls:
            if data.kind == "paths" and (repeats := pd.Series(when).duplicated()).mean() > REPEATED:
                line = int(rows.text.index[members[repeats.argmax()]])
                rows.table.refuse(
                    line, "time starts again here. Name the column that tells the paths apart in data.path_column."
                )
            if not rows.is_dated and data.date_column is None:  # numbers that only have a name like a time's
                remarks.notes.append("no dates, so rows are taken in the file's order")
                return rows.text.index.to_numpy()[members], members
            remarks.notes.append("rows sorted by date")
        elif falls:
            remarks.notes.append("newest row first")
        down, up = (part[np.argsort(rows.when[part], kind="stable")] for part in (members, members[::-1]))
        order = up if falls > rises else down
        if not data.adds and (down != up).any():  # which of a day's rows is its last then matters
            by_down, by_up = (self._explained(part, values) for part in (down, up))
            shown = order if by_down == by_up == 0 else down if by_down >= by_up else up
            if shown is not order:
                remarks.notes.append("within a day the rows run the other way, as the amounts show")
            order = shown
        return rows.when[order], order

    def _explained(self, order: np.ndarray, balances: np.ndarray) -> int:
        order = order[~np.isnan(balances[order])]
        return statement.explained_changes(balances[order], self._amounts[order]) if len(order) else 0

    @cached_property
    def _amounts(self) -> np.ndarray:
        return statement.other_amounts(self._rows.text, self._rows.table, self._rows.columns, self._data.decimal)
