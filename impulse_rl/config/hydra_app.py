"""Hydra's command line, with our loader and our multirun in it, and with its errors put in our words."""

import os
import sys
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any, ClassVar
from unittest.mock import patch

import hydra
from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from impulse_rl.config.arguments import explain, prepare, typed_values
from impulse_rl.config.combinations import idle_notes
from impulse_rl.config.compose import to_settings
from impulse_rl.config.jobs import Job, Sweep
from impulse_rl.config.loader import CONF, Loader
from impulse_rl.config.multirun import plan_sweep
from impulse_rl.errors import Diverged, InputError


def launch(run_one: Callable[[Job], None], run_sweep: Callable[[Sweep], None]) -> None:
    """Parse `sys.argv`, and do what it asks: one run, a sweep, or one of Hydra's own commands such as --cfg."""
    sys.argv[1:] = _arranged(sys.argv[1:])
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors come to us, and not to Hydra's printer
    _Application.run_sweep = partial(_past_hydra, run_sweep)

    @hydra.main(str(CONF), "config", version_base="1.3")
    def application(config: DictConfig) -> None:
        with chdir(HydraConfig.get().runtime.cwd):  # whatever hydra.job.chdir is
            _past_hydra(run_one, _single_job(config))

    try:
        with patch("hydra._internal.hydra.Hydra", _Application):
            application()
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error) from None
    except SystemExit as stop:
        raise stop.code if isinstance(stop.code, Exception) else stop from None


class _Application(Hydra):
    run_sweep: ClassVar[Callable[[Sweep], None]]

    def __init__(self, task_name: str, config_loader: ConfigLoader) -> None:
        super().__init__("train", Loader(config_loader.get_search_path()))

    def compose_config(  # type: ignore[override]
        self, config_name: str | None, overrides: list[str], run_mode: RunMode, **options: Any
    ) -> DictConfig:
        prepared = [prepare(override, run_mode == RunMode.MULTIRUN) for override in overrides]
        return super().compose_config(config_name, prepared, run_mode, **options)

    def run(self, config_name: str | None, task_function: Any, overrides: list[str], *_: Any) -> Any:
        _check_directory(overrides, "a single run", "hydra.run.dir", "hydra.sweep.dir")
        return super().run(config_name, task_function, overrides)

    def multirun(self, config_name: str | None, task_function: Any, overrides: list[str], *_: Any) -> None:
        _check_directory(overrides, "a multirun", "hydra.sweep.dir", "hydra.run.dir")
        master = self.compose_config(config_name, overrides, RunMode.MULTIRUN, with_log_configuration=True)
        callbacks = Callbacks(master)
        sweep = plan_sweep(master, HydraContext(self.config_loader, callbacks))
        callbacks.on_multirun_start(config=master, config_name=config_name)
        _Application.run_sweep(sweep)
        callbacks.on_multirun_end(config=master, config_name=config_name)


def _past_hydra(action: Callable[[Any], None], argument: Any) -> None:
    """Carry our errors out as an exit, since Hydra prints a line of its own for any other exception."""
    try:
        action(argument)
    except (InputError, Diverged, BrokenPipeError) as error:
        raise SystemExit(error) from None


def _arranged(arguments: list[str]) -> list[str]:
    """Hydra's parser wants -m first, and would look for a relative --config-path inside the package."""
    flags = [argument for argument in arguments if argument in ("-m", "--multirun")]
    others = [argument for argument in arguments if argument not in flags]
    for k, flag in enumerate(others[:-1]):
        if flag in ("--config-path", "-cp") and Path(others[k + 1]).is_dir():
            others[k + 1] = str(Path(others[k + 1]).absolute())
    return flags[:1] + others


def _check_directory(overrides: list[str], kind: str, used: str, unused: str) -> None:
    typed = typed_values(overrides)
    if typed.get(used) == "":
        raise InputError(f"{used} is empty. Give a directory.")
    if unused in typed and used not in typed:
        raise InputError(f"{unused} does nothing for {kind}. Use {used}.")


def _single_job(config: DictConfig) -> Job:
    run: Any = HydraConfig.get()
    directory, overrides = Path(run.runtime.output_dir), list(run.overrides.task)
    launcher = run.runtime.choices.get("hydra/launcher", "basic")
    try:
        if run.sweeper.get("params"):
            raise InputError("This sweep would run once and drop its grid. Add -m.")
        if launcher not in ("basic", "joblib"):  # these two run here in any case
            raise InputError(f"hydra/launcher={launcher} is for multiruns, and this would run here instead. Add -m.")
        settings = to_settings(config, overrides)
    except InputError as error:
        return Job(0, directory, overrides, error, [])
    notes = idle_notes(settings, typed_values(overrides))
    if launcher == "joblib":
        notes.append("Note: hydra/launcher=joblib has no effect without -m.")
    return Job(0, directory, overrides, settings, notes)
