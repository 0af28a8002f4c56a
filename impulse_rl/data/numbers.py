"""Numbers as people and spreadsheets write them."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from impulse_rl.data.cells import MISSING, UNCOMPUTED, split_number
from impulse_rl.data.sheet import Cells
from impulse_rl.data.table import Table

SAMPLE = 200  # distinct cells: one among them that only fits a decimal point settles the matter
MARKS = {"point": ".", "comma": ","}


def read_numbers(frame: pd.DataFrame, table: Table, decimal: str | None, notes: list[str]) -> np.ndarray:
    """The numbers in some columns of the table, with NaN where there is none. One decimal mark holds for them all."""
    codes, texts = Cells.of(frame)
    if decimal != "comma" and not all(map(_could_be_grouped, texts[:SAMPLE])):
        try:  # the usual case, many times as fast
            numbers = np.where(texts == "", "nan", texts).astype(float)
            if not np.isinf(numbers).any() and not any("_" in text for text in texts):
                return numbers[codes]
        except ValueError:
            pass
    lines, columns = frame.index, frame.columns

    def refuse(cell: str, reason: str) -> None:
        row, column = np.argwhere(codes == texts.tolist().index(cell))[0]
        place = f"in {'row' if table.is_turned else 'column'} {table.name(columns[column])!r}"
        if cell == UNCOMPUTED:
            table.refuse(
                int(lines[row]),
                f"the formula {place} has no saved value. Open the workbook in a spreadsheet program and save it.",
            )
        table.refuse(int(lines[row]), f"{cell.strip()[:40]!r} {place} {reason}")

    parts: dict[str, tuple[int, str, str, str]] = {}
    for text in texts:
        if text.strip().lower() not in MISSING:
            if not (split := split_number(text)):
                refuse(text, "is not a number. Correct it, or leave the cell empty.")
            else:
                parts[text] = split
    currencies = Counter(part[3] for part in parts.values() if part[3])
    if currencies:
        rarest = min(currencies, key=lambda currency: currencies[currency])
        odd = next(text for text, part in parts.items() if part[3] == rarest)
        if len(currencies) > 1:
            refuse(odd, f"mixes {' and '.join(currencies)}. Use one currency.")
        if rarest.isalpha() and currencies[rarest] < len(parts) / 2:
            refuse(odd, "is not a number. Correct it, or leave the cell empty.")

    mark = MARKS.get(decimal or "") or _decimal_mark(
        [digits for _, digits, *_ in parts.values()], table.sheet.delimiter
    )
    if mark is None:
        text = next(text for text, (_, digits, *_) in parts.items() if not digits.isdigit())
        refuse(
            text, "could have a decimal mark or a thousands separator. Set data.decimal=point or data.decimal=comma."
        )
    group = "[,']" if mark == "." else "[.']"
    valid = re.compile(rf"(\d*|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})([{mark}]\d*)?")
    values: dict[str, float] = {}
    for text, (sign, digits, exponent, _) in parts.items():
        if not valid.fullmatch(digits):
            refuse(text, f"is not a number with the decimal mark {mark!r}. Correct it, or set data.decimal.")
        values[text] = sign * float(re.sub(group, "", digits).replace(",", ".") + exponent)
        if np.isinf(values[text]):
            refuse(text, "is too large to be a number. Correct it.")
    if example := next((text for text in parts if "," in text or (mark == "," and "." in text)), None):
        notes.append(f"{example.strip()!r} is read as {values[example]:.15g}")
    return np.array([values.get(text, np.nan) for text in texts])[codes]


def _could_be_grouped(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?(\d{0,3}|[1-9]\d{0,2}\.\d{3})\s*", cell))


def _decimal_mark(numbers: list[str], delimiter: str | None) -> str | None:
    """By the majority of the numbers that can only be read one way; None if that leaves a real doubt."""
    votes, doubtful, whole = {".": 0, ",": 0}, set(), 0
    for digits in numbers:
        marks = [character for character in digits if character in votes]
        if not marks:
            whole += digits.strip("0") != ""
        elif marks.count(marks[-1]) > 1:
            votes["," if marks[-1] == "." else "."] += 1
        elif re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
            doubtful.add(marks[-1])
        else:
            votes[marks[-1]] += 1
    if any(votes.values()) or not doubtful:
        return max(votes, key=lambda mark: votes[mark])
    # Every mark has three digits after it. Files with commas between fields use the decimal point.
    if doubtful == {","}:
        return "." if delimiter == "," else None
    return "." if doubtful == {"."} and delimiter != ";" and not whole else None
