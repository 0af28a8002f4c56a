"""A sweep's directory: which jobs it holds, and whether a sweep may go into it."""

import json
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from impulse_rl.config.jobs import Job, JobEnding, Sweep
from impulse_rl.config.schema import Settings
from impulse_rl.errors import DirectoryTaken, InputError
from impulse_rl.runs.identity import read_summary, require_same_run
from impulse_rl.system.files import make_directory, write_json


@dataclass(frozen=True)
class JobRecord:
    """job.json: what the sweep knows of a run that the run's own summary does not."""

    job: int
    directory: str  # relative to the sweep's
    overrides: list[str]
    status: str | None = None  # None until the job ends
    message: str | None = None


def record_job(sweep: Path, job: Job, ending: JobEnding | None = None) -> None:
    record = JobRecord(job.number, _within(sweep, job), job.overrides, **(asdict(ending) if ending else {}))
    make_directory(job.directory)
    write_json(job.directory / "job.json", asdict(record))


def read_jobs(sweep: Path) -> dict[str, JobRecord]:
    """Every job that has started in this directory, by its own directory. A numbered run counts without a record."""
    numbered = (path.parent.name for path in sweep.glob("*/summary.json") if path.parent.name.isdecimal())
    records = {name: JobRecord(int(name), name, []) for name in numbered}
    for path in sweep.rglob("job.json"):
        try:
            record = JobRecord(**json.loads(path.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):  # not one of ours
            continue
        if sweep / record.directory == path.parent:  # and not of another sweep further down
            records[record.directory] = record
    return records


def check_sweep(sweep: Sweep, check_problem: Callable[[Settings], None]) -> None:
    """Refuse, before anything is written, a sweep that cannot run or that would spoil an earlier one.

    In a new directory an invalid job only fails, and spares the others. On top of an earlier sweep it is taken
    for a typo, so each new job also has to pass the slower `check_problem`.
    """
    if (sweep.directory / "summary.json").exists():
        raise DirectoryTaken(f"{sweep.directory} holds a single run. Choose another hydra.sweep.dir.")
    if all(isinstance(job.settings, InputError) for job in sweep.jobs):
        sweep.jobs[0].valid_settings()
    earlier = read_jobs(sweep.directory)
    holds_results = bool(earlier) or (sweep.directory / "results.csv").exists()
    for job in sweep.jobs:
        name = _within(sweep.directory, job)
        if name.split("/")[0] in (".", ".."):
            raise InputError(f"hydra.sweep.subdir gives {job.directory}, which is not inside hydra.sweep.dir.")
        tried_before = name in earlier and earlier[name].overrides == job.overrides
        try:
            if (job.directory / "summary.json").exists():
                announced = {"settings": job.valid_settings().plain(), "data_digest": job.data_digest}
                require_same_run(job.directory, read_summary(job.directory), announced)
            elif holds_results and not tried_before:
                check_problem(job.valid_settings())
        except InputError as error:
            raise InputError(f"Job {job.number}: {error} Nothing in {sweep.directory} was run or changed.") from None


def _within(sweep: Path, job: Job) -> str:
    return Path(os.path.relpath(job.directory, sweep)).as_posix()
