"""Do what some settings ask for: one run, one for each series of a fleet, or a plan on a forecast."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from impulse_rl.config.combinations import check_combination
from impulse_rl.config.schema import Settings
from impulse_rl.data.history import History
from impulse_rl.experiment.preparation import gather_sources, sources_of
from impulse_rl.experiment.steps import single_run
from impulse_rl.experiment.work import Work, carry_out
from impulse_rl.runs.finished import FinishedRun
from impulse_rl.runs.training import Tracker
from impulse_rl.scales.measure import measured_problem


def run_settings(
    settings: Settings,
    directory: Path,
    *,
    simulator: Callable[..., Any] | None = None,
    noise_dim: int | None = None,
    data_digest: str | None = None,
    history: History | None = None,
    on_iteration: Tracker | None = None,
    drawn: bool = True,
) -> FinishedRun:
    """The data file must have the `data_digest`, if that is given. A `history` takes the file's place."""
    check_combination(settings, black_box=simulator is not None)

    def prepare() -> Work:
        if settings.data.is_one_problem:
            given = history and sources_of(settings, history)
            sources = given or gather_sources(settings, simulator, noise_dim, data_digest)
            return single_run(settings, sources, on_iteration)
        if settings.data.follows:
            from impulse_rl.experiment.following.steps import run_on_forecast  # with pandas and scipy

            return run_on_forecast(settings, data_digest)
        from impulse_rl.experiment.fleet import fleet_run  # with pandas and joblib

        return fleet_run(settings, data_digest)

    return carry_out(prepare, directory, settings.threads, drawn)


def check_problem(settings: Settings) -> None:
    """But not the machine, as another may run it. A fleet checks each series in its turn."""
    check_combination(settings)
    if settings.data.is_one_problem:
        measured_problem(gather_sources(settings), settings.evaluation.start)
