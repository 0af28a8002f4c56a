"""The habits of bank statements: amounts without a sign, rows that hold a balance, and days in either order."""

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.cells import is_amount, is_blank
from impulse_rl.data.columns import Columns
from impulse_rl.data.numbers import read_numbers
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.table import Table
from impulse_rl.data.vocabulary import CLOSING, IN_MARK, OPENING, OUT_MARK, word
from impulse_rl.errors import InputError
from impulse_rl.reports.text import listed

MOST_MARKS = 6  # spellings of "in" and "out" in one column
LONGEST_LABEL = 60
ROUNDING = 1e-9  # of a sum's largest term
STANDS_OUT = 3  # an opening balance is this many times the largest of the flows


def without_balances(text: pd.DataFrame, table: Table, columns: Columns, remarks: Remarks) -> pd.DataFrame:
    """Drop the rows that are called an opening or a closing balance."""
    for column in (k for k in columns.others if not table.holds_numbers(k)):
        labels = [label for label in text[column].unique() if len(label) < LONGEST_LABEL]
        for reason, pattern in (("opening balance", OPENING), ("closing balance", CLOSING)):
            found = text[column].isin([label for label in labels if pattern.fullmatch(word(label))])
            if 0 < 2 * found.sum() < len(text):
                remarks.dropped[reason] += int(found.sum())
                text = text[~found]
    return text


def unnamed_balances(amounts: np.ndarray, remarks: Remarks) -> np.ndarray:
    """Which of a series' rows to keep. In any language, a last amount that is the sum of the others is no flow."""
    keep = np.ones(len(amounts), bool)
    for last, first in ((-1, 0), (0, -1)) if len(amounts) > STANDS_OUT else ():
        closing, largest = amounts[last], np.abs(amounts[1:-1]).max()
        if abs(closing) > largest and abs(2 * closing - amounts.sum()) <= ROUNDING * abs(closing):
            keep[last], keep[first] = False, abs(amounts[first]) <= STANDS_OUT * largest
            remarks.dropped.update({"closing balance": 1, "opening balance": int(not keep[first])})
            break
    return keep


def signed_amounts(
    text: pd.DataFrame, table: Table, columns: Columns, data: DataSettings, remarks: Remarks
) -> np.ndarray:
    """The values `(rows, columns)`, with NaN for a blank. What goes out is negative, or for demand positive."""
    values = read_numbers(text[columns.amounts], table, data.decimal, remarks.notes)
    if columns.outflow is not None:
        into, out = np.split(np.nan_to_num(values), [-1], 1)
        net = into + out if (out < 0).sum() > (out > 0).sum() else into - out  # debits may have their sign
        remarks.notes.append(f"{table.name(columns.outflow)!r} is taken off {table.name(columns.values[0])!r}")
        return np.where(np.isnan(values).all(1, keepdims=True), np.nan, net)
    if (found := _outflows(text, table, columns, data)) is not None:
        column, leaves = found
        if (values[leaves] > 0).sum() > (values[leaves] < 0).sum():
            remarks.notes.append(
                f"rows with {listed(text[column][leaves].str.strip().unique())} in {table.name(column)!r} go out"
            )
            return np.where(leaves[:, None] != (data.kind == "demand"), -values, values)
    return values


def _outflows(text: pd.DataFrame, table: Table, columns: Columns, data: DataSettings) -> tuple[int, np.ndarray] | None:
    """The column that says which way amounts go, and the rows in which they go out."""
    given = {word(mark) for mark in data.outflow_marks}
    if columns.sign is None and (data.sign_column or (data.kind in ("levels", "paths") and not given)):
        return None
    for column in columns.others if columns.sign is None else [columns.sign]:
        cells = text[column].unique()
        if columns.sign is None and not given and len(cells) > MOST_MARKS:
            continue
        marks = {cell: word(cell).rstrip(".") for cell in cells}
        out = {mark for mark in marks.values() if (mark in given if given else OUT_MARK.fullmatch(mark))}
        rest = set(marks.values()) - out - {""}
        if out and (given or (all(map(IN_MARK.fullmatch, rest)) and _is_plain(out, rest, columns.sign is not None))):
            return column, text[column].map(marks).isin(out).to_numpy()
    if columns.sign is not None:
        table.refuse(
            None,
            f"column {table.name(columns.sign)!r} holds {listed(text[columns.sign].str.strip().unique(), 8)}. "
            "Give the one that means money or stock going out as data.outflow_mark.",
        )
    if given:
        table.refuse(
            None, f"data.outflow_mark={data.outflow_mark} is in no column. Name the column in data.sign_column."
        )
    return None


def _is_plain(out: set[str], into: set[str], column_is_given: bool) -> bool:
    """Single letters mean many things, such as weekdays or sizes. Only the pairs of accountants count by themselves."""
    letters = "".join(sorted(mark for mark in out | into if len(mark) == 1))
    return column_is_given or (bool(into) and letters in ("", "cd", "dk", "hs", "+-"))


def other_amounts(text: pd.DataFrame, table: Table, columns: Columns, decimal: str | None) -> np.ndarray:
    """The sizes of the numbers beside the values: (rows, k)."""
    sizes = [np.empty((len(text), 0))]
    for column in columns.others:
        if all(is_blank(row[column]) or is_amount(row[column]) for row in table.sample):
            try:
                sizes.append(np.abs(read_numbers(text[[column]], table, decimal, [])))
            except InputError:  # then it does not hold the amounts
                continue
    return np.concatenate(sizes, 1)


def explained_changes(balances: np.ndarray, amounts: np.ndarray) -> int:
    """How many rows change the balance by an amount that stands in them. It is highest for the true order."""
    gaps = np.abs(np.abs(np.diff(balances))[:, None] - amounts[1:])
    return int((gaps <= ROUNDING * np.abs(balances).max()).any(1).sum())
