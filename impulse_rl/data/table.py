"""Find the table in a CSV, TSV or xlsx file, and hand back its cells as text."""

import csv
import io
import re
import unicodedata
import warnings
from array import array
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from fnmatch import fnmatchcase
from functools import partial
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.text import guess_encoding
from impulse_rl.errors import InputError

MAX_ROWS = 10_000_000
HEAD = 300  # rows searched for the header
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
VALUE = re.compile(r"\W*(?:[A-Z]{3}\W*)?\d[\d\W]*(?:[eET][\d\W]+)?(?:[A-Z]{1,3})?\W*")  # a number or a date

Rows = Iterator[tuple[int, list[str]]]  # line number, cells


def plain(name: str) -> str:
    """A header as it is compared: without case, and with any run of spaces and underscores as one space."""
    return " ".join(unicodedata.normalize("NFKC", name).translate(INVISIBLE).replace("_", " ").casefold().split())


@dataclass(frozen=True)
class Table:
    path: str
    rows: Callable[[], Rows]
    delimiter: str | None  # None for a workbook
    header: list[str]
    header_line: int  # 0 if there is none, and columns are then named 1, 2, ...
    sample: list[list[str]]  # the first rows below the header

    def refuse(self, line: int | None, reason: str) -> NoReturn:
        raise InputError(f"{self.path}{f', line {line}' if line else ''}: {reason}") from None

    def find(self, key: str, name: str, many: bool = False) -> list[int]:
        """The columns called `name`. With `many`, a name with * in it may match several."""
        found = _matching(self.header, name)
        if many and not found and "*" in name:
            found = [k for k, cell in enumerate(self.header) if fnmatchcase(plain(cell), plain(name))]
        elif len(found) > 1:
            self.refuse(self.header_line, f"{key}={name} fits {len(found)} columns. Rename all but one.")
        if not found:
            self.refuse(None, f"{key}={name} is not a column. Choose from {self.listing()}.")
        return found

    def listing(self) -> str:
        names = [repr(name[:40]) for name in self.header if name]
        return ", ".join(names[:40]) + ", ..." * (len(names) > 40)

    def read(self, columns: list[int], dropped: Counter[str]) -> pd.DataFrame:
        """The text of `columns`, indexed by line number."""
        lines, width = array("q"), len(self.header)
        cells: dict[int, list[str]] = {column: [] for column in columns}
        last: list[str] = []
        for line, row in self.rows():
            if line <= self.header_line:
                continue
            if not "".join(row).strip():
                dropped["empty"] += 1
            elif row[0].startswith("#") and not row[0].startswith("#N") and not VALUE.fullmatch(row[0]):
                dropped["comment"] += 1
            elif row == self.header:
                dropped["repeated header"] += 1
            else:
                if len(row) != width:
                    if self.delimiter and "".join(row[width:]).strip():
                        self.refuse(
                            line,
                            f"{len(row)} fields, but the header has {width}. "
                            f"Put quotes around any field that holds a {self.delimiter!r}.",
                        )
                    row += [""] * (width - len(row))
                lines.append(line)
                last = row
                for column, values in cells.items():
                    values.append(row[column])
        if len(lines) > MAX_ROWS:
            _too_long(self.path)
        frame = pd.DataFrame(cells, index=np.array(lines), dtype=object)
        if any(re.fullmatch(r"(grand )?(totals?|sum|summe|gesamt)\W*", plain(cell)) for cell in last):
            dropped["total"] += 1
            return frame.iloc[:-1]
        return frame


