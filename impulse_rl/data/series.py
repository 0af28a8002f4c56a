"""From a file to clean series: one value a period, oldest first, for each account or item."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.text import MAX_DATA_BYTES, digest, read_bytes
from impulse_rl.data import calendar, statement
from impulse_rl.data.availability import StockOuts, read_stock_outs
from impulse_rl.data.cancellations import without_cancelled
from impulse_rl.data.groups import Group, labels_of, rows_by_code, wanted_groups
from impulse_rl.data.layout import open_table
from impulse_rl.data.qualifiers import mixed_units, movement_warnings, unit_columns
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.rows import REPEATED, Rows, data_rows
from impulse_rl.data.span import Span, idle_ends
from impulse_rl.data.suspects import with_groups
from impulse_rl.errors import InputError
from impulse_rl.reports.summary import DataOrigin

MOST_NAMES, NAMED_GAPS = 8, 3  # of columns and of breaks, in a report


@dataclass(frozen=True)
class Reading:
    """One group's part of a file."""

    column: str
    series: list[pd.Series]  # a path each, indexed by date, by period or by line. An unknown amount is NaN
    calendar: str | None
    remarks: Remarks
    fault: str | None = None  # why it makes no series


@dataclass(frozen=True)
class Contents:
    groups: dict[str, Reading]  # those that were asked for. A file without groups has one, called ""
    column: str
    remarks: Remarks  # that hold for them all
    digest: str
    origin: DataOrigin


def read_file(data: DataSettings, expected_digest: str | None = None) -> Contents:
    content, remarks = read_bytes("data.path", str(data.path), MAX_DATA_BYTES), Remarks()
    found_digest = digest(content)
    if expected_digest not in (None, found_digest):
        raise InputError(
            f"data.path={data.path} has changed since the sweep or the first run began. "
            "Restore the file, or start afresh in another directory."
        )
    rows = data_rows(open_table(content, data), data, remarks)
    del content  # which may take gigabytes
    rows = with_groups(rows, data, remarks)
    if data.kind == "demand":
        added = [*rows.columns.others, *(rows.columns.groups if data.groups == "sum" else [])]
        remarks.warnings += movement_warnings(rows, added)
    stock_outs = read_stock_outs(rows, data, remarks)
    cleaner = _Cleaner(rows, data, stock_outs)
    groups = {group.name: cleaner.read(group) for group in wanted_groups(rows, data, remarks)}
    if data.groups == "sum" and (fault := cleaner.fault(np.arange(len(rows.text)))):
        raise InputError(fault)
    origin = DataOrigin(group_columns=rows.group_columns) if rows.group_columns else DataOrigin()
    if stock_outs.digest:
        origin["in_stock_digest"] = stock_outs.digest
    names = [rows.table.name(k) for k in rows.columns.values]
    shown = names if len(names) <= MOST_NAMES else [*names[:MOST_NAMES], "..."]
    return Contents(groups, ", ".join(shown), remarks, found_digest, origin)


def usable_parts(series: pd.Series, data: DataSettings, remarks: Remarks) -> list[pd.Series]:
    """Known amounts from their launch on, or the stretches of levels between breaks."""
    if not data.adds:
        cuts = calendar.breaks(series.index.to_numpy())
        for cut in cuts[:NAMED_GAPS]:
            remarks.notes.append(f"no move across the gap from {_when(series, cut - 1)} to {_when(series, cut)}")
        return [series.iloc[start:end] for start, end in zip([0, *cuts], [*cuts, len(series)], strict=True)]
    series = series.dropna()
    if series.ndim == 1 and (opening := idle_ends(series.to_numpy())[0]):
        remarks.dropped["before the launch"] += opening
        remarks.notes.append(
            f"the opening zeros are too many for chance, so the record starts at {_when(series, opening)}"
        )
        return [series.iloc[opening:]]
    return [series]


def _when(series: pd.Series, place: int) -> str:
    return str(series.index[place].date()) if isinstance(series.index, pd.DatetimeIndex) else f"period {place + 1}"


