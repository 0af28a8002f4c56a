"""Several accounts or items in one file: tell them apart, and pick those that are asked for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.dates import holds_dates
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.rows import Rows
from impulse_rl.data.table import Table, matching
from impulse_rl.data.vocabulary import TOTAL, word
from impulse_rl.report import listed


class Group(NamedTuple):
    name: str  # "" if the file has no groups
    members: np.ndarray  # its rows
    places: list[int]  # among the columns of values. Several are several paths


def labels_of(text: pd.DataFrame, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Each row's group as a number, and the names of the groups. They are text, as the file has them."""
    codes = np.zeros(len(text), int)
    parts: list[list[str]] = [[]]
    for column in columns:
        raw, cells = pd.factorize(text[column].to_numpy())
        tidy, words = pd.factorize(np.array([cell.strip() for cell in cells], dtype=object))
        codes, pairs = pd.factorize(codes * len(words) + tidy[raw])
        parts = [[*parts[pair // len(words)], words[pair % len(words)]] for pair in pairs]
    return codes, [" / ".join(part) if any(part) else "" for part in parts]


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=1))[:-1])


def wanted_groups(rows: Rows, data: DataSettings, remarks: Remarks) -> list[Group]:
    groups, refuse = list(_all_groups(rows, data, remarks)), rows.table.refuse
    names = [group.name for group in groups]
    if len(set(names)) < len(names):
        refuse(rows.table.header_line, "two columns have the same name. Rename one.")
    if data.group is not None:
        if len(found := matching(names, data.group)) != 1:
            choice = f"Choose from {listed(names)}" if any(names) else "Name the column of groups in data.group_column"
            refuse(None, f"data.group={data.group} is not one of the groups. {choice}.")
        return [groups[found[0]]]
    if data.groups in ("sum", "joint") and (totals := [name for name in names if TOTAL.fullmatch(word(name))]):
        remarks.notes.append(f"{totals[0]!r} is not {'added to' if data.groups == 'sum' else 'one of'} its own parts")
        groups = [group for group in groups if group.name not in totals]
    if len(groups) > 1 and not data.groups:
        refuse(
            None,
            f"there are {len(names):,} groups ({listed(names, 3)}). Choose one with data.group, or set "
            "data.groups=each, sum or joint.",
        )
    if not groups or (data.groups in ("each", "joint") and not any(names)):
        refuse(None, "no groups were found. Name their column in data.group_column, or their columns in data.column.")
    return groups


def _all_groups(rows: Rows, data: DataSettings, remarks: Remarks) -> Iterator[Group]:
    """By the group columns, and by the columns of values if those are several and are not paths."""
    table, columns = rows.table, rows.columns
    are_paths = data.kind == "paths" and not (data.group or data.groups)
    if table.is_turned or (len(columns.values) > 1 and not are_paths):
        places = [(table.name(k), [place]) for place, k in enumerate(columns.values)]
    else:
        places = [("", list(range(len(columns.values))))]
    codes, labels = labels_of(rows.text, columns.groups)
    for label, members in zip(labels, rows_by_code(codes), strict=False):
        if columns.groups and not label:
            remarks.dropped["no group"] += len(members)
        else:
            yield from (Group(" / ".join(filter(None, [label, name])), members, own) for name, own in places)


def name_columns(table: Table, data: DataSettings) -> list[int]:
    """In a table with a row for each group: the columns called as in the data, or else the first that holds names."""
    found = [k for name in data.group_columns for k in matching(table.header, name)[:1]]
    if found and len(found) == len(data.group_columns):
        return found
    worded = [k for k in range(len(table.header)) if not table.holds_numbers(k) and not holds_dates(table, k)]
    return [*matching(table.header, "group"), *worded, 0][:1]
