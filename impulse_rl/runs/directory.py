"""One process's hold on a run directory: its lock, its log, its checkpoint and its status."""

import io
import logging
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from impulse_rl.data.history import History
from impulse_rl.errors import DirectoryTaken, Diverged, InputError
from impulse_rl.reports.summary import FINISHED, FORMAT_VERSION, Summary
from impulse_rl.runs.identity import read_summary, require_same_run
from impulse_rl.system.files import hold, strict, write_bytes, write_json

log = logging.getLogger("impulse_rl")

RESULTS = (
    "value.csv",
    "intensity.csv",
    "mu_star.csv",
    "history.csv",
    "checkpoint.pt",
    "overview.png",
    "results.csv",
    "policies.csv",
)


def read_checkpoint(directory: Path) -> dict[str, Any]:
    return read_torch_file(directory / "checkpoint.pt")


def read_torch_file(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch itself does not check the sums
                raise ValueError
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # a damaged archive can fail in many ways
        raise InputError(
            f"{path} is damaged or missing. Run the same command on this directory to rebuild it."
        ) from None


def read_saved_history(directory: Path, summary: Summary) -> History | None:
    """The moves that a run took from its data file, if it has kept them."""
    path = directory / "moves.npz"
    if not path.exists():
        return None
    try:
        with np.load(path) as saved:
            moves, first = (torch.from_numpy(saved[name]) for name in ("moves", "first"))
            states, levels = (torch.from_numpy(saved[name]) if name in saved else None for name in ("states", "levels"))
            dates, split = saved.get("dates"), int(saved["split"])
    except Exception:  # a damaged archive can fail in many ways
        raise InputError(f"{path} is damaged. Delete it to have data.path read again.") from None
    dt = summary["settings"]["data"]["dt"]
    assert summary["data"] is not None and summary["data_digest"] is not None
    return History(moves, states, first, dates, split, dt, summary["data"], summary["data_digest"], levels)


class RunDirectory:
    def __init__(self, path: Path, summary: Summary) -> None:
        self.path, self.summary = path, summary
        self.checkpoint: dict[str, Any] = {}

    @property
    def finished(self) -> bool:
        return self.summary["status"] in FINISHED

    def save(self, **content: Any) -> None:
        self.checkpoint = {"format_version": FORMAT_VERSION} | content
        buffer = io.BytesIO()
        torch.save(self.checkpoint, buffer)
        write_bytes(self.path / "checkpoint.pt", buffer.getvalue())

    def save_history(self, history: History) -> None:
        """Keep the moves, so that the run can be repeated after the file has changed."""
        parts = {name: getattr(history, name) for name in ("moves", "states", "first", "dates", "split", "levels")}
        buffer = io.BytesIO()
        np.savez(buffer, **{name: part for name, part in parts.items() if part is not None})
        write_bytes(self.path / "moves.npz", buffer.getvalue())

    def record(self, summary: Summary) -> None:
        write_json(self.path / "summary.json", summary)
        self.summary = strict(summary)

    def finish(self, summary: Summary, seconds: float) -> None:
        summary["seconds"] = seconds
        self.record(summary)
        (self.path / "overview.png").unlink(missing_ok=True)  # any that is there shows an earlier answer


@contextmanager
def open_run(path: Path, summary: Summary) -> Iterator[RunDirectory]:
    """Claim `path` for the run that `summary` announces, and record how the run ends if it ends badly."""
    with hold(path):
        run = _claim(path, summary)
        try:
            yield run
        except BaseException as error:
            if not run.finished:
                with suppress(InputError):  # the disk may be the reason
                    run.record({**run.summary, "status": _status_after(error), "message": str(error)})
            raise


def _status_after(error: BaseException) -> str:
    if isinstance(error, Diverged):
        return "diverged"
    return "failed" if isinstance(error, Exception) else "interrupted"


def _claim(path: Path, summary: Summary) -> RunDirectory:
    run = RunDirectory(path, summary)
    if not (path / "summary.json").exists():
        for name in RESULTS:
            if (path / name).exists():
                raise DirectoryTaken(f"{path} holds a {name} that is not a single run's. Choose another directory.")
    else:
        old = read_summary(path)
        require_same_run(path, old, summary)
        if (path / "checkpoint.pt").exists():
            try:
                run.checkpoint = read_checkpoint(path)
            except InputError:
                log.warning("%s is damaged, so the run is computed again.", path / "checkpoint.pt")
        table = "policies.csv" if "fleet" in old or "forecast" in old else "value.csv"
        if old["status"] in FINISHED and "solution" in run.checkpoint and (path / table).exists():
            run.summary = old
            return run
        if run.checkpoint and (old["versions"] != summary["versions"] or "learner" in run.checkpoint):
            log.warning("Other versions began this run, so it starts again.")  # "learner" is release 1.0's key
            run.checkpoint = {}
    run.record(summary)
    return run
