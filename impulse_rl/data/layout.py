"""Find the table in a file: its delimiter or sheet, and its header."""

import re
from collections import Counter
from functools import lru_cache
from itertools import islice
from typing import Any

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.cells import UNCOMPUTED, VALUE, is_blank
from impulse_rl.data.dates import looks_like_date
from impulse_rl.data.formats import sheets_of
from impulse_rl.data.sheet import Sheet
from impulse_rl.data.table import Table, matching
from impulse_rl.data.wide import period_columns
from impulse_rl.errors import InputError

HEAD, HEAD_CELLS = 300, 30_000  # the rows that are searched for the header: fewer, if they are long
TITLE_ROWS = 12  # with numbers in them, above the header
LONGEST_VALUE = 60


def open_table(content: bytes, data: DataSettings, of_groups: bool = False) -> Table:
    """In a table `of_groups`, a row whose number is garbled looks like a header. The first such row then counts."""
    path, column = str(data.path), next(iter(data.columns), None)
    candidates = [_locate(path, sheet, column, of_groups) for sheet in sheets_of(content, data)]
    _, table = max(candidates, key=lambda candidate: candidate[0], default=((), None))
    if table is None or not table.sample:
        raise InputError(f"{path} has no rows of data. Give a file with a header and a row for each period.")
    alike = [other for merit, other in candidates if other.sample and (merit[0] or other.header == table.header)]
    if table.sheet.delimiter is None and len(alike) > 1:
        raise InputError(f"{path} has such a table on several sheets. Choose one with data.sheet.")
    return table


def _locate(path: str, sheet: Sheet, column: str | None, of_groups: bool) -> tuple[tuple[Any, ...], Table]:
    """The table that this way of reading gives, and a score that is higher for a likelier one."""
    head = _first_rows(sheet)
    best, is_named = _header_row([row for _, row in head], column, of_groups)
    if best is None:
        widths = Counter(len(row) for _, row in head if any(map(_is_value, row))).most_common(1)
        line, header, body = 0, [str(k + 1) for k in range(widths[0][0] if widths else 1)], head
    else:
        (line, header), body = head[best], head[best + 1 :]
    table = Table(path, sheet, header, line, [row + [""] * (len(header) - len(row)) for _, row in body])
    fitting = sum(not "".join(row[len(header) :]).strip() for row in table.sample) / max(len(body), 1)
    has_numbers = any(table.holds_numbers(k) for k in range(len(header)))
    score = (is_named, round(fitting, 1), has_numbers, bool(line), len(header) > 1)
    if len(header) == 1 and line:  # any delimiter fits one column; only the comma can be confused with a number's
        return (*score, sheet.delimiter == "\t", 1), table
    # Decimal commas split like a delimiter, so a comma must do strictly better than the others.
    return (*score, sheet.delimiter != ",", len(header)), table


def _first_rows(sheet: Sheet) -> list[tuple[int, list[str]]]:
    head, cells = [], 0
    try:
        for line, row in islice(sheet.rows(), HEAD):
            if "".join(row).strip():
                head.append((line, row))
            if (cells := cells + len(row)) > HEAD_CELLS and len(head) > 2 * TITLE_ROWS:
                break
    except InputError:
        if sheet.delimiter in (",", None):
            raise
        return []  # quotes that make no sense with this delimiter
    return head


@lru_cache(maxsize=4096)
def _is_value(cell: str) -> bool:
    return cell == UNCOMPUTED or (len(cell) < LONGEST_VALUE and bool(VALUE.fullmatch(cell)))


def _quantile_columns(row: list[str]) -> list[int]:
    """Like periods, they have numbers for names: 0.1, 0.2, ... after at least two words."""
    numbered = [k for k, cell in enumerate(row) if _is_value(cell)]
    are_levels = all(re.fullmatch(r" ?0\.\d+", row[k]) and k >= 2 for k in numbered)
    return numbered if are_levels and not any(map(is_blank, row[1:])) else []


def _header_row(rows: list[list[str]], column: str | None, of_groups: bool) -> tuple[int | None, bool]:
    """The row of names above the data that has `column`, or else fills the most columns; and whether it has it."""
    patterns = [[_is_value(cell) for cell in row] for row in rows]
    values = list(map(sum, patterns))

    def merit(k: int) -> tuple[Any, ...]:
        row, below = rows[k], patterns[k + 1 : k + 4]
        is_data = bool(values[k]) and (patterns[k] in below or values[k] == len(row) or looks_like_date(row[0].strip()))
        periods = period_columns(row) if k == 0 or not values[k - 1] or len(rows[k - 1]) < len(row) else []
        if not (k or is_data or periods):
            periods = _quantile_columns(row)
        named = bool(column and matching(row, column)) and (bool(periods) or not is_data)
        names = sum(bool(cell.strip()) for cell in row) - values[k]
        return (
            named,
            bool(periods) or not values[k],
            not row[0].startswith("#"),
            names + len(periods),
            any(values[k + 1 : k + 2]) and not of_groups,
        )

    above = [k for k in range(len(rows)) if sum(map(bool, values[:k])) <= TITLE_ROWS]
    best = max(above, key=merit, default=None)
    if best is None or not any(merit(best)[:2]):
        return None, False
    return best, merit(best)[0]
