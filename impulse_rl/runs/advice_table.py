"""What a finished run's policy does from each state in a user's table."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.states import GroupState, read_states
from impulse_rl.errors import InputError
from impulse_rl.reports.summary import (
    Summary,
    from_data,
    given_names,
    model_of,
    pending_count,
    plain_names,
)
from impulse_rl.reports.text import rounded
from impulse_rl.runs.advice import caveat, check_bounds, jumps_from, solution_for
from impulse_rl.runs.finished import FinishedRun
from impulse_rl.runs.fleet import Fleet
from impulse_rl.runs.solution import Solution, check_pending

Row = dict[str, Any]
NOTHING_PENDING = "This takes nothing to be on order. If something is, name its columns with --pending."


def advice_table(run: FinishedRun, path: str, columns: Sequence[list[str]], t: float | None) -> list[Row]:
    """A row that cannot be advised gets its reason, and spares the others."""
    solved, given = run.solved(), run.summary["settings"]["data"]
    keys = from_data(solved.summary, "group_columns", given.get("group_column"))
    data = DataSettings.model_validate(given | {"group_column": keys})
    if not isinstance(solved, Mapping) and solved.dim > 1:
        names = given_names(solved.summary) or plain_names(solved.dim)
        return _joint_table(solved, names, read_states(path, data, names, *columns), path, t)
    states = read_states(path, data, list(solved) if isinstance(solved, Mapping) else [], *columns)
    if "forecast" in solved.summary:
        return _planned_rows(run, solved, states, t)
    return [_row(state, partial(_solved_cells, solved, t)) for state in states]


def _row(state: GroupState, cells_of: Callable[[GroupState], Row]) -> Row:
    row: Row = {"group": state.group, "state": None, "jump": None, "message": "The state is blank."}
    try:
        return row if math.isnan(state.x) else row | {"state": state.x} | cells_of(state)
    except InputError as error:
        return row | {"state": state.x, "message": str(error)}


def _solved_cells(solved: Solution | Fleet, t: float | None, state: GroupState) -> Row:
    solution = solution_for(solved, state.group)
    pending = _trimmed(state.pending, pending_count(solution.summary))
    (jump,) = jumps_from(solution, [state.x], [pending] if pending else None, t)
    return {"jump": rounded(jump), "message": _remark(solution.summary, state, t)}


def _trimmed(pending: list[float] | None, needed: int | None) -> list[float] | None:
    """A table has columns for the longest lead time of any group."""
    return pending[:needed] if pending and needed is not None and not any(pending[needed:]) else pending


def _planned_rows(
    run: FinishedRun, solved: Solution | Fleet, states: Sequence[GroupState], t: float | None
) -> list[Row]:
    """All rows are planned together, and tell what an order rests on."""
    plans, asked = run.plans, list[tuple[int, float, list[float]]]()

    def cells_of(state: GroupState) -> Row:
        name = state.group if isinstance(solved, Mapping) else next(iter(plans.rows))
        if name not in plans.rows:
            solution_for(solved, name)  # which raises the reason
        summary = plans.summary_of(name)
        check_bounds(model_of(summary), [state.x])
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
    solution: Solution, names: list[str], states: Sequence[GroupState], path: str, t: float | None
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
    jumps = dict(zip(names, jumps_from(solution, [given[name].x for name in names], pending or None, t), strict=True))
    return [
        {"group": name, "state": state.x, "jump": rounded(jumps[name]), "message": _remark(solution.summary, state, t)}
        for name, state in given.items()
    ]


def _remark(summary: Summary, state: GroupState, t: float | None) -> str:
    is_assumed = state.pending is None and pending_count(summary) != 0
    return f"{caveat(summary, t)} {NOTHING_PENDING * is_assumed}".strip()
