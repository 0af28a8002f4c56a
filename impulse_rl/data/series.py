"""From a file's table to clean series, oldest row first and one row a day."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.text import MAX_DATA_BYTES, digest, read_bytes
from impulse_rl.data.dates import find_date_column, read_dates
from impulse_rl.data.numbers import MISSING, is_number, read_numbers
from impulse_rl.data.table import Table, open_table, plain
from impulse_rl.errors import InputError
from impulse_rl.summary import DataReport

PATH_NAMES = {
    f"{name}{suffix}" for name in ("path", "trajectory", "run", "series", "episode") for suffix in ("", " id")
}


@dataclass(frozen=True)
class Reading:
    series: list[pd.Series]  # indexed by date, by period or by line
    report: DataReport  # what was read, for the user
    digest: str


def read_series(data: DataSettings, expected_digest: str | None = None) -> Reading:
    content = read_bytes("data.path", str(data.path), MAX_DATA_BYTES)
    found_digest = digest(content)
    if expected_digest not in (None, found_digest):
        raise InputError(
            f"data.path={data.path} has changed since the sweep or the first run began. "
            "Restore the file, or start afresh in another directory."
        )
    table = open_table(content, data)
    values, dates, paths = _choose_columns(table, data)
    dropped: Counter[str] = Counter()
    notes: list[str] = []
    text = table.read([*values, *dates, *paths], dropped)
    frame = pd.DataFrame({"when": text.index, "path": 0}, index=text.index)
    if dates:
        frame = _dated(text[dates[0]].rename(table.header[dates[0]]), text[values], table, data, dropped).assign(path=0)
    if paths:
        frame["path"] = pd.factorize(text.loc[frame.index, paths[0]].str.strip())[0]
    series = []
    for column in values:
        cells = text[column].iloc[text.index.get_indexer(frame.index)].rename(table.header[column].strip())
        rows = frame.assign(value=read_numbers(cells, table, data.decimal, notes))
        dropped["no value"] += int(rows["value"].isna().sum())
        for _, path in rows.dropna(subset="value").groupby("path"):
            series.append(_in_order(path, table, data, dropped, notes))
    report = DataReport(
        column=", ".join(table.header[k].strip() for k in values),
        rows=sum(map(len, series)),
        paths=len(series),
        dropped=dict(+dropped),
        notes=list(dict.fromkeys(notes)),
    )
    if series and isinstance(series[0].index, pd.DatetimeIndex):
        report["first_date"] = str(min(s.index[0] for s in series).date())
        report["last_date"] = str(max(s.index[-1] for s in series).date())
    return Reading(series, report, found_digest)


def _choose_columns(table: Table, data: DataSettings) -> tuple[list[int], list[int], list[int]]:
    """The columns of values; of dates, if any; and of path names, if any."""
    values = [] if data.column is None else table.find("data.column", data.column, many=data.kind == "paths")
    paths = [
        k
        for k, name in enumerate(table.header)
        if data.kind == "paths" and plain(name) in PATH_NAMES and k not in values
    ][:1]
    if data.path_column is not None:
        paths = table.find("data.path_column", data.path_column)
    if data.date_column is None:
        found = find_date_column(table, paths + (values if len(values) == 1 else []))
        dates = [] if found is None else [found]
    else:
        dates = [] if data.date_column.lower() == "none" else table.find("data.date_column", data.date_column)
    if data.column is None:
        values = [k for k in range(len(table.header)) if any(is_number(row[k]) for row in table.sample)]
    values = [k for k in values if k not in dates + paths]
    if not values or (data.column is None and len(values) > 1):
        table.refuse(None, f"data.column must name the column of numbers. Choose from {table.listing()}.")
    return values, dates, paths


def _dated(
    cells: pd.Series, values: pd.DataFrame, table: Table, data: DataSettings, dropped: Counter[str]
) -> pd.DataFrame:
    """The rows that have a date. One without may only be a note: it has no number, or comes after the table."""
    when = read_dates(cells, table, data.date_order)
    undated = when.index[when.isna()]
    last = when.last_valid_index() or np.inf
    for line in undated:
        has_value = any(cell.strip().lower() not in MISSING for cell in values.loc[line])
        is_note = not any(map(is_number, values.loc[line])) and not cells[line].strip()[:1].isdigit()
        if has_value and not is_note and (line < last or cells[line].strip()[:1].isdigit()):
            table.refuse(
                line,
                f"{cells[line].strip()[:40]!r} in column {cells.name!r} is not a date like the others. "
                "Correct it, or set data.date_order, or data.date_column=none to keep the file's order.",
            )
    dropped["no date"] += len(undated)
    return when.dropna().to_frame("when")


def _in_order(
    rows: pd.DataFrame, table: Table, data: DataSettings, dropped: Counter[str], notes: list[str]
) -> pd.Series:
    steps = np.diff(rows["when"].to_numpy()).astype(float)
    backwards, dated = (steps < 0).sum() > (steps > 0).sum(), rows["when"].dtype.kind == "M"
    if (steps < 0).any() and (steps > 0).any():
        if data.kind == "paths" and rows["when"].duplicated().mean() > 0.3:
            line = int(rows.index[rows["when"].duplicated().argmax()])
            table.refuse(
                line, "time starts again here. Name the column that tells the paths apart in data.path_column."
            )
        if not dated and data.date_column is None:  # a column of numbers that only has a name like a time's
            notes.append("no dates, so rows are taken in the file's order")
            return rows["value"]
        notes.append("rows sorted by date")
    elif backwards:
        notes.append("newest row first")
    rows = rows.iloc[:: -1 if backwards else 1].sort_values("when", kind="stable")
    series = pd.Series(rows["value"].to_numpy(), pd.Index(rows["when"]))
    if isinstance(series.index, pd.DatetimeIndex):
        gaps = np.abs(steps)
        if len(gaps) and np.median(gaps) > 0 and (gaps == np.median(gaps)).mean() > 0.85:
            if series.index.normalize().has_duplicates:
                notes.append("evenly spaced times, so rows are not merged by day")
        else:
            series.index = series.index.normalize()
    if not series.index.has_duplicates:
        return series
    days = series.groupby(level=0)
    # Rounding makes a sum of transactions equal the day's total as it would have been written.
    merged = days.sum().map(lambda total: float(f"{total:.13g}")) if data.kind == "flows" else days.last()
    dropped["added into their day" if data.kind == "flows" else "not the last of their day"] += len(series) - len(
        merged
    )
    return merged