def open_table(content: bytes, data: DataSettings) -> Table:
    path = str(data.path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    readers = _sheets(content, path, data.sheet) if content.startswith(b"PK\x03\x04") else _dialects(content, data)
    candidates = [_locate(path, rows, delimiter, data.column) for rows, delimiter in readers]
    _, table = max(candidates, key=lambda candidate: candidate[0])
    if not table.sample:
        raise InputError(f"{path} has no rows of data. Give a file with a header and a row for each period.")
    alike = [other for merit, other in candidates if other.sample and (merit[0] or other.header == table.header)]
    if table.delimiter is None and len(alike) > 1:
        raise InputError(f"{path} has such a table on several sheets. Choose one with data.sheet.")
    return table


def _matching(header: list[str], name: str) -> list[int]:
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


def _locate(
    path: str, rows: Callable[[], Rows], delimiter: str | None, column: str | None
) -> tuple[tuple[Any, ...], Table]:
    """Take as the header the row of names, above the data, that has `column` or else fills the most columns."""
    try:
        head = [(line, row) for line, row in islice(rows(), HEAD) if "".join(row).strip()]
    except InputError:
        if delimiter == ",":
            raise
        head = []  # quotes that make no sense with this delimiter
    values = [sum(bool(VALUE.fullmatch(cell)) for cell in row if len(cell) < 60) for _, row in head]
    width = Counter(len(row) for (_, row), count in zip(head, values, strict=True) if count).most_common(1)

    def merit(k: int) -> tuple[Any, ...]:
        row = head[k][1]
        named = bool(column and _matching(row, column)) and not (str(column).isdigit() and values[k] == len(row))
        names = sum(bool(cell.strip()) for cell in row) - values[k]
        return named, not values[k], not row[0].startswith("#"), names, any(values[k + 1 : k + 2])

    above = [k for k in range(len(head)) if sum(map(bool, values[:k])) <= 12]
    best = max(above, key=merit, default=None)
    if best is None or not any(merit(best)[:2]):
        line, header, body = 0, [str(k + 1) for k in range(width[0][0] if width else 1)], head
    else:
        (line, header), body = head[best], head[best + 1 :]
    sample = [row + [""] * (len(header) - len(row)) for _, row in body]
    fitting = sum(not "".join(row[len(header) :]).strip() for row in sample) / max(len(sample), 1)
    # Decimal commas split like a delimiter, so a comma must do strictly better than the others.
    score = (
        bool(line) and merit(best or 0)[0],
        round(fitting, 1),
        bool(line),
        len(header) > 1,
        delimiter != ",",
        len(header),
    )
    if len(header) == 1 and line:  # any delimiter fits one column; only the comma can be confused with a number's
        score = (*score[:4], delimiter == "\t", 1)
    return score, Table(path, rows, delimiter, header, line, sample)


def _too_long(path: str) -> NoReturn:
    raise InputError(
        f"{path} has more than {MAX_ROWS:,} rows, which is the limit. Keep the latest, or add them up by day."
    )


def _dialects(content: bytes, data: DataSettings) -> list[tuple[Callable[[], Rows], str | None]]:
    path, encoding = str(data.path), data.encoding or guess_encoding(content)
    if max(content.count(b"\n"), content.count(b"\r")) > MAX_ROWS + HEAD:
        _too_long(path)
    try:
        start = content[:4096].decode(encoding, errors="replace").lstrip("\ufeff")
    except (LookupError, UnicodeError):
        raise InputError(f"data.encoding={encoding} is not an encoding. Try utf-8 or cp1252.") from None
    if start.rstrip("\0").count("\0") > 2 or start.startswith("%PDF"):
        raise InputError(
            f"{path} is not a text file in {encoding}. Give a CSV, TSV or xlsx file, or set data.encoding."
        )

    def rows(delimiter: str) -> Rows:
        text = io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace", newline="")
        lines = (line if line.isascii() and "\x1a" not in line else line.translate(INVISIBLE) for line in text)
        reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t"), 0
        try:
            for row in reader:
                if reader.line_num - line > 8:
                    raise csv.Error
                yield (line := reader.line_num), row
        except (csv.Error, UnicodeError):
            raise InputError(f"{path}, line {line + 1}: a quote opens here and does not close. Remove it.") from None

    return [(partial(rows, delimiter), delimiter) for delimiter in ",;\t|"]


def _sheets(content: bytes, path: str, wanted: str | None) -> list[tuple[Callable[[], Rows], str | None]]:
    from openpyxl import load_workbook

    damaged = InputError(f"{path} is not a readable .xlsx workbook. Save it again as .xlsx or CSV.")
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise
        raise damaged from None
    chosen = [sheet for sheet in sheets if wanted is None or plain(sheet.title) == plain(wanted)]
    if not chosen:
        raise InputError(f"data.sheet={wanted} is not in {path}. Choose from {', '.join(s.title for s in sheets)}.")

    def text(cell: Any) -> str:
        if isinstance(cell, float) and not cell.is_integer():  # without a decimal mark, which could be misread
            sign, digits, exponent = Decimal(repr(cell)).as_tuple()
            return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        return "" if cell is None else str(int(cell) if isinstance(cell, float) else cell)

    def rows(sheet: Any) -> Rows:
        sheet.reset_dimensions()  # some programs write a wrong size
        try:
            for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield line, [text(cell) for cell in row]
        except Exception:
            raise damaged from None

    return [(partial(rows, sheet), None) for sheet in chosen]
