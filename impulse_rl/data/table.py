"""A table in a user's file, whose cells are handed back as text."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import islice
from typing import NoReturn

import numpy as np
import pandas as pd

from impulse_rl.data.cells import ERROR_CODE, VALUE, is_amount, is_blank, is_number, plain
from impulse_rl.data.sheet import CELLS_AT_ONCE, NARROW, Blocks, Cells, Irregular, Sheet, numbered
from impulse_rl.data.vocabulary import TOTAL
from impulse_rl.errors import InputError
from impulse_rl.reports.text import listed
from impulse_rl.system.phases import phase

MAX_ROWS = 10_000_000


@dataclass(frozen=True)
class Table:
    path: str
    sheet: Sheet
    header: list[str]
    header_line: int  # 0 if there is none, and columns are then named 1, 2, ...
    sample: list[list[str]]  # the first rows below the header
    turned_by: list[str] | None = None  # if its rows are the file's columns: those that gave it its header
    translate: Callable[[str], str] = str  # is applied to each cell that is read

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
        if self.sheet.blocks:
            with suppress(Irregular):
                return self._read(
                    self.sheet.blocks(self.header_line, len(self.header)), columns, dropped, limit_factor * MAX_ROWS
                )
        return self._read(self._row_by_row(), columns, dropped, limit_factor * MAX_ROWS)

    def _read(self, blocks: Blocks, columns: Sequence[int], dropped: Counter[str], limit: int) -> pd.DataFrame:
        lines, parts = [np.empty(0, int)], [np.empty((0, len(columns)), np.int32)]
        known, last, reasons = dict[str, int](), set[str](), Counter[str]()
        with phase("Reading the data", lambda: sum(map(len, lines)), unit="rows"):
            for numbers, (codes, texts) in blocks:
                if odd := self._odd_rows(codes, texts):
                    reasons.update(odd.values())
                    numbers, codes = (np.delete(part, list(odd), 0) for part in (numbers, codes))
                last, codes = set(texts[codes[-1]]) if len(codes) else last, codes[:, list(columns)]
                used, renumbered = np.bincount(codes.ravel(), minlength=len(texts)) > 0, np.zeros(len(texts), np.int32)
                renumbered[used] = numbered(map(self.translate, texts[used]), known)
                lines.append(numbers)
                parts.append(renumbered[codes])
                if sum(map(len, lines)) > limit:
                    raise InputError(
                        f"{self.path} has more than {limit:,} rows, which is the limit. Keep the latest, or add "
                        "them up by day."
                    )
        dropped += reasons
        frame = _frame(Cells(np.concatenate(parts), np.array(list(known), object)), np.concatenate(lines), columns)
        if any(TOTAL.fullmatch(plain(cell)) for cell in last):
            dropped["total"] += 1
            return frame.iloc[:-1]
        return frame

    def _odd_rows(self, codes: np.ndarray, texts: np.ndarray) -> dict[int, str]:
        """Those that are no data, with what they are. The first cell rules out most."""
        firsts = [k for k in pd.unique(codes[:, 0]) if texts[k].strip()[:1] in ("", "#") or texts[k] == self.header[0]]
        rows = np.flatnonzero(np.isin(codes[:, 0], firsts)).tolist()
        return {k: kind for k in rows if (kind := self._oddity(texts[codes[k]].tolist()))}

    def _oddity(self, row: list[str]) -> str | None:
        if not "".join(row).strip():
            return "empty"
        if row[0].startswith("#") and _is_comment(row):
            return "comment"
        return "repeated header" if row == self.header else None

    def _row_by_row(self) -> Blocks:
        rows = ((line, self._fitted(line, row)) for line, row in self.sheet.rows() if line > self.header_line)
        while batch := list(islice(rows, max(1, CELLS_AT_ONCE // len(self.header)))):
            lines, cells = zip(*batch, strict=True)
            yield np.array(lines), Cells.of(np.array(cells, object))

    def _fitted(self, line: int, row: list[str]) -> list[str]:
        """At the header's width."""
        width, delimiter = len(self.header), self.sheet.delimiter
        if len(row) > width and delimiter and "".join(row[width:]).strip() and not self._oddity(row):
            self.refuse(
                line,
                f"{len(row)} fields, but the header has {width}. Put quotes around any field that "
                f"holds a {delimiter!r}.",
            )
        return row if len(row) == width else (row + [""] * width)[:width]


def _frame(cells: Cells, lines: np.ndarray, columns: Sequence[int]) -> pd.DataFrame:
    if len(columns) > NARROW:
        return pd.DataFrame(cells.texts[cells.codes], lines, list(columns), object, copy=False)
    kind = pd.CategoricalDtype(pd.Index(cells.texts, object))
    parts = {k: pd.Categorical.from_codes(codes, dtype=kind, validate=False) for k, codes in enumerate(cells.codes.T)}
    return pd.DataFrame(parts, lines, copy=False).set_axis(list(columns), axis=1)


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
