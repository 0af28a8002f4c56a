"""Plan every job of a multirun before any starts, and hand them to Hydra's launcher.

Hydra's own sweeper writes to the directory first, and composes each job only when its turn comes.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, chdir, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from impulse_rl.config.arguments import typed_values
from impulse_rl.config.combinations import check_combination, idle_notes
from impulse_rl.config.compose import to_settings
from impulse_rl.config.jobs import Job, JobEnding, Sweep, Work
from impulse_rl.config.text import file_digest
from impulse_rl.errors import InputError
from impulse_rl.system.workers import Lost, in_workers


def plan_sweep(master: DictConfig, context: HydraContext) -> Sweep:
    loader = context.config_loader
    grid = [f"{key}={values}" for key, values in (master.hydra.sweeper.params or {}).items()]
    parsed = OverridesParser.create(loader).parse_overrides(grid + list(master.hydra.overrides.task))
    (combinations,) = BasicSweeper.split_arguments(parsed, None)
    if not combinations:
        raise InputError("The sweep has no jobs: one of its ranges is empty.")
    OmegaConf.select(master, "hydra.sweep.dir", throw_on_resolution_failure=False)  # fixes ${now:...} for all jobs
    configs = [loader.load_sweep_config(master, overrides) for overrides in combinations]
    digest_of = cache(partial(file_digest, "data.path"))
    jobs = [_plan_job(number, config, digest_of) for number, config in enumerate(configs)]
    _check_alike(master, configs, jobs)

    record = OmegaConf.to_yaml(master)
    # These may come from a swept file, or from a key of the grid, which `master` knows nothing of.
    master.hydra.sweep.dir, master.hydra.launcher = configs[0].hydra.sweep.dir, configs[0].hydra.launcher
    return Sweep(Path(master.hydra.sweep.dir), jobs, record, partial(_launch, master, context, jobs))


def _plan_job(number: int, config: DictConfig, digest_of: Callable[[str], str]) -> Job:
    config.hydra.job.id = config.hydra.job.num = number
    HydraConfig.instance().set_config(config)  # for ${hydra:...}
    directory = Path(config.hydra.sweep.dir, str(config.hydra.sweep.subdir))
    overrides = list(config.hydra.overrides.task)
    try:
        settings = to_settings(config, overrides)
        check_combination(settings)
        digest = None if settings.data.path is None else digest_of(settings.data.path)
    except InputError as error:
        return Job(number, directory, overrides, error, [])
    return Job(number, directory, overrides, settings, idle_notes(settings, typed_values(overrides)), digest)


def _check_alike(master: DictConfig, configs: list[DictConfig], jobs: list[Job]) -> None:
    """A sweep has one directory, one launcher and one grid, and each job has a directory of its own."""
    first = configs[0].hydra
    for run in (config.hydra for config in configs):
        if run.sweep.dir != first.sweep.dir:
            raise InputError(
                f"hydra.sweep.dir is {first.sweep.dir} for one job and {run.sweep.dir} for another, but a sweep has "
                "one directory. Put the swept key in hydra.sweep.subdir."
            )
        if OmegaConf.to_container(run.launcher) != OmegaConf.to_container(first.launcher):
            raise InputError(
                "The swept files set different launchers. Give hydra/launcher on the command line, or run them apart."
            )
        if run.sweeper.params != master.hydra.sweeper.params:
            raise InputError("A swept file has a grid of its own, which would be dropped. Run one sweep at a time.")
    owners: dict[Path, Job] = {}
    for job in jobs:
        if (owner := owners.setdefault(job.directory, job)) is not job and owner.overrides != job.overrides:
            raise InputError(
                f"hydra.sweep.subdir sends jobs {owner.number} and {job.number} both to {job.directory}. "
                "Put every swept key in it, or ${hydra.job.num}."
            )


def _launch(master: DictConfig, context: HydraContext, jobs: list[Job], work: Work) -> list[JobEnding | Lost]:
    batch = master.hydra.sweeper.max_batch_size
    size = batch if batch and batch > 0 else len(jobs)
    endings: list[JobEnding | Lost] = []
    try:
        launcher = Plugins.instance().instantiate_launcher(context, partial(_work_on, work, jobs), master)
        with _outliving_dead_tasks(master.hydra.launcher._target_):
            for start in range(0, len(jobs), size):
                results = launcher.launch([job.overrides for job in jobs[start : start + size]], start)
                endings += [result.return_value for result in results]
    except BrokenPipeError:
        raise
    except Exception as error:  # jobs catch their own errors, so this is the launcher's
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"hydra/launcher failed: {reason} To resume, run the same command with "
            f"hydra.sweep.dir={master.hydra.sweep.dir}"
        ) from None
    return endings


def _work_on(work: Work, jobs: list[Job], _: DictConfig) -> JobEnding:
    """The planned job, and not the config that the launcher has composed again from files that may have changed."""
    run = HydraConfig.get()
    with chdir(run.runtime.cwd):  # relative paths mean what they meant when typed, whatever hydra.job.chdir is
        return work(replace(jobs[run.job.num], directory=Path(run.runtime.output_dir)))


def _outliving_dead_tasks(launcher: str) -> AbstractContextManager[Any]:
    """Hydra's launchers would give up at the first job that is killed."""
    if "joblib" in launcher:
        return patch("hydra_plugins.hydra_joblib_launcher._core.Parallel", _parallel)
    return _outliving_submitit() if "submitit" in launcher else nullcontext()


def _parallel(n_jobs: int, timeout: float | None = None, **_: Any) -> Callable[[Iterable[Any]], list[JobReturn]]:
    """In the place of `joblib.Parallel`."""
    from joblib import effective_n_jobs

    def run(delayed: Iterable[Any]) -> list[JobReturn]:
        calls = (partial(function, *arguments, **options) for function, arguments, options in delayed)
        results = dict(in_workers(calls, effective_n_jobs(n_jobs), timeout=timeout))
        return [_returned(result) if isinstance(result, Lost) else result for _, result in sorted(results.items())]

    return run


def _returned(loss: Lost) -> JobReturn:
    return JobReturn(status=JobStatus.COMPLETED, _return_value=loss)


def _outliving_submitit() -> AbstractContextManager[Any]:
    import submitit
    from submitit.core.utils import UncompletedJobError

    results = submitit.Job.results

    def results_or_loss(task: Any) -> list[Any]:
        try:
            return results(task)
        except UncompletedJobError:
            last_words = re.findall(r".*\b(?:\w*Error|error:|Killed).*", task.stderr() or "")[-1:]
            cause = "; ".join([f"state {task.state}", *last_words])
            return [_returned(Lost(f"Task {task.job_id} died ({cause}). Its log is {task.paths.stderr}."))]

    return patch.object(submitit.Job, "results", results_or_loss)
