"""Dates in their usual spellings."""

import re
import warnings

import numpy as np
import pandas as pd

from impulse_rl.data.cells import is_blank, is_number, plain
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.sheet import Cells
from impulse_rl.data.table import Table
from impulse_rl.data.vocabulary import PENDING, word

DATE_NAME = re.compile(
    r"(?!.*lead)(.* )?(date|data|datum|fecha|day|dag|tag|time|timestamp|datetime|buchungstag|t|step|period)( .*)?"
)
NUMERIC = re.compile(r"(?:[^\W\d]{2,9}\.?,? )?(\d{1,4}) ?[-/.年] ?(\d{1,2}) ?[-/.月] ?(\d{1,4})[.日]?(?:,?[ T](.*))?")
MONTHS = (
    "jan|ene|gen|jän", "feb|fév|fev", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "may|mai|mei|mag", "jun|juin|giu",
    "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|déc|dic",
)  # fmt: skip
MONTH = re.compile(r"(?<![^\W\d])(?:" + "|".join(f"({names})" for names in MONTHS) + r")[^\W\d]*\.?", re.IGNORECASE)
ENGLISH = [names[:3] for names in MONTHS]
SHORT_YEAR = re.compile(r"^(\D*\d\d?\D+)(\d\d)(?=$|[ ,T]+\d\d?:)")  # after the day, in a date with a month's name
ORDERS = ("dmy", "mdy", "ymd")
SAMPLE = 100  # cells that tell how a column is written
LAST_YEAR = 2059  # that two digits can stand for
NO_DATE_YEAR = 9999  # databases write it for "never"
FAR_YEARS = 20  # a lone date this far from all others, and further than they span, is a placeholder or a slip


def find_date_column(table: Table, taken: list[int]) -> int | None:
    """The first column that holds dates, else the first that is named like a date and holds numbers."""
    numbered = []
    for k, name in enumerate(table.header):
        cells = [cell for row in table.sample[:SAMPLE] if (cell := row[k].strip())]
        if k in taken or not cells:
            continue
        if holds_dates(table, k):
            return k
        if DATE_NAME.fullmatch(plain(name)) and sum(map(is_number, cells)) > len(cells) / 2:
            numbered.append(k)
    return numbered[0] if numbered else None


def holds_dates(table: Table, column: int) -> bool:
    cells = [cell for row in table.sample[:SAMPLE] if (cell := row[column].strip())]
    return sum(map(looks_like_date, cells)) > len(cells) / 2


def dated_rows(cells: pd.Series, values: pd.DataFrame, table: Table, order: str | None, remarks: Remarks) -> pd.Series:
    """The dates of the rows that have one. A row without may only be a note, be pending, or lie outside the table."""
    when = read_dates(cells, table, order)
    first, last = when.first_valid_index() or 0, when.last_valid_index() or np.inf
    for line in when.index[when.isna()]:
        cell, amounts = cells[line].strip(), values.loc[line]
        is_pending = bool(PENDING.fullmatch(word(cell)))
        is_note = not any(map(is_number, amounts)) and not cell[:1].isdigit()
        is_outside = not first < line < last and not re.match(r"#|\W*\d", cell)
        if not (all(map(is_blank, amounts)) or is_pending or is_note or is_outside):
            table.refuse(
                line,
                f"{cell[:40]!r} in column {cells.name!r} is not a date like the others. "
                "Correct it, or set data.date_order, or data.date_column=none to keep the file's order.",
            )
        remarks.dropped["pending" if is_pending else "no date"] += 1
    return when.dropna()


