"""`python -m impulse_rl.act RUN_DIR 120`: what a finished run's policy does now."""

import argparse
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from impulse_rl.errors import InputError
from impulse_rl.runs.files import csv_text, write_bytes
from impulse_rl.runs.identity import read_summary
from impulse_rl.runs.report import amount
from impulse_rl.terminal import exit_code

if TYPE_CHECKING:
    from impulse_rl.data.states import State
    from impulse_rl.runs.fleet import Fleet
    from impulse_rl.solution.solution import Solution


def act(
    directory: Path, words: Sequence[str], group: str | None, pending: list[float] | None, out: Path | None
) -> None:
    summary = read_summary(directory)
    state = _numbers(words)
    if state is None and (len(words) > 1 or not Path(words[0]).expanduser().exists()):
        raise InputError(
            f"{' '.join(words)!r} is neither a state nor a file. Give a number, such as 120, or a table of states."
        )
    from impulse_rl.api import load  # torch takes a second or two: refuse what can be refused first

    solved = load(directory)
    if state is None:
        from impulse_rl.data.states import read_states

        states = read_states(words[0], summary, names=list(solved) if isinstance(solved, Mapping) else None)
        table = csv_text([row for state in states for row in _rows(solved, state)])
        if out is None:
            sys.stdout.write(table)
        else:
            write_bytes(out, table.encode())
        return
    if isinstance(solved, Mapping):
        if group not in solved:
            raise InputError(
                f"{directory} holds a policy for each group. Name one with --group, or give a table of "
                f"states. {solved!r}"
            )
        solved = solved[str(group)]
    print(_advice(solved, state, pending))


def _numbers(words: Sequence[str]) -> list[float] | None:
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def _jumps(solution: "Solution", state: list[float], pending: list[float] | None) -> list[float]:
    model = solution.summary["settings"]["model"]
    if len(state) != solution.dim:
        raise InputError(
            f"The state has {solution.dim} coordinate(s), and {len(state)} were given. Give one number for each."
        )
    for key, side in (("lower_bound", -1), ("upper_bound", 1)):
        bounds = model[key] if isinstance(model[key], list) else [model[key]] * len(state)
        for x, bound in zip(state, bounds, strict=True):
            if bound is not None and side * (x - bound) > 0:
                raise InputError(f"The state {x:g} lies past model.{key}={bound:g}. Check its unit.")
    return solution.act([state], pending).reshape(-1).tolist()


def _advice(solution: "Solution", state: list[float], pending: list[float] | None) -> str:
    jumps, model = _jumps(solution, state, pending), solution.summary["settings"]["model"]
    lines = []
    for k, (x, jump) in enumerate(zip(state, jumps, strict=True)):
        after = x + jump + sum(pending or [])
        what = f"{'raise' if jump > 0 else 'lower'} by {amount(abs(jump))}, to {amount(after)}" if jump else "wait"
        lines.append(f"{f'Coordinate {k} at' if len(state) > 1 else 'At'} {amount(x)}: {what}")
    if model.get("lead_time"):
        lines[-1] += ", counting what is on order" if pending else ", if nothing is on order (see --pending)"
    if solution.summary["status"] != "converged":
        lines.append(
            f"Warning: the run ended as {solution.summary['status'].replace('_', ' ')}, so do not rely on this"
        )
    return "\n".join(f"{line}." for line in lines)


def _rows(solved: "Solution | Fleet", state: "State") -> list[dict[str, Any]]:
    """A group that cannot be advised gets its reason, and spares the others."""
    jumps: Sequence[float | None] = [None] * len(state.x)
    try:
        if isinstance(solved, Mapping) and state.group not in solved:
            raise InputError("The run has no such group.")
        if any(map(math.isnan, state.x)):
            raise InputError("Its state is blank.")
        solution = solved[str(state.group)] if isinstance(solved, Mapping) else solved
        jumps, status = _jumps(solution, state.x, state.pending), solution.summary["status"]
        message = "" if status == "converged" else f"The run ended as {status}."
    except InputError as error:
        message = str(error)
    return [
        {"group": name, "state": None if math.isnan(x) else x, "jump": jump, "message": message}
        for name, x, jump in zip(state.names, state.x, jumps, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m impulse_rl.act", description="Say what a run's policy does now.")
    parser.add_argument("directory", type=Path, metavar="RUN_DIR")
    parser.add_argument(
        "words", nargs="+", metavar="STATE", help="a number for each coordinate, or a file with a state for each group"
    )
    parser.add_argument("--group", help="whose policy, in a run of data.groups=each")
    parser.add_argument(
        "--pending", nargs="+", type=float, metavar="AMOUNT", help="what arrives 1, 2, ... periods from now"
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="write the table of jumps here, and not to the terminal"
    )
    spaced = [
        f" {word}" if word.startswith("-") and _numbers([word]) else word for word in sys.argv[1:]
    ]  # -1e3 is no option
    act(**vars(parser.parse_args(spaced)))


if __name__ == "__main__":
    sys.exit(exit_code(main))
