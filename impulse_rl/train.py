"""The command line: `impulse-rl model.sigma=0.3`."""

import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

from impulse_rl.config.combinations import check_combination
from impulse_rl.config.hydra_app import launch
from impulse_rl.config.jobs import Job, JobEnding, Sweep
from impulse_rl.config.schema import Settings
from impulse_rl.errors import DirectoryTaken, Diverged
from impulse_rl.reports.summary import FINISHED, Summary
from impulse_rl.reports.text import closing_lines
from impulse_rl.runs.results import write_results
from impulse_rl.runs.sweep import check_sweep, record_job
from impulse_rl.system.files import hold, write_bytes
from impulse_rl.system.phases import phase
from impulse_rl.system.terminal import FAILED, exit_code, loading_torch, logged, shown
from impulse_rl.system.workers import Lost


def run_one(job: Job) -> None:
    try:
        print(*closing_lines(_run(job, alone=True)), f"  Files    {shown(job.directory)}", sep="\n")
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"with hydra.run.dir={shown(job.directory)}") from None
    finally:
        with suppress(OSError):
            job.directory.rmdir()  # Hydra made it; it is empty if the run was refused


def run_sweep(sweep: Sweep) -> None:
    with phase("Checking the jobs"):
        check_sweep(sweep, _check_problem)
    for note in dict.fromkeys(note for job in sweep.jobs for note in job.notes):
        print(note)
    with hold(sweep.directory):
        print(f"Jobs: {len(sweep.jobs)}, in {shown(sweep.directory)}", flush=True)
        write_bytes(sweep.directory / "multirun.yaml", sweep.record.encode())
        try:
            endings = sweep.launch(partial(_run_in_sweep, sweep.directory.absolute()))
            for job, ending in zip(sweep.jobs, endings, strict=True):
                if isinstance(ending, Lost):
                    record_job(
                        sweep.directory, job, JobEnding("failed", f"{ending.reason} The same command resumes it.")
                    )
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"with hydra.sweep.dir={sweep.directory}") from None
        finally:
            sys.stdout.writelines(f"{line}\n" for line in write_results(sweep.directory))
    if any(isinstance(ending, Lost) or ending.status not in FINISHED for ending in endings):
        sys.exit(FAILED)


def _run_in_sweep(sweep: Path, job: Job) -> JobEnding:
    record_job(sweep, job)
    try:
        ending = JobEnding(_run(job, alone=False)["status"])
    except Exception as error:  # whatever it is, the other jobs go on
        status = {DirectoryTaken: "refused", Diverged: "diverged"}.get(type(error), "failed")
        ending = JobEnding(status, str(error) or repr(error))
    record_job(sweep, job, ending)
    print(f"#{job.number} {' '.join(job.overrides)}: {ending.status.replace('_', ' ')}", flush=True)
    return ending


def _run(job: Job, alone: bool) -> Summary:
    with logged(job.directory, alone) as log:
        settings = job.valid_settings()
        for note in job.notes:
            log.info(note)
        check_combination(settings)
        with loading_torch():  # only now, so that a refusal does not wait for it
            from impulse_rl.experiment.dispatch import run_settings

        summary = run_settings(settings, job.directory, data_digest=job.data_digest).summary
        log.debug("\n".join(closing_lines(summary)))
        return summary


def _check_problem(settings: Settings) -> None:
    from impulse_rl.experiment.dispatch import check_problem

    check_problem(settings)


def main() -> None:
    launch(run_one, run_sweep)


if __name__ == "__main__":
    # Under its own name, so that a launcher can send its functions to other processes.
    from impulse_rl import train

    sys.exit(exit_code(train.main))
