"""`data.in_stock`: when an item could not be sold, so that its sales say nothing of its demand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.text import MAX_DATA_BYTES, digest, read_bytes
from impulse_rl.data.cells import is_blank
from impulse_rl.data.groups import Group, all_groups
from impulse_rl.data.layout import open_table
from impulse_rl.data.numbers import read_numbers
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.rows import Rows, data_rows
from impulse_rl.data.table import Table, matching
from impulse_rl.data.vocabulary import FLAGS, UNAVAILABLE, says_if_available, word
from impulse_rl.errors import InputError

FEWEST_ROWS, NO_SALES = 5, 0.05  # a flag stops the sales if that many rows with it have this share of the others' mean


@dataclass(frozen=True)
class StockOuts:
    rows: Rows
    flagged: np.ndarray  # for each of the rows, by their own columns
    by_group: dict[str, np.ndarray]  # times from a second file. Those of the group "" hold for all
    digest: str | None  # of that file

    def times(self, group: Group, members: np.ndarray, remarks: Remarks) -> np.ndarray:
        """For the rows `members` of a group."""
        names = ("", group.name) if group.name else self.by_group
        files = [self.by_group[name] for name in names if name in self.by_group]
        if self.by_group and not files:
            remarks.warnings.append(f"data.in_stock has nothing on {group.name!r}, so it counts as always in stock.")
        return np.concatenate([self.rows.when[members[self.flagged[members]]], *files])


def read_stock_outs(rows: Rows, data: DataSettings, remarks: Remarks) -> StockOuts:
    flagged = np.zeros(len(rows.text), bool)
    for column in rows.columns.in_stock:
        flagged |= _unavailable(rows, column, data, remarks)
    if data.kind == "demand":
        remarks.warnings += _unused_flags(rows, data)
    paths = [name for name in data.in_stock_sources if rows.table.is_turned or not matching(rows.table.header, name)]
    if not paths:
        return StockOuts(rows, flagged, {}, None)
    if missing := [path for path in paths if not Path(path).expanduser().is_file()] or paths[1:]:
        columns = "" if rows.table.is_turned else f" The columns are {rows.table.listing()}."
        rows.table.refuse(None, f"data.in_stock={missing[0]} must be a column, or the path of one file.{columns}")
    content = read_bytes("data.in_stock", paths[0], MAX_DATA_BYTES)
    return StockOuts(rows, flagged, _from_file(content, paths[0], rows, data), digest(content))


def _as_digit(cell: str) -> str:
    return FLAGS.get(word(cell), cell)


def _unavailable(rows: Rows, column: int, data: DataSettings, remarks: Remarks) -> np.ndarray:
    """By a column of yes and no, or of stocks. Its name or the sales may show that it means the opposite."""
    cells = rows.text[column]
    digits = cells.map({cell: _as_digit(cell) for cell in cells.unique()}).to_frame()
    flags = read_numbers(digits, rows.table, data.decimal, [])[:, 0]
    yes, no = flags > 0, flags <= 0
    if _stops_sales(rows, yes) or (
        UNAVAILABLE.fullmatch(word(rows.table.header[column])) and not _stops_sales(rows, no)
    ):
        remarks.notes.append(f"{rows.table.name(column)!r} marks the rows in which nothing could be sold")
        return yes
    return no


def _stops_sales(rows: Rows, flagged: np.ndarray) -> bool:
    sales = np.nansum(np.abs(rows.values), 1)
    under, others = sales[flagged], sales[~flagged]
    if len(under) < FEWEST_ROWS or np.count_nonzero(others) < FEWEST_ROWS:
        return False
    is_no_chance = len(under) * (others > 0).mean() >= FEWEST_ROWS  # a slow item often sells nothing anyway
    return bool(is_no_chance and under.mean() < NO_SALES * others.mean())


def _unused_flags(rows: Rows, data: DataSettings) -> Iterator[str]:
    """A warning for each column that `data.in_stock` should probably name."""
    for column in rows.columns.others:
        cells, name = rows.text[column], rows.table.name(column)
        is_called_so = says_if_available(name)
        distinct = [cell for cell in cells.unique() if not is_blank(cell)]
        if not (is_called_so or len(distinct) == 2):
            continue
        try:
            flagged = _unavailable(rows, column, data, Remarks())
        except InputError:  # it holds neither flags nor stocks
            continue
        if _stops_sales(rows, flagged) or (is_called_so and flagged.any()):
            yield (
                f"Column {name!r} seems to say that nothing could be sold in {flagged.sum():,} rows, and they count "
                f"as periods with little or no demand. If so, set data.in_stock={name}."
            )


def _from_file(content: bytes, path: str, sales: Rows, data: DataSettings) -> dict[str, np.ndarray]:
    """The times at which each group was out of stock, by a file in the layout of the `sales`."""
    own = data.for_other_file(path).model_copy(
        update={"kind": "levels", "groups": "each", "in_stock": None, "outflow_column": None, "sign_column": None}
    )
    table = _with_digits(open_table(content, own))
    keys = [name for name in sales.group_columns if matching(table.header, name)]
    values = [name for name in map(sales.table.name, sales.columns.values) if matching(table.header, name)]
    rows = data_rows(table, own.model_copy(update={"group_column": keys, "column": values}), Remarks())
    if rows.is_dated != sales.is_dated or rows.when.max() < sales.when.min() or rows.when.min() > sales.when.max():
        table.refuse(None, f"data.in_stock has other periods than {data.path}. Give it the layout of that file.")
    return {
        group.name: rows.when[group.members[rows.values[group.members, group.places[0]] <= 0]]
        for group in all_groups(rows, own, Remarks())
    }


def _with_digits(table: Table) -> Table:
    """With 1 and 0 in the place of yes and no."""
    return replace(table, translate=_as_digit, sample=[list(map(_as_digit, row)) for row in table.sample])
