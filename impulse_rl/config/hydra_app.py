"""Run a job under Hydra's command line, once or as a multirun, with Hydra's errors put in our words."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from impulse_rl.config.compose import CONF, explain, prepare, to_settings
from impulse_rl.config.schema import Settings
from impulse_rl.errors import Diverged, InputError


@dataclass(frozen=True)
class Job:
    settings: Callable[[], Settings]  # not called yet, so that a bad setting fails its own job only
    directory: Path
    overrides: list[str]
    sweep: Path | None  # the directory of the multirun that this job is part of
    number: int


class SweepWatcher(Callback):
    """Hydra makes this from conf/config.yaml. It tells `launch`'s caller where a multirun is about to write."""

    on_start: Callable[[Path], None] = staticmethod(lambda directory: None)

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        try:
            SweepWatcher.on_start(Path(config.hydra.sweep.dir))
        except InputError as error:
            raise SystemExit(error) from None  # Hydra would turn any other exception into a warning


def launch(work: Callable[[Job], None], on_sweep: Callable[[Path], None]) -> None:
    """Parse `sys.argv`, and call `work` for each job, perhaps in other processes."""
    sys.argv[1:] = _arguments(sys.argv[1:])
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors come to us, and not to Hydra's printer
    SweepWatcher.on_start = on_sweep

    @hydra.main(str(CONF), "config", version_base="1.3")
    def application(config: DictConfig) -> None:
        try:
            work(_job(config))
        except (InputError, Diverged) as error:
            raise SystemExit(error) from None  # past Hydra, which would print a line of its own

    try:
        application()
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error) from None
    except SystemExit as stop:
        raise stop.code if isinstance(stop.code, Exception) else stop from None


def _arguments(given: list[str]) -> list[str]:
    """Refuse what Hydra would silently drop, and make the rest fit its grammar."""
    values = dict(argument.lstrip("+").partition("=")[::2] for argument in given)
    if "," in values.get("sweep", ""):
        raise InputError(f"sweep={values['sweep']}: Hydra would drop both grids. Run one sweep at a time.")
    flags = [argument for argument in given if argument in ("-m", "--multirun")]
    multirun = bool(flags) or values.get("sweep", "null") != "null" or values.get("hydra.mode") == "MULTIRUN"
    used, unused = ("hydra.sweep.dir", "hydra.run.dir")[:: 1 if multirun else -1]
    if values.get(used) == "":
        raise InputError(f"{used} is empty. Give a directory.")
    if unused in values and used not in values:
        raise InputError(f"{unused} does nothing for a {'multirun' if multirun else 'single run'}. Use {used}.")
    return flags[:1] + [prepare(argument, multirun) for argument in given if argument not in flags]


def _job(config: DictConfig) -> Job:
    run = HydraConfig.get()
    overrides, many = list(run.overrides.task), run.mode == RunMode.MULTIRUN
    if not many and OmegaConf.select(run, "sweeper.params"):  # type: ignore[arg-type]
        raise InputError("This sweep would run once and drop its grid. Add -m.")
    sweep = Path(run.runtime.cwd, run.sweep.dir) if many else None
    settings = partial(to_settings, config, overrides)
    return Job(settings, Path(run.runtime.output_dir), overrides, sweep, run.job.num if many else 0)