class _Cleaner:
    """Puts a group's rows in order, and merges them by period."""

    def __init__(self, rows: Rows, data: DataSettings, stock_outs: StockOuts) -> None:
        self._rows, self._data, self._stock_outs = rows, data, stock_outs
        self._units = unit_columns(rows) if data.adds else []
        self._paths, _ = labels_of(rows.text, [] if rows.columns.path is None else [rows.columns.path])
        self._calendar: str | None = data.calendar
        self._plain: tuple[np.ndarray, pd.Index] | None = None  # times that proved to be one for each period
        if data.calendar not in (None, "rows") and not rows.is_dated:
            rows.table.refuse(
                None, f"data.calendar={data.calendar} needs dates, and none were found. Give data.date_column."
            )
        if data.calendar is None and data.kind == "demand" and rows.is_dated:
            self._calendar = calendar.calendar_of_demand(rows.when)

    def read(self, group: Group) -> Reading:
        rows, remarks = self._rows, Remarks()
        paths = [group.members]
        if rows.columns.path is not None or not len(group.members):
            paths = [group.members[own] for own in rows_by_code(self._paths[group.members]) if len(own)]
        series = [self._series(group, path, rows.values[:, k], remarks) for k in group.places for path in paths]
        column = ", ".join(rows.table.name(rows.columns.values[place]) for place in group.places)
        series = [part for part in series if not np.isnan(part.to_numpy()).all()]
        return Reading(column, series, self._calendar, remarks, self.fault(group.members))

    def fault(self, members: np.ndarray) -> str | None:
        return mixed_units(self._rows, self._units, members)

    def _series(self, group: Group, members: np.ndarray, values: np.ndarray, remarks: Remarks) -> pd.Series:
        data = self._data
        if data.kind == "flows" and not np.isnan(values[members]).any():
            members = members[statement.unnamed_balances(values[members], remarks)]
        when, members = self._in_order(members, values, remarks)
        if not data.adds:
            return calendar.levels_by_period(when, values[members], self._calendar, remarks)
        amounts = without_cancelled(values[members], remarks) if data.kind == "demand" else values[members]
        is_timed = self._rows.is_dated or np.array_equal(when, self._rows.when[members])
        series = self._amounts_by_period(when, amounts, is_timed, remarks)
        if data.in_stock is None:
            return series
        periods = calendar.periods_of(np.sort(self._stock_outs.times(group, members, remarks)), self._calendar)
        is_out = np.isin(series.index.to_numpy(), periods)
        remarks.dropped["out of stock"] += int(is_out.sum())
        return pd.Series(np.where(is_out, np.nan, series.to_numpy()), series.index, copy=False)

    def _amounts_by_period(self, when: np.ndarray, amounts: np.ndarray, is_timed: bool, remarks: Remarks) -> pd.Series:
        """A blank leaves its period's demand unknown. In a statement, one beside other amounts is only a remark."""
        is_blank = np.isnan(amounts)
        remarks.dropped["no value"] += int(is_blank.sum())
        if self._plain and np.array_equal(when.view(np.int64), self._plain[0].view(np.int64)):
            return pd.Series(amounts, self._plain[1], copy=False)
        name, periods = self._calendar, calendar.periods_of(when, self._calendar)
        known = periods[~is_blank]
        if self._data.kind != "demand" and name != "rows":
            periods, amounts = (part[~(is_blank & np.isin(periods, known))] for part in (periods, amounts))
        periods, totals = calendar.merged(periods, amounts, True, name, remarks)
        if not (is_timed and self._fills_gaps) or np.isnan(totals).all():
            return pd.Series(totals, periods)
        if has_breaks := self._data.kind == "demand" and len(gaps := calendar.breaks(when)):
            start, end = np.datetime_as_string(when[[gaps[0] - 1, gaps[0]]], "D")
            remarks.warnings.append(
                f"There is no row between {start} and {end}, and that counts as no demand. "
                "If the record is missing there, set data.calendar=rows, or keep only the later rows."
            )
        span = self._span if self._rows.columns.path is None else Span.of(when[~is_blank], name)
        every, is_whole, index = span.around(known[0], known[-1])
        places = every.searchsorted(periods).clip(max=len(every) - 1)
        has_place, filled = every[places] == periods, np.zeros(len(every))
        filled[places[has_place]] = totals[has_place]
        noun = calendar.NOUNS.get(name or "", "period")
        remarks.absent[noun] += len(every) - int(has_place.sum())
        if len(span.partial):
            remarks.notes.append(f"left out the part {noun} of {' and of '.join(map(str, span.partial))}")
        if self._data.kind == "demand" and len(when) == len(periods) == len(index) == len(every) and not has_breaks:
            self._plain = when, index
        return pd.Series(filled[is_whole], index, copy=False)

    @property
    def _fills_gaps(self) -> bool:
        """Whether a period without a row had no move: one of a calendar, or a numbered one that other items have."""
        is_numbered = self._rows.columns.date is not None and not self._rows.is_dated and self._data.kind == "demand"
        return is_numbered if self._calendar is None else self._calendar != "rows"

    @cached_property
    def _span(self) -> Span:
        return Span.of(self._rows.when[~np.isnan(self._rows.values).all(1)], self._calendar)

    def _in_order(self, members: np.ndarray, values: np.ndarray, remarks: Remarks) -> tuple[np.ndarray, np.ndarray]:
        """The times and the rows, from oldest to newest."""
        rows, data, when = self._rows, self._data, self._rows.when[members]
        rises, falls = (when[1:] > when[:-1]).sum(), (when[1:] < when[:-1]).sum()
        if rises == len(when) - 1:
            return when, members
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
