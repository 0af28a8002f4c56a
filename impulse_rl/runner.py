"""Carry out what some settings ask for: one run, or one for each series of a fleet."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from impulse_rl.config.combinations import check_combination
from impulse_rl.config.schema import Settings
from impulse_rl.experiment import run
from impulse_rl.machine import CPU
from impulse_rl.preparation import gather_sources
from impulse_rl.runs.fleet import Fleet
from impulse_rl.solution.solution import Solution
from impulse_rl.task import prepare_task


def carry_out(
    settings: Settings,
    directory: Path,
    *,
    simulator: Callable[..., Any] | None = None,
    noise_dim: int | None = None,
    data_digest: str | None = None,
    kept: bool = True,
) -> Solution | Fleet:
    """A directory that will not be `kept` gets no pictures."""
    check_combination(settings, black_box=simulator is not None)
    if settings.data.groups == "each":
        from impulse_rl.fleet import run_fleet  # with pandas and joblib

        return run_fleet(settings, directory, data_digest, kept)
    return run(settings, gather_sources(settings, simulator, noise_dim, data_digest), directory, kept)


def check_problem(settings: Settings) -> None:
    """On the CPU, as the machine that will run it may differ from this one. A fleet checks each series in its turn."""
    check_combination(settings)
    if settings.data.groups != "each":
        prepare_task(gather_sources(settings), CPU, settings.seed, settings.evaluation.start)
