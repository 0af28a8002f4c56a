"""The command line: `python -m impulse_rl.train model.sigma=0.3`."""

import io
import logging
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from impulse_rl.config.hydra_app import Job, launch
from impulse_rl.errors import DirectoryTaken, Diverged, InputError
from impulse_rl.runs.files import cannot_write
from impulse_rl.runs.summary import Summary
from impulse_rl.runs.sweep import Sweep, leave_row
from impulse_rl.runs.words import closing_lines


def run_job(job: Job) -> None:
    if job.sweep is None:
        try:
            print("\n".join([*closing_lines(_run(job)), f"  Files    {_shown(job.directory)}"]))
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"hydra.run.dir={_shown(job.directory)}") from None
        finally:
            with suppress(OSError):
                job.directory.rmdir()  # Hydra made it; it is empty if the run was refused
        return

    def report(outcome: Summary) -> None:
        assert job.sweep is not None
        leave_row(job.sweep, job.number, job.directory, job.overrides, outcome)

    report({"status": "interrupted", "message": "The job was stopped. Run the same command to resume."})
    try:
        outcome = _run(job)
    except Exception as error:  # whatever it is, the other jobs go on
        status = {DirectoryTaken: "refused", Diverged: "diverged"}.get(type(error), "failed")
        outcome = {"status": status, "message": str(error) or repr(error)}
    report(outcome)
    print(f"#{job.number} {' '.join(job.overrides)}: {outcome['status'].replace('_', ' ')}", flush=True)


def _run(job: Job) -> Summary:
    with _logged(job) as log:
        settings = job.settings()
        from impulse_rl.experiment import run  # torch takes a second or two: refuse what can be refused first

        summary = run(settings, job.directory, progress=job.sweep is None).summary
        log.debug("\n".join(closing_lines(summary)))
        return summary


@contextmanager
def _logged(job: Job) -> Iterator[logging.Logger]:
    """Append the job's messages, and its reason if it fails, to train.log, unless the directory is another's."""
    log, text = logging.getLogger("impulse_rl"), io.StringIO()
    terminal = logging.StreamHandler(sys.stdout)
    terminal.setLevel(logging.INFO if job.sweep is None else logging.WARNING)
    log.handlers, log.disabled, log.propagate = [logging.StreamHandler(text), terminal], False, False
    log.setLevel(logging.DEBUG)
    ours = True
    try:
        yield log
    except BaseException as error:
        log.debug(str(error) if isinstance(error, InputError | Diverged) else traceback.format_exc())
        ours = not isinstance(error, DirectoryTaken)
        ours &= job.sweep is not None or not isinstance(error, InputError)
        raise
    finally:
        if ours:
            with suppress(OSError), (job.directory / "train.log").open("a", encoding="utf-8") as file:
                file.write(text.getvalue())


def _shown(directory: Path) -> Path:
    return directory.relative_to(Path.cwd()) if directory.is_relative_to(Path.cwd()) else directory


def _interrupt(number: int, _: Any) -> None:
    raise KeyboardInterrupt


def main() -> int:
    """Exit with 0 for an answer, 1 for a run that failed, 2 for bad input, and 130 when interrupted."""
    signal.signal(signal.SIGTERM, _interrupt)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a header from the user's file may not suit the terminal
    sweeps: list[Sweep] = []
    try:
        try:
            launch(run_job, lambda directory: sweeps.append(Sweep(directory)))
        except BrokenPipeError:  # the reader of our output has gone, as `head` does
            pass
        except OSError as error:  # Hydra makes the directories
            raise cannot_write(Path(error.filename or "the output"), error) from None
        except Exception as error:
            if not sweeps or isinstance(error, InputError):
                raise
            reason = str(error).strip().partition("\n")[0]  # jobs catch their own errors, so this is the launcher's
            raise InputError(
                f"hydra/launcher failed: {reason} To resume, run the same command with "
                f"hydra.sweep.dir={sweeps[0].directory}"
            ) from None
        finally:
            lines, whole = sweeps[0].close() if sweeps else ([], True)
            sys.stdout.writelines(line + "\n" for line in lines)
    except (InputError, Diverged) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        where = f"hydra.sweep.dir={sweeps[0].directory}" if sweeps else str(stop)
        print(f"Interrupted. To resume, run the same command{' with ' * bool(where)}{where}", file=sys.stderr)
        return 130
    return 0 if whole else 1


if __name__ == "__main__":
    # Under its own name, so that a launcher can send `run_job` to other processes.
    from impulse_rl import train

    sys.exit(train.main())
