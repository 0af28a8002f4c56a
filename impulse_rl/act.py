"""`impulse-rl act RUN_DIR 120`: what a finished run's policy does now."""

import argparse
import io
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from impulse_rl.config.schema import DataSettings
from impulse_rl.errors import InputError
from impulse_rl.reports.summary import (
    Summary,
    clock_length,
    from_data,
    given_names,
    model_of,
    pending_count,
    plain_names,
)
from impulse_rl.reports.text import amount, listed, rounded
from impulse_rl.runs.identity import read_summary
from impulse_rl.system.files import csv_text, write_through
from impulse_rl.system.terminal import exit_code, loading_torch

if TYPE_CHECKING:
    from impulse_rl.data.states import GroupState
    from impulse_rl.runs.fleet import Fleet
    from impulse_rl.runs.plans import Plans
    from impulse_rl.runs.solution import Solution

Row = dict[str, Any]
NOTHING_PENDING = "This takes nothing to be on order. If something is, name its columns with --pending."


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
    for option in (f"--out {out}" * bool(out), "--state" * bool(stocks)) if state is not None else ():
        if option:
            raise InputError(f"{option} is for a table of states, and this is one state. Leave it out.")
    if state is not None and pending and _numbers(pending) is None:
        raise InputError(f"--pending {' '.join(pending)}: with one state, give the amounts as numbers.")
    with loading_torch():  # only now, so that a refusal does not wait for it
        from impulse_rl.api import load

    solved = load(directory)
    if state is not None:
        print(_advice(_solution_for(solved, group), state, _numbers(pending or []), time))
        return
    rows = _table(directory, solved, words[0], (stocks or [], pending or []), time)
    if out is None:
        sys.stdout.write(csv_text(rows))
    else:
        write_through(out, csv_text(rows).encode())
        print(f"Wrote {len(rows):,} row(s) to {out}; {sum(bool(row['message']) for row in rows):,} with a message.")


def _solution_for(solved: "Solution | Fleet", group: str | None) -> "Solution":
    if not isinstance(solved, Mapping):
        return solved
    if group not in solved:
        given = "Name one with --group, or give a table of states" if group is None else f"{group!r} is not among them"
        raise InputError(f"The run has a policy for each of {listed(list(solved), 3)}. {given}.")
    return solved[str(group)]


def _numbers(words: Sequence[str]) -> list[float] | None:
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def _jumps(solution: "Solution", state: list[float], pending: list[list[float]] | None, t: float | None) -> list[float]:
    """`pending` has a list for each coordinate."""
    if len(state) != solution.dim:
        raise InputError(
            f"The state has {solution.dim} coordinate(s), and {len(state)} were given. Give one number for each."
        )
    _check_bounds(model_of(solution.summary), state)
    return solution.act([state], pending and [pending], t or 0).reshape(-1).tolist()


def _check_bounds(model: Mapping[str, Any], state: list[float]) -> None:
    for key, side in (("lower_bound", -1), ("upper_bound", 1)):
        bounds = model[key] if isinstance(model[key], list) else [model[key]] * len(state)
        for x, bound in zip(state, bounds, strict=True):
            if bound is not None and side * (x - bound) > 0:
                raise InputError(f"The state {x:g} lies past model.{key}={bound:g}. Check its unit.")


def _advice(solution: "Solution", state: list[float], pending: list[float] | None, t: float | None) -> str:
    if pending and len(pending) % len(state):
        raise InputError(
            f"--pending has {len(pending)} amounts. Give equally many for each of the {len(state)} coordinates."
        )
    count = len(pending or []) // len(state)
    by_coordinate = [pending[k : k + count] for k in range(0, len(pending), count)] if pending else None
    jumps = _jumps(solution, state, by_coordinate, t)
    lines, names = [], given_names(solution.summary) or plain_names(len(state))
    for name, x, jump, amounts in zip(names, state, jumps, by_coordinate or [[]] * len(state), strict=True):
        after = x + jump + sum(amounts)
        what = f"{'raise' if jump > 0 else 'lower'} by {amount(abs(jump))}, to {amount(after)}" if jump else "wait"
        lines.append(f"{f'{name} at' if len(state) > 1 else 'At'} {amount(x)}: {what}")
    if pending_count(solution.summary) != 0:
        lines[-1] += ", counting what is on order" if pending else ", if nothing is on order (see --pending)"
    return "\n".join([*(f"{line}." for line in lines), _caveat(solution.summary, t)]).strip()


