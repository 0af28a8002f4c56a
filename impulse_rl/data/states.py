"""A user's table of today's states: a row for each group, with its state and anything that it has on order."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.text import MAX_DATA_BYTES, read_bytes
from impulse_rl.data.cells import plain
from impulse_rl.data.dates import find_date_column
from impulse_rl.data.groups import labels_of, name_columns
from impulse_rl.data.layout import open_table
from impulse_rl.data.numbers import read_numbers
from impulse_rl.data.table import Table
from impulse_rl.summary import Summary, from_data

PENDING = re.compile(r"(pending|on order)( ?\d+)?")
STATE_NAMES = ("state", "x", "stock", "on hand", "balance", "level", "cash")


@dataclass(frozen=True)
class State:
    group: str | None  # whose policy applies, in a fleet
    names: list[str]  # of its coordinates
    x: list[float]
    pending: list[float] | None


def read_states(path: str, summary: Summary, names: Sequence[str] | None) -> list[State]:
    """`names` are those of a fleet's groups."""
    data = (
        DataSettings.model_validate(summary["settings"]["data"])
        .for_other_file(path)
        .model_copy(update={"encoding": None})
    )
    table = open_table(read_bytes("STATE", path, MAX_DATA_BYTES), data)
    has_names = names is not None or not all(map(table.holds_numbers, range(len(table.header))))
    keys = name_columns(table, data) if has_names else []
    pending = [k for k, name in enumerate(table.header) if PENDING.fullmatch(plain(name))]
    column = _state_column(table, [*keys, *pending])
    text = table.read([*keys, column, *pending], Counter())
    values = read_numbers(text[[column, *pending]], table, data.decimal, [])
    codes, labels = labels_of(text, keys)
    known = (
        {plain(name): name for name in names or ()}
        | {f"'{name}": name for name in names or ()}
        | {name: name for name in names or ()}
    )
    groups = [known.get(labels[code], known.get(plain(labels[code]), labels[code])) for code in codes]
    if joint := from_data(summary, "coordinates"):
        found = dict(zip(groups, values[:, 0].tolist(), strict=True))
        for name in (name for name in joint if name not in found):
            table.refuse(None, f"it has no row for {name!r}, and the groups are decided together. Add one.")
        return [State(None, joint, [found[name] for name in joint], None)]
    return [
        State(
            None if names is None else group,
            [group],
            [float(row[0])],
            np.nan_to_num(row[1:]).tolist() if pending else None,
        )
        for group, row in zip(groups, values, strict=True)
    ]


def _state_column(table: Table, taken: list[int]) -> int:
    date = find_date_column(table, taken)
    numeric = [k for k in range(len(table.header)) if k not in (*taken, date) and table.holds_numbers(k)]
    named = [k for k in numeric if plain(table.header[k]) in STATE_NAMES]
    if len(named or numeric) != 1:
        table.refuse(None, f"one column must hold the states. Of {table.listing()}, call that one 'state'.")
    return (named or numeric)[0]
