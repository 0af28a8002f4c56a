"""Numbers as people and spreadsheets write them."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from impulse_rl.data.table import Table

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", ".", "..", "-", "--", "–", "—"}
CURRENCY = r"(?:[A-Z]{0,2}[$¢-¥₠-₿￥]|[A-Z]{3}|kr\.?|zł|Kč|Ft|Fr\.?|Rs\.?|lei|руб\.?|円|元)"
NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?(?P<before>{CURRENCY})?(?P<inner>[-+(])?"
    r"(?P<digits>[.,]?\d[\d.,']*|-)(?P<exponent>[eE][-+]?\d+)?"
    rf"(?P<close>\))?(?P<after>{CURRENCY})?(?P<end>[-)]|DR|CR|Dr|Cr)?",
    re.ASCII,
)
TIDY = str.maketrans(dict.fromkeys("−–‒", "-") | dict.fromkeys("’‘`", "'") | dict.fromkeys("\xa0\u202f\u2009", " "))
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
MARKS = {"point": ".", "comma": ","}


def read_numbers(cells: pd.Series, table: Table, decimal: str | None, notes: list[str]) -> pd.Series:
    """The numbers in `cells`, with NaN where there is none. The decimal mark is settled for the whole column."""
    if decimal != "comma" and not all(map(_could_be_grouped, cells.iloc[:200])):
        try:  # the usual case, many times as fast
            numbers = cells.where(cells != "", "nan").astype(float)
            if not np.isinf(numbers).any() and not any("_" in cell for cell in cells):
                return numbers
        except ValueError:
            pass
    codes, texts = pd.factorize(cells)

    def refuse(text: str, reason: str) -> None:
        table.refuse(
            int(cells.index[(cells == text).argmax()]), f"{text.strip()[:40]!r} in column {cells.name!r} {reason}"
        )

    parts: dict[str, tuple[int, str, str, str]] = {}
    for text in texts:
        if text.strip().lower() not in MISSING:
            if not (split := _split(text)):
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

    mark = MARKS.get(decimal or "") or _decimal_mark([digits for _, digits, *_ in parts.values()], table.delimiter)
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
    return pd.Series(np.array([values.get(text, np.nan) for text in texts])[codes], cells.index, name=cells.name)


def is_number(text: str) -> bool:
    return _split(text) is not None


def _could_be_grouped(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?(\d{0,3}|[1-9]\d{0,2}\.\d{3})\s*", cell))


def _split(text: str) -> tuple[int, str, str, str] | None:
    """The sign, the digits with their marks, the exponent and the currency."""
    text = re.sub(r'^="(.*)"$|^\'', r"\1", text.translate(TIDY | FULL_WIDTH).strip())
    match = NUMBER.fullmatch(re.sub(r"(?<=\d) (?=\d)", "'", text).replace(" ", ""))
    if not match:
        return None
    signs = "".join(match[name] or "" for name in ("open", "sign", "inner", "close", "end")).upper()
    currency = match["before"] or match["after"] or ""
    if signs not in ("", "+", "-", "()", "DR", "CR") or (match["digits"] == "-" and not currency):
        return None
    digits = match["digits"].replace("-", "0")  # accountants write "$ -" for nought
    return -1 if signs in ("-", "()", "DR") else 1, digits, match["exponent"] or "", currency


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
