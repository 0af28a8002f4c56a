"""Tables with a row for each item and a column for each period."""

import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.cells import is_amount, is_blank, plain
from impulse_rl.data.dates import DATE_NAME, SAMPLE, find_date_column, looks_like_date, month_of
from impulse_rl.data.sheet import Blocks, Cells
from impulse_rl.data.table import Table, matching
from impulse_rl.data.vocabulary import BACKWARDS, LATEST, MEASURE, PERIOD, TOTAL, word
from impulse_rl.reports.text import listed

FEWEST_NAMED, FEWEST_NUMBERED = 6, 12  # periods in a header: numbers could as well count items
RUNNING = 0.9  # the share of the numbers that must run on: those of weeks start again each year
NUMBERED = re.compile(r"(\D{0,40})(\d{1,9})(\D{0,40})")
DIRECTIONS = ("oldest_first", "newest_first")


def period_columns(header: list[str]) -> list[int]:
    """Those that are named as a run of periods: by dates, or else in the order of their months or their numbers."""
    if len(header) < FEWEST_NAMED:
        return []
    cells = [cell.strip() for cell in header]
    dated = [k for k, cell in enumerate(cells) if looks_like_date(cell)]
    return dated if len(dated) >= FEWEST_NAMED else _months(cells) or _numbered(cells)


def _months(cells: list[str]) -> list[int]:
    months = [(k, month) for k, cell in enumerate(cells) if (month := month_of(cell)) is not None]
    for ordered in (months, months[::-1]):
        runs = groupby(enumerate(ordered), lambda entry: (entry[1][1] - entry[0]) % 12)
        longest = max(([k for _, (k, _) in run] for _, run in runs), key=len, default=[])
        if len(longest) >= FEWEST_NAMED:
            return longest
    return []


def _numbered(cells: list[str]) -> list[int]:
    runs: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for k, cell in enumerate(cells):
        if match := NUMBERED.fullmatch(cell):
            runs[match[1]].append((k, int(match[2])))
    for stem, run in runs.items():
        fewest = FEWEST_NAMED if BACKWARDS.search(plain(stem)) else FEWEST_NUMBERED - 1  # "latest" may be one more
        for ordered in (run, run[::-1]):
            rises = sum(later == earlier + 1 for (_, earlier), (_, later) in pairwise(ordered))
            if rises + 1 >= max(fewest, RUNNING * len(run)):
                return [k for k, _ in ordered]
    return []


def upright(table: Table, data: DataSettings) -> Table | None:
    """The table turned round, if time runs across it."""
    periods = _oldest_first(table, data) if table.header_line else []
    others = sorted(set(range(len(table.header))) - set(periods))
    if not (periods and others):
        return None
    text = table.read(range(len(table.header)), Counter())
    keys = [k for name in data.group_columns for k in table.find("data.group_column", name)]
    keys = keys or _name_columns(table, text, others)
    labels = [" / ".join(cell.strip() for cell in row) for row in text[keys].to_numpy()]
    kept = [k for k, label in enumerate(labels) if label.strip(" /") and not TOTAL.fullmatch(plain(label))]
    if repeated := [label for label, count in Counter(labels[k] for k in kept).items() if count > 1]:
        table.refuse(
            None, f"{repeated[0]!r} has several rows. Name the columns that tell them apart in data.group_column."
        )
    is_dated, cells, lines = looks_like_date(table.name(periods[0])), text.to_numpy().T, np.add(periods, 1)
    times = np.array([table.name(k) if is_dated else str(count) for count, k in enumerate(periods)], object)

    def blocks(below: int = 0, width: int = 0) -> Blocks:
        for start in range(0, len(periods), SAMPLE):
            part = slice(start, start + SAMPLE)
            yield lines[part], Cells.of(np.column_stack([times[part], cells[np.ix_(periods[part], kept)]]))

    first = next(blocks())[1]
    return replace(
        table,
        sheet=replace(table.sheet, blocks=blocks),
        header=["period", *(labels[k] for k in kept)],
        header_line=0,
        sample=first.texts[first.codes].tolist(),
        translate=str,
        turned_by=[table.name(k) for k in keys],
    )


