"""What a single cell holds: a number, a date, a name or nothing."""

import re
import unicodedata
from functools import lru_cache

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nd", ".", "..", "-", "--", "–", "—"}
UNCOMPUTED = "=(no saved value)"  # stands for a formula that a workbook holds no result for
ERROR_CODE = re.compile(r"#[^\W\d][\w/]*[!?]|#N/?[AVD]\b")  # as #REF! or #N/A
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
VALUE = re.compile(r"\W*(?:[A-Z]{3}\W*)?\d[\d\W]*(?:[eET][\d\W]+)?(?:[A-Z]{1,3})?\W*")  # a number or a date

CURRENCY = r"(?:[A-Z]{0,2}[$¢-¥₠-₿￥]|[A-Z]{3}|kr\.?|zł|Kč|Ft|Fr\.?|Rs\.?|lei|руб\.?|円|元)"
NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?(?P<before>{CURRENCY})?(?P<inner>[-+(])?"
    r"(?P<digits>[.,]?\d[\d.,']*|-)(?P<exponent>[eE][-+]?\d+)?"
    rf"(?P<close>\))?(?P<after>{CURRENCY})?(?P<end>[-)]|DR|CR|Dr|Cr)?",
    re.ASCII,
)
CODE = re.compile(r"[A-Z]{3}[-_]?\d+")  # such as ATM1 or SKU-7, which only look like a currency and an amount
TIDY = str.maketrans(dict.fromkeys("−–‒", "-") | dict.fromkeys("’‘`", "'") | dict.fromkeys("\xa0\u202f\u2009", " "))
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def plain(name: str) -> str:
    """A name as it is compared: without case, and with any run of spaces and underscores as one space."""
    return " ".join(unicodedata.normalize("NFKC", name).translate(INVISIBLE).replace("_", " ").casefold().split())


def is_blank(text: str) -> bool:
    return text.strip().lower() in MISSING


def is_number(text: str) -> bool:
    return text == UNCOMPUTED or split_number(text) is not None


def is_amount(text: str) -> bool:
    """A number that could not as well be a name."""
    return is_number(text) and not CODE.fullmatch(text.strip())


@lru_cache(maxsize=4096)
def split_number(text: str) -> tuple[int, str, str, str] | None:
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
