"""From a file's table to clean series: one value a period, oldest first, for each account or item."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.text import MAX_DATA_BYTES, digest, read_bytes
from impulse_rl.data import calendar, statement
from impulse_rl.data.columns import Columns, choose_columns, debit_and_credit
from impulse_rl.data.dates import dated_rows
from impulse_rl.data.groups import find_suspect, labels_of, splices_balances
from impulse_rl.data.layout import open_table, upright
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.table import Table, listed, matching
from impulse_rl.errors import InputError

FLEET_ROWS = 3  # a file of many groups may be this many times as long as one series
REPEATED = 0.3  # the share of repeated times from which a file plainly holds several paths or groups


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


@dataclass(frozen=True)
class Rows:
    """The rows of the table that hold data."""

    table: Table
    columns: Columns
    text: pd.DataFrame
    when: np.ndarray  # dates, numbers of periods, or else lines
    values: np.ndarray  # (rows, value columns)


def read_file(data: DataSettings, expected_digest: str | None = None) -> Contents:
    content, remarks = read_bytes("data.path", str(data.path), MAX_DATA_BYTES), Remarks()
    found_digest = digest(content)
    if expected_digest not in (None, found_digest):
        raise InputError(
            f"data.path={data.path} has changed since the sweep or the first run began. "
            "Restore the file, or start afresh in another directory."
        )
    rows = _look_for_groups(_data_rows(open_table(content, data), data, remarks), data, remarks)
    period = _choose_calendar(rows, data)
    cleaner = _Cleaner(rows, data, period)
    groups = {name: cleaner.read(members, columns) for name, members, columns in _wanted_groups(rows, data, remarks)}
    names = [rows.table.name(k) for k in rows.columns.values]
    return Contents(groups, ", ".join(names[:8]) + ", ..." * (len(names) > 8), remarks, found_digest)


def _data_rows(table: Table, data: DataSettings, remarks: Remarks) -> Rows:
    if turned := upright(table, data):
        remarks.notes.append("each row is a group, and time runs across")
    table = turned or table
    columns = choose_columns(table, data, all_are_groups=turned is not None)
    pair = debit_and_credit(table, [*columns.values, *columns.others]) if data.kind == "flows" else None
    if pair and columns.outflow is None and columns.values[0] in pair and len(columns.values) == 1:
        out, into = map(table.name, pair)
        remarks.warnings.append(
            f"Only one of {out!r} and {into!r} was read. For the net flow, set data.column={into} "
            f"data.outflow_column={out}."
        )
    text = table.read(columns.all, remarks.dropped, FLEET_ROWS if data.groups or data.group else 1)
    if data.adds:
        text = statement.without_balances(text, table, columns, remarks)
    when = text.index.to_series()
    if columns.date is not None:
        amounts = text[columns.values + ([] if columns.outflow is None else [columns.outflow])]
        when = dated_rows(
            text[columns.date].rename(table.header[columns.date]), amounts, table, data.date_order, remarks
        )
        text = text if len(when) == len(text) else text.loc[when.index]
    return Rows(table, columns, text, when.to_numpy(), statement.signed_amounts(text, table, columns, data, remarks))


def _choose_calendar(rows: Rows, data: DataSettings) -> str | None:
    is_dated = rows.when.dtype.kind == "M"
    if data.calendar not in (None, "rows") and not is_dated:
        rows.table.refuse(
            None, f"data.calendar={data.calendar} needs dates, and none were found. Give data.date_column."
        )
    return data.calendar or (calendar.calendar_of_demand(rows.when) if is_dated and data.kind == "demand" else None)


def _look_for_groups(rows: Rows, data: DataSettings, remarks: Remarks) -> Rows:
    """Find the column of groups if they are asked for. Otherwise, do not let several pass for one."""
    table, columns = rows.table, rows.columns
    if len(columns.values) > 1 and not data.columns and pd.Series(rows.when).duplicated().mean() > REPEATED:
        table.refuse(
            None,
            "dates repeat, so not every column is a group. Give data.column and data.group_column from "
            f"{table.listing()}.",
        )
    is_wanted = bool(data.group or data.groups) and not columns.groups and len(columns.values) == 1
    if is_wanted and data.group:
        holding = [k for k in columns.others if matching(rows.text[k].unique(), data.group)]
        if len(holding) == 1:
            return replace(
                rows, columns=replace(columns, groups=holding, others=[k for k in columns.others if k not in holding])
            )
    if not columns.others or (data.groups == "sum" and data.adds):
        return rows
    known, names = labels_of(rows.text, [*columns.groups, *([] if columns.path is None else [columns.path])])
    times = None if columns.date is None else pd.factorize(calendar.periods_of(rows.when, None))[0]
    suspect = find_suspect(rows.text, table, columns, None if times is None else times * len(names) + known)
    if suspect is None:
        return rows
    if is_wanted:
        remarks.notes.append(suspect.words(table))
        others = [k for k in columns.others if k != suspect.column]
        return _look_for_groups(
            replace(rows, columns=replace(columns, groups=[suspect.column], others=others)), data, remarks
        )
    within = replace(suspect, codes=suspect.codes * len(names) + known)
    if not data.adds and splices_balances(
        within,
        known * (rows.when.argsort().argsort().max() + 1) + rows.when.argsort(kind="stable").argsort(),
        rows.values[:, 0],
    ):
        also = " or data.path_column" * (data.kind == "paths")
        table.refuse(None, f"{suspect.words(table)}, which cannot be read as one. Set {suspect.advice(table)}{also}.")
    if data.kind == "demand" and suspect.is_panel:
        table.refuse(None, f"{suspect.words(table)}, each with its own demand. Set {suspect.advice(table)}.")
    if data.adds or suspect.is_panel:
        remarks.warnings.append(
            f"In the file, {suspect.words(table)}, and they were read as one. "
            f"If they are separate accounts or items, set {suspect.advice(table)}."
        )
    return rows


def _wanted_groups(rows: Rows, data: DataSettings, remarks: Remarks) -> Iterator[tuple[str, np.ndarray, Sequence[int]]]:
    """The name of each, its rows, and its places among the value columns. Several places are several paths."""
    table, columns = rows.table, rows.columns
    codes, labels = labels_of(rows.text, columns.groups)
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=1))[:-1])
    by_column = len(columns.values) > 1 and (data.kind != "paths" or bool(data.group or data.groups))
    places = (
        {table.name(k): [place] for place, k in enumerate(columns.values)}
        if by_column or table.line_word != "line"
        else {"": list(range(len(columns.values)))}
    )
    if by_column and len(places) < len(columns.values):
        table.refuse(table.header_line, "two columns have the same name. Rename one.")
    groups: dict[str, tuple[np.ndarray, list[int]]] = {}
    for label, own in zip(labels, members, strict=False):
        if columns.groups and not label.strip(" /"):
            remarks.dropped["no group"] += len(own)
        else:
            groups |= {" / ".join(filter(None, [label, name])): (own, place) for name, place in places.items()}
    names = list(groups)
    if data.group is not None:
        if len(found := matching(names, data.group)) != 1:
            choice = f"Choose from {listed(names)}" if any(names) else "Name the column of groups in data.group_column"
            table.refuse(None, f"data.group={data.group} is not one of the groups. {choice}.")
        names = [names[found[0]]]
    elif len(names) > 1 and not data.groups:
        table.refuse(
            None,
            f"there are {len(names):,} groups ({listed(names, 3)}). Choose one with data.group, or set "
            "data.groups=each or sum.",
        )
    elif data.groups in ("each", "joint") and not any(names):
        table.refuse(
            None,
            f"data.groups={data.groups} needs groups. Name their column in data.group_column, or their "
            "columns in data.column.",
        )
    return ((name, *groups[name]) for name in names)


class _Cleaner:
    """Puts a group's rows in order, and merges them by period."""

    def __init__(self, rows: Rows, data: DataSettings, period: str | None) -> None:
        self._rows, self._data, self._calendar = rows, data, period
        self._paths = None if rows.columns.path is None else labels_of(rows.text, [rows.columns.path])[0]
        self._amounts: np.ndarray | None = None

    def read(self, members: np.ndarray, places: Sequence[int]) -> Reading:
        rows, remarks = self._rows, Remarks()
        paths = (
            [members]
            if self._paths is None
            else [members[own] for own in pd.Series(members).groupby(self._paths[members]).indices.values()]
        )
        series = [self._series(path, place, remarks) for place in places for path in paths]
        column = ", ".join(rows.table.name(rows.columns.values[place]) for place in places)
        return Reading(column, [part for part in series if len(part)], self._calendar, remarks)

    def _series(self, members: np.ndarray, place: int, remarks: Remarks) -> pd.Series:
        data, values = self._data, self._rows.values[:, place]
        if data.kind == "flows" and not np.isnan(values[members]).any():
            members = members[statement.unnamed_balances(values[members], remarks)]
        order = self._order(members, values, remarks)
        when = self._rows.text.index.to_numpy()[members] if order is None else self._rows.when[order]
        series = calendar.by_period(
            when, values[members if order is None else order], data.adds, self._calendar, remarks
        )
        if data.kind == "demand" and self._calendar and len(gaps := calendar.breaks(when)):
            start, end = (np.datetime_as_string(when[gaps[0] + k], "D") for k in (-1, 0))
            remarks.warnings.append(
                f"There is no row between {start} and {end}, and that counts as no demand. "
                "If the record is missing there, set data.calendar=rows, or keep only the later rows."
            )
        return series

    def _order(self, members: np.ndarray, values: np.ndarray, remarks: Remarks) -> np.ndarray | None:
        """The rows from oldest to newest, or None if the column of times turns out not to be one."""
        rows, data, when = self._rows, self._data, self._rows.when[members]
        rises, falls = (when[1:] > when[:-1]).sum(), (when[1:] < when[:-1]).sum()
        repeats = pd.Series(when).duplicated().to_numpy() if not data.adds else np.zeros(1, bool)
        if rises and falls:
            if data.kind == "paths" and repeats.mean() > REPEATED:
                line = int(rows.text.index[members[repeats.argmax()]])
                rows.table.refuse(
                    line, "time starts again here. Name the column that tells the paths apart in data.path_column."
                )
            if when.dtype.kind != "M" and data.date_column is None:  # numbers that only have a name like a time's
                remarks.notes.append("no dates, so rows are taken in the file's order")
                return None
            remarks.notes.append("rows sorted by date")
        elif falls:
            remarks.notes.append("newest row first")
        usual, other = (
            part[np.argsort(rows.when[part], kind="stable")]
            for part in (members, members[::-1])[:: -1 if falls > rises else 1]
        )
        if not repeats.any():
            return usual
        if falls > rises:
            down, up = self._explained(other, values), self._explained(usual, values)
            is_other = down > up or down == up > 0  # if the amounts bear out the file's own order, it stands
        else:
            is_other = self._explained(other, values) > self._explained(usual, values)
        if is_other:
            remarks.notes.append("within a day the rows run the other way, as the amounts show")
        return other if is_other else usual

    def _explained(self, order: np.ndarray, balances: np.ndarray) -> int:
        if self._amounts is None:
            self._amounts = statement.other_amounts(
                self._rows.text, self._rows.table, self._rows.columns, self._data.decimal
            )
        order = order[~np.isnan(balances[order])]
        return statement.explained_changes(balances[order], self._amounts[order]) if len(order) else 0
