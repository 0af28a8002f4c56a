"""From a file's bytes to rows of text: CSV and its kin, workbooks and Parquet, each of them perhaps packed."""

import csv
import gzip
import io
import json
import zipfile
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import PurePosixPath
from typing import Any, TextIO

import numpy as np
import pandas as pd

from impulse_rl.config import text
from impulse_rl.config.schema import DataSettings
from impulse_rl.data.cells import INVISIBLE, plain
from impulse_rl.data.sheet import NARROW, Blocks, Cells, Irregular, Rows, Sheet, cell_text, numbered, or_else
from impulse_rl.data.workbooks import ods_sheets, xls_sheets, xlsx_sheets
from impulse_rl.errors import InputError
from impulse_rl.system.workers import MOST_THREADS, in_threads

GZIP, ZIP, OLD_EXCEL, PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".xlsx", ".xls", ".ods", ".parquet")
MOST_LAYERS = 3  # of packing
BLOCK = 2**23  # characters that are parsed at a time
LONGEST_CELL = 8  # lines: a longer cell is a quote that was never closed
CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1255 cp1256 cp874 gb18030 cp932 cp950 cp949 koi8-r".split()


def sheets_of(content: bytes, data: DataSettings) -> list[Sheet]:
    path = str(data.path)
    for _ in range(MOST_LAYERS):
        if content.startswith(GZIP):
            with or_else(f"{path} is a damaged gzip file. Download or pack it again."):
                content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(text.MAX_DATA_BYTES + 1)
            _check_size(len(content), path)
        elif content.startswith(ZIP):
            with or_else(f"{path} is not a readable .xlsx or .ods workbook, or zip file. Save it again."):
                archive = zipfile.ZipFile(io.BytesIO(content))
                _check_size(sum(member.file_size for member in archive.infolist()), path)
                if "[Content_Types].xml" in archive.namelist():
                    return xlsx_sheets(content, archive, data)
                if "content.xml" in archive.namelist():
                    return ods_sheets(archive, data)
                content = archive.read(_only_table(archive, path))
    if content.startswith(OLD_EXCEL):
        return xls_sheets(content, data)
    if content.startswith(PARQUET) and b"\0" in content:
        return [_parquet(content, path)]
    return _dialects(content, data)


def _check_size(size: int, path: str) -> None:
    if size > text.MAX_DATA_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {text.MAX_DATA_BYTES / 1e6:,.0f} MB. Give a smaller file."
        )


def _only_table(archive: zipfile.ZipFile, path: str) -> str:
    """A read-me or a Mac's side files may lie beside it."""
    names = [
        m.filename for m in archive.infolist() if not m.is_dir() and not PurePosixPath(m.filename).name.startswith(".")
    ]
    tables = [name for name in names if name.lower().endswith(TABLE_SUFFIXES)] or names
    if len(tables) != 1:
        raise InputError(
            f"{path} holds {len(tables)} tables ({', '.join(tables[:5])}), not one. Unpack it, and give one."
        )
    return tables[0]


def _dialects(content: bytes, data: DataSettings) -> list[Sheet]:
    path, encoding = str(data.path), data.encoding or _encoding(content, data)
    try:
        start = content[:4096].decode(encoding, errors="replace").lstrip("\ufeff")
    except (LookupError, UnicodeError):
        raise InputError(f"data.encoding={encoding} is not an encoding. Try utf-8 or cp1252.") from None
    if start.rstrip("\0").count("\0") > 2 or start.startswith("%PDF"):
        raise InputError(
            f"{path} is not a text file in {encoding}. Give a CSV file or a workbook, or set data.encoding."
        )

    def decoded() -> TextIO:
        return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace", newline="")

    def rows(delimiter: str) -> Rows:
        reader, line = csv.reader(map(_visible, decoded()), delimiter=delimiter, skipinitialspace=delimiter != "\t"), 0
        try:
            for row in reader:
                if reader.line_num - line > LONGEST_CELL:
                    raise csv.Error
                yield (line := reader.line_num), row
        except (csv.Error, UnicodeError):
            raise InputError(f"{path}, line {line + 1}: a quote opens here and does not close. Remove it.") from None

    is_sure = data.encoding or (encoding.startswith("utf") and "\ufffd" not in start[:-1])
    guess = None if is_sure else encoding
    return [Sheet(partial(rows, mark), mark, guess, partial(_blocks, decoded, mark)) for mark in ",;\t|"]


