"""Do what some settings ask for: one run, or one for each series of a fleet."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from impulse_rl.config.combinations import check_combination
from impulse_rl.config.schema import Settings
from impulse_rl.experiment.preparation import gather_sources
from impulse_rl.experiment.steps import run
from impulse_rl.runs.fleet import Fleet
from impulse_rl.runs.solution import Solution
from impulse_rl.scales.measure import measured_problem


def run_settings(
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
    if settings.data.follows:
        from impulse_rl.experiment.following.steps import run_following  # with pandas and scipy

        return run_following(settings, directory, data_digest, kept)
    if settings.data.groups == "each":
        from impulse_rl.experiment.fleet import run_fleet  # with pandas and joblib

        return run_fleet(settings, directory, data_digest, kept)
    return run(settings, gather_sources(settings, simulator, noise_dim, data_digest), directory, kept)


def check_problem(settings: Settings) -> None:
    """But not the machine, as another may run it. A fleet checks each series in its turn."""
    check_combination(settings)
    if settings.data.groups != "each" and not settings.data.follows:
        measured_problem(gather_sources(settings), settings.evaluation.start)
