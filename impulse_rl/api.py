"""The Python interface."""

import logging
import os
import threading
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from impulse_rl.config.arguments import typed_values
from impulse_rl.config.compose import settings_from
from impulse_rl.config.schema import Settings
from impulse_rl.errors import InputError
from impulse_rl.runs.finished import FinishedRun
from impulse_rl.system.machine import usual_modes
from impulse_rl.system.phases import showing_phases

if TYPE_CHECKING:
    from impulse_rl.simulation.envs import ImpulseEnv, ImpulseVectorEnv

log = logging.getLogger("impulse_rl")

# A run sets torch's threads, and pandas and matplotlib swap the warning filters, each for the whole process.
_ONE_AT_A_TIME = threading.RLock()


def solve(
    *overrides: str,
    simulator: Callable[..., Any] | None = None,
    noise_dim: int | None = None,
    run_dir: str | os.PathLike[str] | None = None,
    on_iteration: Callable[[dict[str, float]], object] | None = None,
    progress: bool = False,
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

    `on_iteration` is called with each row of history.csv, as a dict. `progress` shows the command's status line.
    """
    from impulse_rl.experiment.dispatch import run_settings  # `load` should not pay for the solvers

    if not (on_iteration is None or callable(on_iteration)):
        raise InputError(f"on_iteration={on_iteration!r} cannot be called. Give a function of one row, such as print.")
    with _ONE_AT_A_TIME, usual_modes(), showing_phases(progress), TemporaryDirectory() as scratch:
        checked, is_kept = _settings(overrides, settings), run_dir is not None
        if on_iteration and not checked.data.is_one_problem:
            log.warning("on_iteration has no effect: a fleet or a plan on a forecast has no history of iterations.")
        directory = Path(scratch if run_dir is None else run_dir)
        run = run_settings(
            checked, directory, simulator=simulator, noise_dim=noise_dim, on_iteration=on_iteration, drawn=is_kept
        )
        return run.solved(checked.model.l if callable(checked.model.l) else None, is_kept)


def load(run_dir: str | os.PathLike[str], l: Callable[..., Any] | None = None) -> Any:
    """Read a finished run back. Pass `l` if it was a Python function, unless the policy is a table on the line."""
    return FinishedRun.read(Path(run_dir)).solved(l)


def make_env(*overrides: str, **settings: Any) -> "ImpulseEnv":
    """The problem that `solve` would solve, as a Gymnasium environment. It takes what `make_vector_env` takes."""
    return make_vector_env(1, *overrides, **settings).single()


def make_vector_env(
    count: int,
    *overrides: str,
    simulator: Callable[..., Any] | None = None,
    noise_dim: int | None = None,
    dt: float | None = None,
    **settings: Any,
) -> "ImpulseVectorEnv":
    """`count` episodes of the problem that `solve` would solve, which are stepped at once.

    The observation is the state, then what is pending, then the time if it matters. The action is the jump, and 0
    waits. The reward is minus the step's cost. In continuous time, `dt` is the time from one decision to the next.
    """
    if find_spec("gymnasium") is None:
        raise ImportError("An environment needs Gymnasium. Install it with `pip install gymnasium`, or the extra gym.")
    from impulse_rl.experiment.environment import environment

    with _ONE_AT_A_TIME, usual_modes():
        checked = _settings(overrides, settings)
        env = environment(count, checked, simulator, noise_dim, dt)
    if "seed" in settings or "seed" in typed_values(list(overrides)):  # or else copies would all have the same episodes
        env.np_random = np.random.default_rng(checked.seed)
    return env


def _settings(overrides: Sequence[str], values: dict[str, Any]) -> Settings:
    if values.get("sweep"):
        raise InputError("sweep needs the command line. From Python, call solve once for each setting.")
    return settings_from(overrides, values)