def _visible(text: str) -> str:
    return text if text.isascii() and "\x1a" not in text else text.translate(INVISIBLE)


def _blocks(decoded: Callable[[], TextIO], delimiter: str, line: int, width: int) -> Blocks:
    file = decoded()
    try:
        list(islice(file, line))
        parts = iter(lambda: file.read(BLOCK) + file.readline(), "")
        while some := list(islice(parts, MOST_THREADS)):
            for cells in in_threads(partial(_parsed, delimiter, width), some):
                yield line + 1 + np.arange(len(cells.codes)), cells
                line += len(cells.codes)
    except ValueError:  # pandas' errors are among these, and those of decoding
        raise Irregular from None


def _parsed(delimiter: str, width: int, part: str) -> Cells:
    """A first row of words sets the width, and keeps pandas from taking any column for numbers."""
    table = pd.read_csv(
        io.BytesIO(f"{delimiter.join('x' * width)}\n{_visible(part)}".encode()),
        sep=delimiter,
        header=None,
        dtype="category" if width <= NARROW else object,
        skipinitialspace=delimiter != "\t",
        skip_blank_lines=False,
        na_filter=False,
        low_memory=False,
    ).iloc[1:]
    if len(table) != part.count("\n") + (not part.endswith("\n")) or "\0" in part:
        raise Irregular
    if width > NARROW:
        return Cells.of(table)
    known = dict[str, int]()
    codes = [numbered(column.cat.categories.tolist(), known)[column.cat.codes] for _, column in table.items()]
    return Cells(np.stack(codes, 1), np.array(list(known), object))


def _encoding(content: bytes, data: DataSettings) -> str:
    """A short header says too little for a detector. But the names that the user gave must be in the file."""
    guess, start = text.guess_encoding(content), content[: 2**16]
    given = [*data.columns, *data.group_columns, data.date_column, data.outflow_column, data.sign_column, data.group]
    if names := [plain(name).strip("*") for name in given if name and not name.isascii()]:
        for encoding in (guess, *CODE_PAGES):
            if any(name in plain(start.decode(encoding, errors="replace")) for name in names):
                return encoding
    return guess


def _parquet(content: bytes, path: str) -> Sheet:
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError:
        raise InputError(f"{path} is a Parquet file, which needs one more package: pip install pyarrow") from None

    def rows() -> Rows:
        with or_else(f"{path} is a damaged Parquet file. Write it again."):
            file, line = ParquetFile(io.BytesIO(content)), 1
            _check_size(sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups)), path)
            kept = [name for name in file.schema_arrow.names if not _is_row_number(file.schema_arrow.field(name))]
            yield line, kept
            for batch in file.iter_batches(columns=kept, use_threads=False):
                for row in zip(*map(_cells, batch.columns, batch.schema), strict=True):
                    yield (line := line + 1), [cell_text(cell) for cell in row]

    return Sheet(rows)


def _is_row_number(field: Any) -> bool:
    """pandas saves an unnamed index as a column."""
    return field.name.startswith("__index_level_") and str(field.type).startswith("int")


def _cells(column: Any, field: Any) -> list[Any]:
    """pandas saves a period as a count of them. A timestamp may lie beyond those that Python or pandas can hold."""
    marks = field.metadata or {}
    if b"pandas.period" in marks.values() or getattr(field.type, "extension_name", "") == "pandas.period":
        frequency = getattr(field.type, "freq", None) or json.loads(marks[b"ARROW:extension:metadata"])["freq"]
        counts = getattr(column, "storage", column).to_pylist()
        return [None if n is None else pd.Period(ordinal=n, freq=frequency).start_time for n in counts]
    return (column.cast("string") if str(field.type).startswith(("timestamp", "date")) else column).to_pylist()
