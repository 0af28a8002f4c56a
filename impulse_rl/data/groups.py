"""Several accounts or items in one file: tell them apart, and pick those that are asked for."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.dates import holds_dates
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.rows import Rows
from impulse_rl.data.sheet import Cells
from impulse_rl.data.table import Table, matching
from impulse_rl.data.vocabulary import TOTAL, word
from impulse_rl.reports.text import listed

NAMED_TWINS = 5
LOOSE_MARKS = re.compile(r"(?<!\d)[-\s.,;:'\"!*]+|[-\s.,;:'\"!*]+(?!\d)")  # between digits they do tell names apart


class Group(NamedTuple):
    name: str  # "" if the file has no groups
    members: np.ndarray  # its rows
    places: list[int]  # among the columns of values. Several are several paths


def labels_of(text: pd.DataFrame, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Each row's group as a number, and the names of the groups. They are text, as the file has them."""
    codes = np.zeros(len(text), int)
    parts: list[list[str]] = [[]]
    for column in columns:
        raw, cells = Cells.of(text[[column]])
        tidy, words = pd.factorize(np.array([cell.strip() for cell in cells], dtype=object))
        own = tidy.astype(np.int32)[raw[:, 0]]
        codes, pairs = (
            (own, np.arange(len(words))) if column == columns[0] else pd.factorize(codes.astype(int) * len(words) + own)
        )
        parts = [[*parts[pair // len(words)], words[pair % len(words)]] for pair in pairs]
    return codes, [" / ".join(part) if any(part) else "" for part in parts]


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=1))[:-1])


def wanted_groups(rows: Rows, data: DataSettings, remarks: Remarks) -> list[Group]:
    groups, refuse = list(all_groups(rows, data, remarks)), rows.table.refuse
    names = [group.name for group in groups]
    if len(set(names)) < len(names):
        refuse(rows.table.header_line, "two columns have the same name. Rename one.")
    if garbled := [name for name in names if "\ufffd" in name]:
        remarks.warnings.append(f"The name {garbled[0]!r} has a letter that could not be read. Set data.encoding.")
    elif (guess := rows.table.sheet.guessed_encoding) and not "".join(names).isascii():
        remarks.notes.append(f"names are read as {guess}, unless you set data.encoding")
    if data.group is not None:
        if len(found := matching(names, data.group)) != 1:
            choice = f"Choose from {listed(names)}" if any(names) else "Name the column of groups in data.group_column"
            refuse(None, f"data.group={data.group} is not one of the groups. {choice}.")
        remarks.warnings += _near_twins(names, names[found[0]])
        return [groups[found[0]]]
    if data.groups != "sum":
        remarks.warnings += _near_twins(names)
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


def _near_twins(names: list[str], chosen: str | None = None) -> Iterator[str]:
    """A warning of names that differ only in case, accents, spaces or punctuation: of any, or of the `chosen` one."""
    spellings: dict[str, list[str]] = defaultdict(list)
    for name in names:
        spellings[LOOSE_MARKS.sub("", word(name))].append(name)
    if twins := [alike for alike in spellings.values() if len(alike) > 1 and chosen in (None, *alike)]:
        shown = "; ".join(listed(alike, 4) for alike in twins[:NAMED_TWINS])
        more = f"; and {len(twins) - NAMED_TWINS:,} more" if len(twins) > NAMED_TWINS else ""
        yield f"Some groups have nearly the same name ({shown}{more}). If they are one, spell them alike in the file."


def all_groups(rows: Rows, data: DataSettings, remarks: Remarks) -> Iterator[Group]:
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


def columns_as_in_data(table: Table, in_data: Sequence[str]) -> list[int]:
    """Those that are called as the data's columns of groups, if the table has them all."""
    found = [k for name in in_data if name for k in matching(table.header, name)[:1]]
    return found if len(found) == len(in_data) else []


def name_columns(table: Table, in_data: Sequence[str]) -> list[int]:
    """In a table with a row for each group: the columns called as in the data, or else the first that holds names."""
    if found := columns_as_in_data(table, in_data):
        return found
    worded = [k for k in range(len(table.header)) if not table.holds_numbers(k) and not holds_dates(table, k)]
    return [*matching(table.header, "group"), *worded, 0][:1]
