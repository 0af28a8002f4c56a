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
from impulse_rl.reports.text import listed

PENDING = re.compile(r"(?:pending|on order) ?(\d*)")
STATE_NAMES = ("state", "x", "stock", "on hand", "balance", "level", "cash")


@dataclass(frozen=True)
class GroupState:
    group: str  # "" if the table names none
    x: float  # NaN for a blank
    pending: list[float] | None


def read_states(
    path: str, data: DataSettings, groups: Sequence[str], stocks: Sequence[str] = (), on_order: Sequence[str] = ()
) -> list[GroupState]:
    """`data` and `groups` are those of the run. A name may differ from its group's in case and spacing.

    The state is the sum of the columns `stocks`. Those `on_order` arrive one after the other. Both are found by
    their names, if they are not given.
    """
    data = data.for_other_file(path)
    table = open_table(read_bytes("STATE", path, MAX_DATA_BYTES), data, of_groups=True)
    has_names = groups or not all(table.holds_numbers(k) for k in range(len(table.header)))
    keys = name_columns(table, data.group_columns) if has_names else []
    pending = [table.find("--pending", name)[0] for name in on_order] or _pending_columns(table)
    held = [table.find("--state", name)[0] for name in stocks] or [_state_column(table, [*keys, *pending])]
    if len(set(amounts := [*held, *pending])) < len(amounts):
        table.refuse(None, "--state and --pending name one column twice. Name each once.")
    text = table.read(list(dict.fromkeys([*keys, *amounts])), Counter())
    codes, labels = labels_of(text, keys)
    known = {spelling(group): group for spelling in (plain, "'{}".format, str) for group in groups}
    names = [known.get(label, known.get(plain(label), label)) for label in labels]
    return [
        GroupState(
            names[code],
            float(row[0] + np.nansum(row[1 : len(held)])),
            np.nan_to_num(row[len(held) :]).tolist() if pending else None,
        )
        for code, row in zip(codes, read_numbers(text[amounts], table, data.decimal, []), strict=True)
    ]


def _pending_columns(table: Table) -> list[int]:
    """In the order in which their amounts arrive. One without a number counts as the first."""
    matches = {k: PENDING.fullmatch(plain(name)) for k, name in enumerate(table.header)}
    periods = {k: int(match[1] or 1) for k, match in matches.items() if match}
    if sorted(periods.values()) != list(range(1, len(periods) + 1)):
        given = listed([table.name(k) for k in periods])
        table.refuse(table.header_line, f"what is on order is in {given}. Number these 1, 2, ... without a gap.")
    return sorted(periods, key=periods.__getitem__)


def _state_column(table: Table, taken: list[int]) -> int:
    date = find_date_column(table, taken)
    free = [k for k in range(len(table.header)) if k not in (*taken, date)]
    numeric, named = list(filter(table.holds_numbers, free)), [k for k in free if plain(table.header[k]) in STATE_NAMES]
    found = [k for k in numeric if k in named] or numeric or named  # the last has a bad cell, which reading will name
    if len(found) != 1:
        table.refuse(
            None, f"one column must hold the states. Of {table.listing()}, name it with --state, or call it 'state'."
        )
    return found[0]
