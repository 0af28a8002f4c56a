"""What every format is read into: rows of text."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from impulse_rl.errors import InputError

Rows = Iterator[tuple[int, list[str]]]  # line number, cells
CELLS_AT_ONCE = 2**18
NARROW = 64  # columns: up to this many are quickest and smallest as categories, and more as one array


class Cells(NamedTuple):
    """Equal texts are held once, and so need be looked at only once."""

    codes: np.ndarray  # (rows, columns)
    texts: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame | np.ndarray) -> "Cells":
        """The texts are in the order in which they come."""
        if isinstance(table, pd.DataFrame) and table.shape[1] == 1:  # which may be categorical already
            codes, texts = pd.factorize(table.iloc[:, 0])
            return cls(codes.astype(np.int32)[:, None], np.array(texts, object))
        cells, known = np.asarray(table), dict[str, int]()
        codes, rows = np.empty(cells.shape, np.int32), max(1, CELLS_AT_ONCE // max(cells.shape[1], 1))
        for start in range(0, len(cells), rows):
            own, texts = pd.factorize(cells[start : start + rows].ravel())
            codes[start : start + rows] = numbered(texts, known)[own].reshape(-1, cells.shape[1])
        return cls(codes, np.array(list(known), object))


def numbered(texts: Iterable[str], known: dict[str, int]) -> np.ndarray:
    """A new text gets the next number, and is `known` from then on."""
    return np.array([known.setdefault(text, len(known)) for text in texts], np.int32)


Blocks = Iterator[tuple[np.ndarray, Cells]]  # some rows at a time, with their line numbers


@dataclass(frozen=True)
class Sheet:
    """One way to read the file: a delimiter, or a sheet of a workbook."""

    rows: Callable[[], Rows]
    delimiter: str | None = None
    guessed_encoding: str | None = None  # if that may be wrong
    # The rows below a line, at a width, and many times as fast. It may raise `Irregular`.
    blocks: Callable[[int, int], Blocks] | None = None


class Irregular(Exception):
    """A row is too long, or spans several lines, so the rows must be read one by one."""


@contextmanager
def or_else(message: str) -> Iterator[None]:
    """The libraries pass on whatever their zip, XML and binary readers raise, and one in Rust may panic."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException:
        raise InputError(message) from None


def cell_text(cell: Any) -> str:
    """A fraction is written without a decimal mark, which could be misread."""
    if isinstance(cell, float | Decimal):
        number = Decimal(str(cell))
        if number.is_finite() and number != int(number):
            sign, digits, exponent = number.as_tuple()
            return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
        return str(int(number) if number.is_finite() else cell)
    return "" if cell is None else str(cell)
