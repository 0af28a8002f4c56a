"""Open a user's text file, in whatever encoding it was saved."""

import codecs
import hashlib
import re
from pathlib import Path

from impulse_rl.errors import InputError

MAX_DATA_BYTES = 2 * 10**9
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(key: str, path: str, limit: int) -> bytes:
    """The file that setting `key` names, if it has at most `limit` bytes."""
    try:
        file = Path(path).expanduser()
        if file.stat().st_size > limit:
            raise InputError(f"{key}={path} is larger than the limit of {limit / 1e6:,.0f} MB. Give a smaller file.")
        return file.read_bytes()
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{key}={path} cannot be read: {reason}. Check the path.") from None


def file_digest(key: str, path: str) -> str:
    return digest(read_bytes(key, path, MAX_DATA_BYTES))


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def guess_encoding(content: bytes) -> str:
    """What the file marks, else UTF-16 or UTF-8 if it is that, else the likeliest code page."""
    for mark, encoding in MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.isascii() or content.decode()
    except UnicodeDecodeError:
        return _code_page(content[: 2**20])
    return "utf-8"


def _code_page(content: bytes) -> str:
    wide = [character for character in content.decode(errors="replace") if not character.isascii()]
    if wide.count("\ufffd") < len(wide) / 4:
        return "utf-8"  # with a stray byte
    if not re.search(rb"[\x80-\xff]{3}", content):
        return "cp1252"  # lone accents and currency signs say too little for a detector, and this is the commonest
    from charset_normalizer import from_bytes

    lines = [line for line in content.splitlines() if not line.isascii()][:200]
    return next((m.encoding for m in from_bytes(b"\n".join(lines)) if not m.encoding.startswith("utf")), "cp1252")
