"""Several accounts or items in one file: tell them apart, notice them, and give each its parameters."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.text import MAX_DATA_BYTES, digest, read_bytes
from impulse_rl.data.cells import is_blank
from impulse_rl.data.columns import Columns
from impulse_rl.data.layout import open_table
from impulse_rl.data.numbers import read_numbers
from impulse_rl.data.table import Table, listed, matching
from impulse_rl.data.vocabulary import GROUP_NAME, IN_MARK, OUT_MARK, word

ROWS_PER_GROUP = 5  # on average, at least: a column with more names than that holds descriptions
PANEL = 0.98  # the share of rows that a column must tell from all others of their date
SMOOTHER = 0.7  # balances of several accounts change this much less within each, than from row to row


@dataclass(frozen=True)
class Suspect:
    """A column that may tell groups apart."""

    column: int
    names: list[str]
    codes: np.ndarray
    is_panel: bool  # each has one row on a date, and they share their dates

    def words(self, table: Table) -> str:
        names = [name for name in self.names if name]
        return f"column {table.name(self.column)!r} tells {len(names):,} groups apart ({listed(names, 3)})"

    def advice(self, table: Table) -> str:
        return f"data.group_column={table.name(self.column)} with data.group=NAME, data.groups=each or data.groups=sum"


def labels_of(text: pd.DataFrame, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Each row's group as a number, and the names of the groups. They are text, as the file has them."""
    codes, names = np.zeros(len(text), int), [""]
    for count, column in enumerate(columns):
        raw, cells = pd.factorize(text[column].to_numpy())
        tidy, stripped = pd.factorize(np.array([cell.strip() for cell in cells], dtype=object))
        codes, pairs = pd.factorize(codes * len(stripped) + tidy[raw])
        names = [f"{names[pair // len(stripped)]} / " * bool(count) + stripped[pair % len(stripped)] for pair in pairs]
    return codes, names


def find_suspect(text: pd.DataFrame, table: Table, columns: Columns, keys: np.ndarray | None) -> Suspect | None:
    """The column that best tells apart rows with the same key, which is their date and any known group.

    Without dates there is only the header to go by.
    """
    distinct = len(text) if keys is None else len(pd.unique(keys))
    found = []
    for column in columns.others:
        is_called_so = bool(GROUP_NAME.fullmatch(word(table.header[column])))
        is_whole = all(is_blank(row[column]) or row[column].strip().isdecimal() for row in table.sample)
        if not is_called_so and (distinct == len(text) or (table.holds_numbers(column) and not is_whole)):
            continue
        codes, names = labels_of(text, [column])
        is_sign = len(names) == 2 and all(
            OUT_MARK.fullmatch(word(name)) or IN_MARK.fullmatch(word(name)) for name in names
        )
        told = len(text) if keys is None else len(pd.unique(keys * len(names) + codes))
        sizable = (np.bincount(codes) >= ROWS_PER_GROUP).sum()
        if (
            sizable > 1
            and len(names) <= len(text) / ROWS_PER_GROUP
            and not is_sign
            and (told > distinct or is_called_so)
        ):
            is_panel = keys is not None and told >= PANEL * len(text) and distinct < PANEL * told
            merit = (is_called_so and told > distinct, not table.holds_numbers(column), told, -len(names))
            found.append(((is_panel, *merit), Suspect(column, names, codes, is_panel)))
    return max(found, key=lambda pair: pair[0])[1] if found else None


def splices_balances(suspect: Suspect, when: np.ndarray, balances: np.ndarray) -> bool:
    """Whether the balances run on within each of the suspect's groups, and jump between them."""
    order = np.argsort(when, kind="stable")
    series = pd.Series(balances[order])
    return bool(series.groupby(suspect.codes[order]).diff().abs().mean() < SMOOTHER * series.diff().abs().mean())


def read_group_params(data: DataSettings, used: set[str]) -> tuple[dict[str, dict[str, float]], str]:
    """The parameters of each group in `data.group_params`, and the file's digest. `used` are the formulas' names."""
    content = read_bytes("data.group_params", str(data.group_params), MAX_DATA_BYTES)
    table = open_table(content, data.for_other_file(str(data.group_params)))
    keys = name_columns(table, data)
    numeric = [
        k for k in range(len(table.header)) if k not in keys and (table.name(k) in used or table.holds_numbers(k))
    ]
    for column in (k for k in numeric if table.name(k) not in used):
        table.refuse(
            table.header_line,
            f"column {table.name(column)!r} is not a name in any formula of the model. Rename or remove it.",
        )
    if not numeric:
        table.refuse(None, "data.group_params needs a column of groups, and a column for each of model.params to set.")
    text = table.read([*keys, *numeric], Counter())
    codes, names = labels_of(text, keys)
    if len(names) < len(text):
        row = int(pd.Series(codes).duplicated().argmax())
        table.refuse(int(text.index[row]), f"{names[codes[row]]!r} has a second row here. Keep one.")
    values = {table.name(k): read_numbers(text[[k]], table, data.decimal, [])[:, 0] for k in numeric}
    rows = {
        name: {key: float(column[row]) for key, column in values.items() if not np.isnan(column[row])}
        for row, name in enumerate(names)
    }
    return rows, digest(content)


def name_columns(table: Table, data: DataSettings) -> list[int]:
    """In a table with a row for each group: the columns called as in the data, or else the first that holds names."""
    found = [matching(table.header, name)[:1] for name in data.group_columns]
    if found and all(found):
        return [k for (k,) in found]
    return (
        matching(table.header, "group") or [k for k in range(len(table.header)) if not table.holds_numbers(k)] or [0]
    )[:1]
