"""Which column of a table means what. What the table makes plain is found by itself."""

import re
from dataclasses import dataclass

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.cells import is_blank, is_number, plain
from impulse_rl.data.dates import find_date_column
from impulse_rl.data.table import Table, matching
from impulse_rl.data.vocabulary import (
    GROUP_NAME,
    IN_HEADER,
    OUT_HEADER,
    says_if_available,
    word,
)

PATH_NAMES = {
    f"{name}{suffix}" for name in ("path", "trajectory", "run", "series", "episode") for suffix in ("", " id")
}
CALENDAR_NAMES = {"year", "month", "week", "weekday", "day", "hour", "quarter"}
MOST_OTHERS = 16  # columns that are read only to see what the rows mean


@dataclass(frozen=True)
class Columns:
    values: list[int]
    date: int | None
    outflow: int | None  # is subtracted from the values
    sign: int | None
    path: int | None
    groups: list[int]
    in_stock: list[int]
    others: list[int]

    @property
    def amounts(self) -> list[int]:
        return self.values if self.outflow is None else [*self.values, self.outflow]

    @property
    def all(self) -> list[int]:
        single = [k for k in (self.date, self.outflow, self.sign, self.path) if k is not None]
        return list(dict.fromkeys([*self.values, *single, *self.groups, *self.in_stock, *self.others]))


def choose_columns(table: Table, data: DataSettings) -> Columns:
    def named(key: str) -> int | None:
        name = getattr(data, key)
        return None if name is None or name.lower() == "none" else table.find(f"data.{key}", name)[0]

    values = [k for name in data.columns for k in table.find("data.column", name, many=True)]
    if table.is_turned:  # the periods come first, and every other column is a group
        return Columns([k for k in values or range(len(table.header)) if k], 0, None, None, None, [], [], [])
    groups = [k for name in data.group_columns for k in table.find("data.group_column", name)]
    date, outflow, sign, path = map(named, ("date_column", "outflow_column", "sign_column", "path_column"))
    if path is None and data.kind == "paths":
        path = next(
            (k for k, name in enumerate(table.header) if plain(name) in PATH_NAMES and k not in values + groups), None
        )
    in_stock = [k for name in data.in_stock_sources for k in matching(table.header, name)[:1]]
    taken = [k for k in (outflow, sign, path, *groups, *in_stock) if k is not None]
    if data.date_column is None:
        date = find_date_column(table, taken + (values if len(values) == 1 else []))
    free = [k for k in range(len(table.header)) if k not in (date, *taken)]
    if not data.columns:
        values, outflow = _plain_values(table, data, free, outflow)
    values = [k for k in dict.fromkeys(values) if k in free and (len(values) == 1 or not _holds_text(table, k))]
    if not values:
        table.refuse(None, f"data.column must name the column of numbers. Choose from {table.listing()}.")
    others = [k for k in free if k not in (*values, outflow)]
    others.sort(key=table.holds_numbers)  # names first
    return Columns(values, date, outflow, sign, path, groups, in_stock, others[:MOST_OTHERS])


def _holds_text(table: Table, column: int) -> bool:
    return not table.holds_numbers(column, is_number) and not all(is_blank(row[column]) for row in table.sample)


def _numbers_name_groups(table: Table, column: int) -> bool:
    cells = [row[column].strip() for row in table.sample if not is_blank(row[column])]
    is_padded = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    return all(map(str.isdecimal, cells)) and (is_padded or bool(GROUP_NAME.fullmatch(word(table.header[column]))))


def _plain_values(
    table: Table, data: DataSettings, free: list[int], outflow: int | None
) -> tuple[list[int], int | None]:
    """The column of values and that of outflows, where no doubt is left about them."""
    numeric = [k for k in free if table.holds_numbers(k)] or [k for k in free if table.holds_numbers(k, is_number)]
    numeric = [k for k in numeric if not _numbers_name_groups(table, k)] or numeric
    if data.kind == "demand":
        numeric = [k for k in numeric if not says_if_available(table.header[k])] or numeric
    if data.kind == "flows" and outflow is None and (pair := debit_and_credit(table, free)):
        return [pair[1]], pair[0]
    if len(numeric) <= 1:
        return numeric, outflow
    if (data.groups or data.group) and not data.group_columns:
        late = [k for k in free if all(is_blank(row[k]) for row in table.sample)]  # series that start further down
        return [
            k for k in sorted(numeric + late) if plain(table.header[k]) not in CALENDAR_NAMES and table.name(k)
        ], outflow
    table.refuse(
        None,
        f"data.column must name the column of numbers. Choose from {table.listing()}. If one column holds what comes "
        "in and another what goes out, give the second as data.outflow_column. If each is an item, set "
        "data.groups=each.",
    )


def debit_and_credit(table: Table, among: list[int]) -> tuple[int, int] | None:
    """The one column whose header says "out", and the one whose header says "in"."""
    numeric = [k for k in among if not _holds_text(table, k)]
    outs = [k for k in numeric if OUT_HEADER.fullmatch(word(table.header[k]))]
    ins = [k for k in numeric if IN_HEADER.fullmatch(word(table.header[k])) and k not in outs]
    if len(ins) > 1:  # "balance in EUR" is no inflow
        ins = [k for k in ins if " in " not in word(table.header[k])]
    return (outs[0], ins[0]) if len(outs) == len(ins) == 1 else None