def _name_columns(table: Table, text: pd.DataFrame, others: list[int]) -> list[int]:
    """The first column that tells the rows apart, or else the first few that do. A price or the like comes last."""
    names = [k for k in others if not MEASURE.fullmatch(word(table.header[k]))]
    choices = [[k] for k in names] + [names[:count] for count in range(2, len(names) + 1)]
    return next((keys for keys in choices if not text[keys].duplicated().any()), (names or others)[:1])


def _oldest_first(table: Table, data: DataSettings) -> list[int]:
    """The columns of periods, or none if time runs down. Dates are sorted later."""
    periods = period_columns(table.header)
    first = table.name(periods[0]) if periods else ""
    if looks_like_date(first):
        return periods
    if not (periods and _time_runs_across(table, periods, data)):
        periods, is_plain = _unnamed_periods(table, data), False
    elif match := not _months(table.header) and NUMBERED.fullmatch(first):
        periods, is_plain = _by_numbers(table, periods, plain(match[1]), plain(match[3]))
    else:
        is_plain = True
    if data.date_order in DIRECTIONS:
        return sorted(periods, reverse=data.date_order == "newest_first")
    if periods and not is_plain:
        table.refuse(
            table.header_line,
            f"the columns {listed([table.name(k) for k in sorted(periods)], 3)} seem to be periods, but which way does "
            "time run? Set data.date_order=oldest_first or newest_first. If each is an item, name them in data.column.",
        )
    return periods


def _by_numbers(table: Table, periods: list[int], before: str, after: str) -> tuple[list[int], bool]:
    """From the order of their numbers, and the words around those. Also whether these leave no doubt."""
    beside = 2 * periods[0] - periods[1]
    name = plain(table.header[beside]) if 0 <= beside < len(table.header) else ""
    is_latest = name and table.holds_numbers(beside) and (LATEST.fullmatch(name) or name == before.strip(" -"))
    if BACKWARDS.search(before) or BACKWARDS.search(after) or (is_latest and before.endswith("-")):
        return periods[::-1] + ([beside] if is_latest else []), True
    is_hyphen = len(before.strip(" -")) > 1 and periods[0] < periods[1]  # in Week-1, but in M-1 perhaps a minus
    return periods, is_hyphen or not before.endswith("-")


def _unnamed_periods(table: Table, data: DataSettings) -> list[int]:
    """The columns of numbers, if groups are asked for and each row has a name of its own, but no time."""
    every = range(len(table.header))
    numeric = [k for k in every if table.holds_numbers(k) and not MEASURE.fullmatch(word(table.header[k]))]
    if len(numeric) < FEWEST_NUMBERED or not (data.groups or data.group) or data.columns or _has_times(table, [], data):
        return []
    has_names = any(len({row[k] for row in table.sample}) == len(table.sample) for k in every if k not in numeric)
    return numeric if has_names else []


def _has_times(table: Table, periods: list[int], data: DataSettings) -> bool:
    names = [name for k, name in enumerate(table.header) if k not in periods and name.strip()]
    is_named = any(DATE_NAME.fullmatch(plain(name)) or PERIOD.fullmatch(word(name)) for name in names)
    return is_named or data.date_column is not None or find_date_column(table, periods) is not None


def _time_runs_across(table: Table, periods: list[int], data: DataSettings) -> bool:
    """Columns called P1, P2, ... may as well be items. Then there is a column of times, or the user names them."""
    first = table.name(periods[0])
    asked = any(matching(table.header, name) or name.strip("*") in first for name in data.columns if name != "*")
    if asked or not NUMBERED.fullmatch(first):
        return not asked
    stem = word(re.sub(r"\d+", " ", first))
    is_time = PERIOD.fullmatch(stem) or BACKWARDS.search(stem) or data.date_order in DIRECTIONS
    others = [k for k in range(len(table.header)) if k not in periods]
    has_names = any(not is_blank(row[k]) and not is_amount(row[k]) for k in others for row in table.sample)
    is_across = is_time or (has_names and len(periods) > len(table.sample))
    return bool(is_across) and not _has_times(table, periods, data)
