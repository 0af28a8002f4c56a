"""A table in a user's file, whose cells are handed back as text."""

import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import islice
from typing import NoReturn

import numpy as np
import pandas as pd

from impulse_rl.data.cells import ERROR_CODE, VALUE, is_amount, is_blank, is_number, plain
from impulse_rl.data.sheet import Sheet
from impulse_rl.data.vocabulary import TOTAL
from impulse_rl.errors import InputError
from impulse_rl.reports.text import listed
from impulse_rl.system.phases import phase

MAX_ROWS = 10_000_000
CELLS_AT_ONCE = 2**18  # equal cells among this many share one string


@dataclass(frozen=True)
class Table:
    path: str
    sheet: Sheet
    header: list[str]
    header_line: int  # 0 if there is none, and columns are then named 1, 2, ...
    sample: list[list[str]]  # the first rows below the header
    turned_by: list[str] | None = None  # if its rows are the file's columns: those that gave it its header

    @property
    def is_turned(self) -> bool:
        return self.turned_by is not None

    def refuse(self, line: int | None, reason: str) -> NoReturn:
        place = f", {'column' if self.is_turned else 'line'} {line}" if line else ""
        raise InputError(f"{self.path}{place}: {reason}") from None

    def name(self, column: int) -> str:
        return self.header[column].strip()

    def find(self, key: str, name: str, many: bool = False) -> list[int]:
        """The columns called `name`. With `many`, a name with * or ? in it may match several."""
        found = matching(self.header, name)
        if not found and name.startswith("[") and name.endswith("]"):  # a list of one
            return self.find(key, name[1:-1], many)
        if many and not found:
            found = [k for k, cell in enumerate(self.header) if fnmatchcase(plain(cell), plain(name))]
        elif len(found) > 1:
            self.refuse(self.header_line, f"{key}={name} fits {len(found)} columns. Rename all but one.")
        if not found:
            self.refuse(None, f"{key}={name} is not a column. Choose from {self.listing()}.")
        return found

    def listing(self) -> str:
        names = listed([name for name in self.header if name])
        if self.sheet.guessed_encoding and not names.isascii():
            return f"{names}, or set data.encoding if {self.sheet.guessed_encoding} garbles them"
        return names

    def holds_numbers(self, column: int, test: Callable[[str], bool] = is_amount) -> bool:
        """Whether most of the first cells that are not blank do."""
        cells = [row[column] for row in self.sample if not is_blank(row[column])]
        return 2 * sum(map(test, cells)) > len(cells)

    def read(self, columns: Sequence[int], dropped: Counter[str], limit_factor: int = 1) -> pd.DataFrame:
        """The text of `columns`, indexed by line number."""
        lines, last, parts = array("q"), [""], []
        rows, limit = self._body(lines, dropped), limit_factor * MAX_ROWS
        with phase("Reading the data", lambda: len(lines), unit="rows"):
            while batch := list(islice(rows, max(1, CELLS_AT_ONCE // len(self.header)))):
                if len(lines) > limit:
                    raise InputError(
                        f"{self.path} has more than {limit:,} rows, which is the limit. Keep the latest, or add "
                        "them up by day."
                    )
                shared: dict[str, str] = {}
                parts.append(
                    np.array([[shared.setdefault(row[k], row[k]) for row in batch] for k in columns], dtype=object)
                )
                last = batch[-1]
        cells = np.concatenate(parts, 1).T if parts else None
        frame = pd.DataFrame(cells, index=np.array(lines), columns=list(columns), dtype=object, copy=False)
        if any(TOTAL.fullmatch(plain(cell)) for cell in last):
            dropped["total"] += 1
            return frame.iloc[:-1]
        return frame

    def _body(self, lines: array, dropped: Counter[str]) -> Iterator[list[str]]:
        """The rows of data, at the header's width. Their numbers are added to `lines`."""
        width, delimiter = len(self.header), self.sheet.delimiter
        for line, row in self.sheet.rows():
            if line <= self.header_line:
                continue
            if not "".join(row).strip():
                dropped["empty"] += 1
            elif row[0].startswith("#") and _is_comment(row):
                dropped["comment"] += 1
            elif row == self.header:
                dropped["repeated header"] += 1
            else:
                if len(row) != width:
                    if delimiter and "".join(row[width:]).strip():
                        self.refuse(
                            line,
                            f"{len(row)} fields, but the header has {width}. Put quotes around any field that "
                            f"holds a {delimiter!r}.",
                        )
                    row = row + [""] * (width - len(row))
                lines.append(line)
                yield row


def _is_comment(row: list[str]) -> bool:
    """A row that starts with # may also be data, as #INV-3 or #REF! is."""
    return not (ERROR_CODE.fullmatch(row[0].strip()) or VALUE.fullmatch(row[0]) or any(map(is_number, row[1:])))


def matching(header: Sequence[str], name: str) -> list[int]:
    """An exact match; else one but for case and spaces, for a unit in brackets, or for misread accents."""

    def bare(text: str) -> str:
        return plain(re.sub(r"[(\[].*[)\]]|[*:]\s*$", "", text))

    def unaccented(text: str) -> str:
        letters = plain(text.encode("ascii", "replace").decode())
        return letters if 2 * letters.count("?") < len(letters) else text

    tests: list[tuple[Callable[[str], str], str]] = [
        (str.strip, name.strip()),
        (plain, plain(name)),
        (bare, plain(name)),
    ]
    for test, wanted in [*tests, (unaccented, unaccented(name))]:
        if found := [k for k, cell in enumerate(header) if test(cell) == wanted]:
            return found
    return []