def _table(
    directory: Path, solved: "Solution | Fleet", path: str, columns: Sequence[list[str]], t: float | None
) -> list[Row]:
    """A row that cannot be advised gets its reason, and spares the others."""
    from impulse_rl.data.states import read_states

    given = solved.summary["settings"]["data"]
    keys = from_data(solved.summary, "group_columns", given.get("group_column"))
    data = DataSettings.model_validate(given | {"group_column": keys})
    if not isinstance(solved, Mapping) and solved.dim > 1:
        names = given_names(solved.summary) or plain_names(solved.dim)
        return _joint_table(solved, names, read_states(path, data, names, *columns), path, t)
    states = read_states(path, data, list(solved) if isinstance(solved, Mapping) else [], *columns)
    if "forecast" in solved.summary:
        from impulse_rl.runs.plans import Plans

        return _planned_rows(Plans.read(directory), states, t)
    return [_row(state, partial(_solved_cells, solved, t)) for state in states]


def _row(state: "GroupState", cells_of: Callable[["GroupState"], Row]) -> Row:
    row: Row = {"group": state.group, "state": None, "jump": None, "message": "The state is blank."}
    try:
        return row if math.isnan(state.x) else row | {"state": state.x} | cells_of(state)
    except InputError as error:
        return row | {"state": state.x, "message": str(error)}


def _solved_cells(solved: "Solution | Fleet", t: float | None, state: "GroupState") -> Row:
    solution = _solution_for(solved, state.group)
    pending = _trimmed(state.pending, pending_count(solution.summary))
    (jump,) = _jumps(solution, [state.x], [pending] if pending else None, t)
    return {"jump": rounded(jump), "message": _remark(solution.summary, state, t)}


def _trimmed(pending: list[float] | None, needed: int | None) -> list[float] | None:
    """A table has columns for the longest lead time of any group."""
    return pending[:needed] if pending and needed is not None and not any(pending[needed:]) else pending


def _planned_rows(plans: "Plans", states: Sequence["GroupState"], t: float | None) -> list[Row]:
    """All rows are planned together, and tell what an order rests on."""
    from impulse_rl.runs.solution import check_pending

    solved, asked = plans.solved(), list[tuple[int, float, list[float]]]()

    def cells_of(state: "GroupState") -> Row:
        name = state.group if isinstance(solved, Mapping) else next(iter(plans.rows))
        if name not in plans.rows:
            _solution_for(solved, name)  # which raises the reason
        summary = plans.summary_of(name)
        _check_bounds(model_of(summary), [state.x])
        pending = _trimmed(state.pending, pending_count(summary)) or []
        if pending:
            check_pending(summary, len(pending))
        asked.append((plans.rows[name], state.x, pending))
        return {"asked": len(asked) - 1, "message": _remark(summary, state, t)}

    rows = [_row(state, cells_of) for state in states]
    answers = plans.advice(asked, t or 0)
    for row in rows:
        place = row.pop("asked", None)
        row |= {key: None if place is None else column[place] for key, column in answers.items()}
        row["message"] = row.pop("message")
    return rows


def _joint_table(
    solution: "Solution", names: list[str], states: Sequence["GroupState"], path: str, t: float | None
) -> list[Row]:
    """One decision covers all the groups, so it needs the state of each."""
    for name in dict.fromkeys([*(state.group for state in states), *names]):
        own = [state.x for state in states if state.group == name and not math.isnan(state.x)]
        if name not in names:
            raise InputError(f"{path}: {name!r} is not among the run's groups. Correct it, or take it out.")
        if len(own) != 1:
            raise InputError(f"{path} has {len(own)} states for {name!r}, but the groups decide together. Give one.")
    given = {state.group: state for state in states if not math.isnan(state.x)}
    pending = [amounts for name in names if (amounts := given[name].pending)]
    jumps = dict(zip(names, _jumps(solution, [given[name].x for name in names], pending or None, t), strict=True))
    return [
        {"group": name, "state": state.x, "jump": rounded(jumps[name]), "message": _remark(solution.summary, state, t)}
        for name, state in given.items()
    ]


def _remark(summary: Summary, state: "GroupState", t: float | None) -> str:
    is_assumed = state.pending is None and pending_count(summary) != 0
    return f"{_caveat(summary, t)} {NOTHING_PENDING * is_assumed}".strip()


def _caveat(summary: Summary, t: float | None) -> str:
    status = summary["status"].replace("_", " ")
    if status != "converged":
        return f"Warning: the run ended as {status}, so do not rely on this."
    if t is None and clock_length(summary) and "forecast" not in summary:
        return "This is for t = 0. Give another time with --time."
    return f"Warning: {ended}" if (ended := from_data(summary, "ended")) else ""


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
