"""The Python interface."""

import os
import threading
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from impulse_rl.config.compose import settings_from
from impulse_rl.errors import InputError
from impulse_rl.reports.summary import FINISHED
from impulse_rl.runs.directory import read_checkpoint
from impulse_rl.runs.identity import read_summary
from impulse_rl.runs.solution import restore
from impulse_rl.system.machine import usual_modes

# A run sets torch's threads, and pandas and matplotlib swap the warning filters, each for the whole process.
_ONE_AT_A_TIME = threading.RLock()


def solve(
    *overrides: str,
    simulator: Callable[..., Any] | None = None,
    noise_dim: int | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Any:
    """Do what the `impulse-rl` command does, and return the `Solution`.

    With `data.groups=each` it returns a mapping from the name of each group to its solution.

    `overrides` are written as on the command line, and `settings` as keywords with dicts for sections:
    `solve("model.sigma=0.3", solver="qvi")`, or `solve(model={"r": 0.1, "f": f, "l": l}, simulator=step)`.
    A `model` dict with r, f and l is a whole model; one with fewer changes the default. Its drift, sigma, f and
    l may be functions of an `(n, dim)` array.

    `simulator(x, dt, noise)` returns the states a time `dt` after `x`, given `(n, noise_dim)` standard normal
    numbers; `simulator(x, dt)` draws its own. Files are kept only if `run_dir` is given. Bad input raises
    `ValueError`, and divergence `ArithmeticError`. Calls from several threads take turns.
    """
    from impulse_rl.experiment.dispatch import run_settings  # `load` should not pay for the solvers

    if settings.get("sweep"):
        raise InputError("sweep needs the command line. From Python, call solve once for each setting.")
    with _ONE_AT_A_TIME, usual_modes(), TemporaryDirectory() as scratch:
        checked, directory = settings_from(overrides, settings), Path(scratch if run_dir is None else run_dir)
        return run_settings(checked, directory, simulator=simulator, noise_dim=noise_dim, kept=run_dir is not None)


def load(run_dir: str | os.PathLike[str], l: Callable[..., Any] | None = None) -> Any:
    """Read a finished run back. Pass `l` if it was a Python function, unless the policy is a table on the line."""
    directory = Path(run_dir)
    summary = read_summary(directory)
    if summary["status"] not in FINISHED:
        raise InputError(
            f"The run in {directory} is {summary['status']}, so it has no solution. "
            f"{summary.get('message') or 'Run the same command on this directory to finish it.'}"
        )
    state = read_checkpoint(directory)["solution"]
    if "forecast" in summary:
        from impulse_rl.runs.plans import Plans

        return Plans(state, summary).solved()
    if "fleet" in summary:
        from impulse_rl.runs.fleet import Fleet, GroupFiles

        return Fleet(summary, state["groups"], GroupFiles(directory, state["groups"]).read)
    return restore(state, summary, l)
