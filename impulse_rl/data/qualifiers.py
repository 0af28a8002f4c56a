"""Columns that change what the amounts beside them mean, so that the rows cannot simply be added up."""

from collections.abc import Iterator

import numpy as np

from impulse_rl.data.cells import is_blank
from impulse_rl.data.groups import labels_of
from impulse_rl.data.rows import Rows
from impulse_rl.data.vocabulary import IN_MARK, MOVEMENT, PIECE, UNIT, UNIT_HEADER, word
from impulse_rl.reports.text import listed

MOST_KINDS = 24  # of unit or of movement
BALANCED, RARER = 0.2, 3  # receipts add up to the issues within this share, in this many times fewer rows


def unit_columns(rows: Rows) -> list[int]:
    """Those that are called so, or that hold the names of units."""

    def holds_units(column: int) -> bool:
        names = {_unit(cell) for cell in rows.text[column].unique() if not is_blank(cell)}
        is_called_so = UNIT_HEADER.fullmatch(word(rows.table.header[column]))
        return 1 < len(names) <= MOST_KINDS and bool(is_called_so or all(map(UNIT.fullmatch, names)))

    return [k for k in rows.columns.others if not rows.table.holds_numbers(k) and holds_units(k)]


def mixed_units(rows: Rows, columns: list[int], members: np.ndarray) -> str | None:
    """Why the rows `members` make no series, if they are in several units."""
    for column in columns:
        cells = rows.text[column].iloc[members].unique()
        if len(units := {_unit(cell): cell.strip() for cell in cells if not is_blank(cell)}) > 1:
            name = rows.table.name(column)
            return (
                f"{rows.table.path}: column {name!r} gives the amounts in several units ({listed([*units.values()])}), "
                f"which cannot be added. Convert them to one. If they are no units, add {name} to data.group_column."
            )
    return None


def _unit(cell: str) -> str:
    name = word(cell).rstrip(".").removesuffix("s")
    return "piece" if PIECE.fullmatch(name) else name


def movement_warnings(rows: Rows, columns: list[int]) -> Iterator[str]:
    """For each of the `columns` that seems to tell what comes in from what goes out, by its words or by its totals."""
    amounts = np.nansum(rows.values, 1)
    for column in (k for k in columns if rows.text[k].nunique() <= MOST_KINDS):
        codes, names = labels_of(rows.text, [column])
        totals, counts = np.bincount(codes, amounts), np.bincount(codes)
        balances = (np.abs(2 * totals - totals.sum()) < BALANCED * totals) & (RARER * counts < len(codes) - counts)
        is_inflow = [
            bool(MOVEMENT.search(word(name)) or (len(name) > 1 and IN_MARK.fullmatch(word(name)))) for name in names
        ]
        if len(names) > 1 and ((balances | is_inflow) & (totals > 0)).any():
            name = rows.table.name(column)
            yield (
                f"Column {name!r} seems to hold kinds of movement ({listed(names, 4)}), and all count as demand. "
                f"If only one is, set data.group_column={name} and choose it with data.group, or keep only its rows."
            )
