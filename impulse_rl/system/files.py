"""Atomic writes: a file is either the old one or the new one, whenever the process dies."""

import csv
import io
import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from impulse_rl.errors import DirectoryTaken, InputError


@contextmanager
def hold(directory: Path) -> Iterator[None]:
    """Keep other processes out of `directory`.

    The system drops its lock if this process is killed. Where it has no locks, a marker file has to do.
    """
    make_directory(directory)
    advice = "Wait for it, or choose another directory."
    lock: BaseFileLock = FileLock(directory / ".lock", timeout=0)
    try:
        if not _has_locks(directory):
            lock = SoftFileLock(directory / ".held", timeout=0)
            advice += (
                " This file system has no locks, so a run that was killed looks the same: "
                f"if none is running, delete {lock.lock_file}."
            )
        lock.acquire()
    except Timeout:
        raise DirectoryTaken(f"Another run is using {directory}. {advice}") from None
    except OSError as error:
        raise cannot_write(directory, error) from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(directory: Path) -> bool:
    """Versions of filelock differ in what they do without flock, so find out first."""
    if sys.platform == "win32":
        return True
    import fcntl

    with TemporaryFile(dir=directory) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def make_directory(directory: Path) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(directory, error) from None


def write_bytes(path: Path, content: bytes) -> None:
    temporary = path.with_name(f".{path.name}.part")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise cannot_write(path, error) from None


def write_through(path: Path, content: bytes) -> None:
    """For a path that the user named, which may be a link, a pipe or a device."""
    if path.exists() and not path.is_file():
        path.write_bytes(content)
    else:
        write_bytes(Path(os.path.realpath(path)), content)


def cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror}. Nothing finished is lost: mend that and run the same command "
        "on this directory, or choose another."
    )


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, (json.dumps(strict(content), indent=2, allow_nan=False) + "\n").encode())


def strict(value: Any) -> Any:
    """`value` as strict JSON holds it: a number that is not finite becomes null."""
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """The columns are all keys of the rows, in order of first appearance."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    return _table(header, ([row.get(key) for key in header] for row in rows))


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_bytes(path, csv_text(rows).encode())


def write_columns(path: Path, columns: Mapping[str, Sequence[Any]]) -> None:
    write_bytes(path, _table(list(columns), zip(*columns.values(), strict=True)).encode())


def _table(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in (header, *rows))
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")):
        return "'" + value  # a spreadsheet would run it as a formula
    return value
