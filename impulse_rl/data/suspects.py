"""Find a column of groups that the user did not name, so that several series never pass for one in silence."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.calendar import periods_of
from impulse_rl.data.cells import is_blank
from impulse_rl.data.dates import MONTH
from impulse_rl.data.groups import labels_of
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.rows import REPEATED, Rows
from impulse_rl.data.table import matching
from impulse_rl.data.vocabulary import GROUP_NAME, IN_MARK, OUT_MARK, TOTAL, word
from impulse_rl.reports.text import listed

ROWS_PER_GROUP = 5  # at least: a column with rarer names than that holds descriptions
PANEL = 0.98  # the share of rows that a column must tell from all others of their date
SMOOTHER = 0.7  # balances of several accounts change this much less within each, than from row to row


@dataclass(frozen=True)
class Suspect:
    column: int
    header: str
    names: list[str]
    codes: np.ndarray
    is_panel: bool  # each group has one row on a date, and they share their dates
    merit: tuple[float, ...]  # higher for a likelier column

    @property
    def words(self) -> str:
        names = [name for name in self.names if name]
        return f"column {self.header!r} tells {len(names):,} groups apart ({listed(names, 3)})"

    @property
    def advice(self) -> str:
        return f"data.group_column={self.header} with data.group=NAME, data.groups=each or data.groups=sum"


def with_groups(rows: Rows, data: DataSettings, remarks: Remarks) -> Rows:
    """If groups are asked for, take the plain column for them. Warn of any other, or refuse it."""
    table, columns = rows.table, rows.columns
    if len(columns.values) > 1 and not data.columns and pd.Series(rows.when).duplicated().mean() > REPEATED:
        table.refuse(
            None,
            "several columns hold numbers, and each date has several rows. Name the amounts with data.column, and "
            f"what tells the series apart with data.group_column. The columns are {table.listing()}.",
        )
    is_wanted = bool(data.group or data.groups) and not columns.groups and len(columns.values) == 1
    if is_wanted and data.group:
        holding = [k for k in columns.others if matching(rows.text[k].unique(), data.group)]
        if len(holding) == 1:
            return with_groups(rows.grouped_by(holding[0]), data, remarks)
    if data.groups == "sum" and data.adds:  # the rows of a day are added anyway
        return _without_totals(rows, remarks)
    if not columns.others:
        return rows
    known, _ = labels_of(rows.text, columns.groups if columns.path is None else [*columns.groups, columns.path])
    suspect = _likeliest(rows, known)
    if suspect is None:
        return rows
    if is_wanted:
        remarks.notes.append(suspect.words)
        return with_groups(rows.grouped_by(suspect.column), data, remarks)
    if not data.adds and _splices_balances(rows, known, suspect):
        advice = f"{suspect.advice}, or data.path_column" if data.kind == "paths" else suspect.advice
        table.refuse(None, f"{suspect.words}, which cannot be read as one. Set {advice}.")
    if data.kind == "demand" and suspect.is_panel and data.group_columns:
        remarks.notes.append(f"{suspect.words}, which are added up within each of data.group_column")
        return _without_totals(rows, remarks)
    if data.kind == "demand" and suspect.is_panel:
        table.refuse(None, f"{suspect.words}, each with its own demand. Set {suspect.advice}.")
    if data.adds or suspect.is_panel:
        remarks.warnings.append(
            f"In the file, {suspect.words}, and they were read as one. "
            f"If they are separate accounts or items, set {suspect.advice}."
        )
    return rows


def _without_totals(rows: Rows, remarks: Remarks) -> Rows:
    is_total = np.zeros(len(rows.text), bool)
    for cells in (rows.text[column] for column in rows.columns.others):
        is_total |= cells.isin([cell for cell in cells.unique() if TOTAL.fullmatch(word(cell))]).to_numpy()
    remarks.dropped["total"] += int(is_total.sum())
    return replace(rows, text=rows.text[~is_total], when=rows.when[~is_total], values=rows.values[~is_total])


def _likeliest(rows: Rows, known: np.ndarray) -> Suspect | None:
    """The column that best tells apart the rows of one date and one `known` group."""
    keys = pd.factorize(periods_of(rows.when, None))[0] * (known.max(initial=0) + 1) + known
    distinct = _distinct(keys)
    suspects = (_suspect(rows, column, keys, distinct) for column in rows.columns.others)
    return max(filter(None, suspects), key=lambda suspect: suspect.merit, default=None)


def _suspect(rows: Rows, column: int, keys: np.ndarray, distinct: int) -> Suspect | None:
    table, count = rows.table, len(keys)
    is_called_so, is_text = bool(GROUP_NAME.fullmatch(word(table.header[column]))), not table.holds_numbers(column)
    if not (is_text or all(is_blank(row[column]) or row[column].strip().isdecimal() for row in table.sample)):
        return None
    codes, names = labels_of(rows.text, [column])
    is_sign = len(names) == 2 and all(OUT_MARK.fullmatch(word(name)) or IN_MARK.fullmatch(word(name)) for name in names)
    if is_sign or len(names) > count / ROWS_PER_GROUP or _common_names(codes, names) < 2:
        return None
    told = _distinct(keys * len(names) + codes)
    # Without dates, series can only lie one below the other.
    is_stacked = is_text and rows.columns.date is None and (np.diff(codes) >= 0).all() and not MONTH.match(names[0])
    if not (told > distinct or is_called_so or is_stacked):
        return None
    is_panel = told >= PANEL * count and distinct < PANEL * told
    merit = (is_panel, is_called_so and told > distinct, is_text, told, -len(names))
    return Suspect(column, table.name(column), names, codes, is_panel, merit)


def _distinct(keys: np.ndarray) -> int:
    """Sorting takes far less time and memory than hashing millions of different keys."""
    return len(keys) and 1 + int(np.count_nonzero(np.diff(np.sort(keys))))


def _common_names(codes: np.ndarray, names: list[str]) -> int:
    return sum(bool(name) and count >= ROWS_PER_GROUP for name, count in zip(names, np.bincount(codes), strict=False))


def _splices_balances(rows: Rows, known: np.ndarray, suspect: Suspect) -> bool:
    """Whether the balances run on within each of the suspect's groups, and jump between them."""
    order = np.argsort(rows.when, kind="stable")
    balances = pd.Series(rows.values[order, 0])
    as_one, apart = (
        balances.groupby(by).diff().abs().mean() for by in (known[order], [known[order], suspect.codes[order]])
    )
    return bool(apart < SMOOTHER * as_one)
