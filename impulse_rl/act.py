"""`impulse-rl act RUN_DIR 120`: what a finished run's policy does now."""

import argparse
import io
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from impulse_rl.errors import InputError
from impulse_rl.runs.identity import read_summary
from impulse_rl.system.files import csv_text, write_through
from impulse_rl.system.terminal import exit_code, loading_torch


def act(
    directory: Path,
    words: Sequence[str],
    group: str | None,
    stocks: list[str] | None,
    pending: list[str] | None,
    time: float | None,
    out: Path | None,
) -> None:
    read_summary(directory)
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # Windows would give a file a code page that lacks most names
    state = _numbers(words)
    if state is None and (len(words) > 1 or not Path(words[0]).expanduser().exists()):
        raise InputError(
            f"{' '.join(words)!r} is neither a state nor a file. Give a number, such as 120, or a table of states."
        )
    if state is None and (group or _numbers(pending or [])):
        raise InputError("--group and amounts after --pending go with one state. For a table, name its columns.")
    if state is not None and (out or stocks):
        option = f"--out {out}" if out else "--state"
        raise InputError(f"{option} is for a table of states, and this is one state. Leave it out.")
    if state is not None and pending and _numbers(pending) is None:
        raise InputError(f"--pending {' '.join(pending)}: with one state, give the amounts as numbers.")
    with loading_torch():  # only now, so that a refusal does not wait for it
        from impulse_rl.runs.advice import advice, solution_for
        from impulse_rl.runs.finished import FinishedRun

    run = FinishedRun.read(directory)
    if state is not None:
        print(advice(solution_for(run.solved(), group), state, _numbers(pending or []), time))
        return
    from impulse_rl.runs.advice_table import advice_table  # with pandas

    rows = advice_table(run, words[0], (stocks or [], pending or []), time)
    if out is None:
        sys.stdout.write(csv_text(rows))
    else:
        write_through(out, csv_text(rows).encode())
        print(f"Wrote {len(rows):,} row(s) to {out}; {sum(bool(row['message']) for row in rows):,} with a message.")
    if blank := sum(row["jump"] is None for row in rows):
        print(f"Warning: {blank:,} of {len(rows):,} rows have no jump. The column 'message' says why.", file=sys.stderr)


def _numbers(words: Sequence[str]) -> list[float] | None:
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def main() -> None:
    parser = argparse.ArgumentParser("impulse-rl act", description="Say what a run's policy does now.")
    parser.add_argument("directory", type=Path, metavar="RUN_DIR")
    parser.add_argument(
        "words", nargs="+", metavar="STATE", help="a number for each coordinate, or a file with a state for each group"
    )
    parser.add_argument("--group", type=str.strip, help="whose policy, in a run of data.groups=each")
    parser.add_argument(
        "--state",
        dest="stocks",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="in a table: the columns that add up to the state",
    )
    parser.add_argument(
        "--pending",
        nargs="+",
        action="extend",
        metavar="AMOUNT",
        help="what arrives 1, 2, ... periods from now, item by item; in a table, the columns that hold it",
    )
    parser.add_argument("--time", type=float, metavar="T", help="with a horizon, a cycle or a forecast: the time now")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="write the table of jumps here, and not to the terminal"
    )
    # With a space in front, argparse does not take -1e3 for an option.
    spaced = [f" {word}" if word.startswith("-") and _numbers([word]) else word for word in sys.argv[1:]]
    act(**vars(parser.parse_args(spaced)))


if __name__ == "__main__":
    sys.exit(exit_code(main))
