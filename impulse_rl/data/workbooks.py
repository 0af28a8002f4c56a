"""The sheets of .xlsx, .xls and .ods workbooks. A cell that holds an error keeps its code, as it does in CSV."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.cells import UNCOMPUTED, plain
from impulse_rl.data.sheet import Rows, Sheet, cell_text, or_else
from impulse_rl.errors import InputError

# Strict Open XML is the usual format under other names.
STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
ODS_ERROR = re.compile(rb"<table:table-cell\b([^>]*)(?<!/)>\s*<text:p>(#[A-Z][\w/]*[!?]|#N/A|Err:\d+)</text:p>")
ODS_VALUE = re.compile(rb"\soffice:[\w-]*value[\w-]*=(\"[^\"]*\"|'[^']*')")


def _chosen(names: Sequence[str], visible: Sequence[bool], data: DataSettings) -> list[int]:
    if data.sheet is None:
        return [k for k, shown in enumerate(visible) if shown or not any(visible)]
    if chosen := [k for k, name in enumerate(names) if plain(name) == plain(data.sheet)]:
        return chosen
    raise InputError(f"data.sheet={data.sheet} is not in {data.path}. Choose from {', '.join(names)}.")


def xlsx_sheets(content: bytes, archive: zipfile.ZipFile, data: DataSettings) -> list[Sheet]:
    from openpyxl import load_workbook

    if "_rels/.rels" in archive.namelist() and STRICT.search(archive.read("_rels/.rels")):
        content = _rewritten(archive, partial(STRICT.sub, rb"http://schemas.openxmlformats.org/\1/2006/"))
    results = load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    has_formulas = any(
        re.search(rb"[<:]f[ >/]", archive.read(name)) for name in archive.namelist() if "sheets/" in name
    )
    written = load_workbook(io.BytesIO(content), read_only=True).worksheets if has_formulas else results

    def rows(k: int) -> Rows:
        with or_else(f"{data.path} is not a readable .xlsx workbook. Save it again as .xlsx or CSV."):
            for sheet in (results[k], written[k]):
                sheet.reset_dimensions()  # some programs write a wrong size
            sources = written[k].iter_rows() if has_formulas else None
            for line, row in enumerate(results[k].iter_rows(), 1):
                cells = zip(row, next(sources) if sources else row, strict=True)
                yield line, [UNCOMPUTED if _is_uncomputed(*pair) else cell_text(pair[0].value) for pair in cells]

    chosen = _chosen([sheet.title for sheet in results], [sheet.sheet_state == "visible" for sheet in results], data)
    return [Sheet(partial(rows, k)) for k in chosen]


def _is_uncomputed(result: Any, source: Any) -> bool:
    return source.data_type == "f" and result.value is None and result.data_type == "n"


def ods_sheets(archive: zipfile.ZipFile, data: DataSettings) -> list[Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    def as_text(error: re.Match[bytes]) -> bytes:
        """Such a cell also has a value, blank or 0, and calamine would read that."""
        return b'<table:table-cell%b office:value-type="string"><text:p>%b</text:p>' % (
            ODS_VALUE.sub(b"", error[1]),
            error[2],
        )

    book = CalamineWorkbook.from_filelike(io.BytesIO(_rewritten(archive, partial(ODS_ERROR.sub, as_text))))
    visible = [sheet.visible == SheetVisibleEnum.Visible for sheet in book.sheets_metadata]
    chosen = _chosen(book.sheet_names, visible, data)
    return [_sheet(book.get_sheet_by_index(k).to_python(skip_empty_area=False)) for k in chosen]


def xls_sheets(content: bytes, data: DataSettings) -> list[Sheet]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return xlrd.xldate_as_datetime(cell.value, book.datemode) if cell.ctype == xlrd.XL_CELL_DATE else cell.value

    with or_else(f"{data.path} is an encrypted or damaged workbook. Save it again as .xlsx or CSV."):
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
        chosen = _chosen(book.sheet_names(), [sheet.visibility == 0 for sheet in book.sheets()], data)
        return [_sheet(map(value, row) for row in book.sheet_by_index(k).get_rows()) for k in chosen]


def _sheet(cells: Iterable[Iterable[Any]]) -> Sheet:
    rows = [[cell_text(cell) for cell in row] for row in cells]
    return Sheet(lambda: enumerate(rows, 1))


def _rewritten(archive: zipfile.ZipFile, change: Callable[[bytes], bytes]) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, change(archive.read(name)))
    return buffer.getvalue()
