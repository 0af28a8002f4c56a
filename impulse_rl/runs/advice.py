"""What a finished run's policy does from one state, in words."""

from collections.abc import Mapping
from typing import Any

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
from impulse_rl.reports.text import amount, listed
from impulse_rl.runs.fleet import Fleet
from impulse_rl.runs.solution import Solution


def solution_for(solved: Solution | Fleet, group: str | None) -> Solution:
    if not isinstance(solved, Mapping):
        return solved
    if group not in solved:
        given = "Name one with --group, or give a table of states" if group is None else f"{group!r} is not among them"
        raise InputError(f"The run has a policy for each of {listed(list(solved), 3)}. {given}.")
    return solved[str(group)]


def jumps_from(
    solution: Solution, state: list[float], pending: list[list[float]] | None, t: float | None
) -> list[float]:
    """`pending` has a list for each coordinate."""
    if len(state) != solution.dim:
        raise InputError(
            f"The state has {solution.dim} coordinate(s), and {len(state)} were given. Give one number for each."
        )
    check_bounds(model_of(solution.summary), state)
    return solution.act([state], pending and [pending], t or 0).reshape(-1).tolist()


def check_bounds(model: Mapping[str, Any], state: list[float]) -> None:
    for key, side in (("lower_bound", -1), ("upper_bound", 1)):
        bounds = model[key] if isinstance(model[key], list) else [model[key]] * len(state)
        for x, bound in zip(state, bounds, strict=True):
            if bound is not None and side * (x - bound) > 0:
                raise InputError(f"The state {x:g} lies past model.{key}={bound:g}. Check its unit.")


def advice(solution: Solution, state: list[float], pending: list[float] | None, t: float | None) -> str:
    if pending and len(pending) % len(state):
        raise InputError(
            f"--pending has {len(pending)} amounts. Give equally many for each of the {len(state)} coordinates."
        )
    count = len(pending or []) // len(state)
    by_coordinate = [pending[k : k + count] for k in range(0, len(pending), count)] if pending else None
    jumps = jumps_from(solution, state, by_coordinate, t)
    lines, names = [], given_names(solution.summary) or plain_names(len(state))
    for name, x, jump, amounts in zip(names, state, jumps, by_coordinate or [[]] * len(state), strict=True):
        after = x + jump + sum(amounts)
        what = f"{'raise' if jump > 0 else 'lower'} by {amount(abs(jump))}, to {amount(after)}" if jump else "wait"
        lines.append(f"{f'{name} at' if len(state) > 1 else 'At'} {amount(x)}: {what}")
    if pending_count(solution.summary) != 0:
        lines[-1] += ", counting what is on order" if pending else ", if nothing is on order (see --pending)"
    return "\n".join([*(f"{line}." for line in lines), caveat(solution.summary, t)]).strip()


def caveat(summary: Summary, t: float | None) -> str:
    status = summary["status"].replace("_", " ")
    if status != "converged":
        return f"Warning: the run ended as {status}, so do not rely on this."
    if t is None and clock_length(summary) and "forecast" not in summary:
        return "This is for t = 0. Give another time with --time."
    if t and (cycle := model_of(summary).get("cycle")) and t >= cycle:
        return f"This is for t = {t % cycle:g}, as the cycle of {cycle:g} is counted from 0."
    return f"Warning: {ended}" if (ended := from_data(summary, "ended")) else ""