def read_dates(cells: pd.Series, table: Table, order: str | None) -> pd.Series:
    """Timestamps, or plain numbers for a column that counts periods. What is neither becomes missing."""
    codes, uniques = Cells.of(cells.to_frame())
    texts = pd.Series([" ".join(text.split()).lstrip("'") for text in uniques], dtype=object)
    first = texts[texts != ""].iloc[:SAMPLE]
    if first.str.fullmatch(r"\d{3,4}(19|20)\d\d").all() and not first.map(looks_like_date).all():  # as 31122024
        texts = texts.str.zfill(8).str.replace(r"^(\d\d)(\d\d)(?=\d{4}$)", r"\1/\2/", regex=True).where(texts != "", "")
        first = texts[texts != ""].iloc[:SAMPLE]
    if first.map(looks_like_date).mean() <= 0.5:
        parsed = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
        if parsed.min() > 20_000 and parsed.max() < 80_000 and "dat" in plain(str(cells.name)):
            parsed = pd.to_datetime(parsed, unit="D", origin="1899-12-30").dt.round("s")  # a spreadsheet's day count
    elif first.str.match(r"\d{4}-\d\d(-\d\d|$)|\d{8}$").mean() > 0.5:
        local = (
            texts
            if first.str.len().max() <= 19
            else texts.str.replace(r"(?<=\d\d:\d\d)((?::[\d.]+)?) ?(Z|UTC|[-+][\d:]+)$", r"\1", regex=True)
        )
        parsed = pd.to_datetime(local, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
    elif first.map(NUMERIC.fullmatch).notna().mean() > 0.5:
        parsed = _numeric(texts, cells, table, order)
    else:
        parsed = _spelled(texts)
    if parsed.dtype.kind == "M":
        parsed = parsed.where(parsed.dt.year.between(1678, NO_DATE_YEAR - 1))
        parsed = parsed.where(~_is_far_off(parsed.dt.year))
    return pd.Series(parsed.to_numpy()[codes[:, 0]], cells.index, copy=False)


def _is_far_off(years: pd.Series) -> pd.Series:
    """Of the first and the last of distinct dates."""
    rising = years.dropna().sort_values()
    if len(rising) < FAR_YEARS:
        return pd.Series(False, years.index)
    low, high = rising.iloc[1], rising.iloc[-2]
    reach = max(FAR_YEARS, high - low)
    return (years < low - reach) | (years > high + reach)


def _full_years(years: pd.Series) -> pd.Series:
    """Years of two digits run on from the widest gap among them, so that 55 to 24 is 1955 to 2024."""
    short = np.unique(years[years < 100])
    if not len(short):
        return years
    latest = short[np.diff(short, append=short[0] + 100).argmax()]
    end = LAST_YEAR - (LAST_YEAR - latest) % 100
    return years.where(years >= 100, end - (latest - years) % 100)


def looks_like_date(text: str) -> bool:
    compact = re.fullmatch(r"(1[89]|2\d)\d\d(-(0[1-9]|1[0-2])|(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01]))", text)
    spelled = (
        len(text) < 40
        and MONTH.search(text)
        and re.search(r"\d\d", text)
        and len(re.findall(r"[^\W\d]{3,}", text)) <= 3
    )
    return bool(compact or NUMERIC.fullmatch(text) or (spelled and _spelled(pd.Series([text])).notna().all()))


def month_of(text: str) -> int | None:
    """From 0, if the text has a month's name."""
    return (match.lastindex or 1) - 1 if (match := MONTH.search(text)) else None


def _spelled(texts: pd.Series) -> pd.Series:
    texts = texts.str.replace(r"^([^\W\d]{3}) ?['_]?(\d\d|\d{4})$", r"\1 \2", regex=True)  # as JAN96
    english = texts.map(lambda text: MONTH.sub(lambda m: ENGLISH[(m.lastindex or 1) - 1], text).replace(" de ", " "))
    english = english.str.replace(r"^([a-z]{3})[-/ ](\d\d)$", r"01 \1 \2", regex=True)  # a spreadsheet's Jan-05
    years = _full_years(english.str.extract(SHORT_YEAR)[1].astype(float))
    english = pd.Series(
        [
            text if np.isnan(year) else SHORT_YEAR.sub(rf"\g<1>{year:.0f}", text)
            for text, year in zip(english, years, strict=True)
        ],
        dtype=object,
    )
    with warnings.catch_warnings(action="ignore"):
        dated = english.where(english.str.contains(r"\d{4}|\d\D+\d"))  # a year must be there
        return pd.to_datetime(dated, format="mixed", dayfirst=True, errors="coerce", utc=True).dt.tz_localize(None)


def _numeric(texts: pd.Series, cells: pd.Series, table: Table, order: str | None) -> pd.Series:
    """Three numbers. Keep the orders of day, month and year that make the most of them real dates."""
    parts = texts.str.extract(f"^{NUMERIC.pattern}$")
    clock = pd.to_datetime("2000-01-01 " + parts[3].fillna("00:00"), format="mixed", errors="coerce", utc=True)
    time = (clock - pd.Timestamp("2000-01-01", tz="UTC")).fillna(pd.Timedelta(0))
    readings = {}
    for name in [order] if order in ORDERS else ORDERS:
        day, month, year = (parts[name.index(letter)].astype(float) for letter in "dmy")
        year = _full_years(year)
        fields = pd.DataFrame({"year": year.where(year > 1500), "month": month, "day": day.where(day <= 31)})
        readings[name] = pd.to_datetime(fields, errors="coerce") + time
    most = max(dates.count() for dates in readings.values())
    valid = [dates for dates in readings.values() if dates.count() == most]
    ordered = [d for d in valid if d.dropna().is_monotonic_increasing or d.dropna().is_monotonic_decreasing]
    valid = ordered or valid
    if any(not dates.rank().equals(valid[0].rank()) for dates in valid):
        table.refuse(
            int(cells.index[0]),
            f"dates like {cells.iloc[0].strip()!r} can be read in more than one order. "
            "Set data.date_order to dmy, mdy or ymd.",
        )
    return min(valid, key=lambda dates: dates.diff().abs().max())  # same order of rows; take the most even spacing
