"""What every format is read into: rows of text."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from impulse_rl.errors import InputError

Rows = Iterator[tuple[int, list[str]]]  # line number, cells
Blocks = Iterator[tuple[np.ndarray, np.ndarray]]  # line numbers (n,), cells (n, width)


@dataclass(frozen=True)
class Sheet:
    """One way to read the file: a delimiter, or a sheet of a workbook."""

    rows: Callable[[], Rows]
    delimiter: str | None = None
    guessed_encoding: str | None = None  # if that may be wrong
    blocks: Callable[[int], Blocks] | None = None  # the rows below a line, many times as fast. It may raise `Irregular`


class Irregular(Exception):
    """The rows are not one to a line and of one length, so they must be read one by one."""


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
