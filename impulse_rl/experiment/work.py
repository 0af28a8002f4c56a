"""What all kinds of run share: claim the directory, compute what it lacks, and draw."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from impulse_rl.reports.summary import Summary
from impulse_rl.reports.text import reading_lines
from impulse_rl.runs.directory import RunDirectory, open_run
from impulse_rl.runs.finished import FinishedRun
from impulse_rl.system.machine import threads
from impulse_rl.system.phases import phase

log = logging.getLogger("impulse_rl")


class Work(NamedTuple):
    """A run that has passed its checks, and has written nothing yet."""

    summary: Summary  # as it stands before there is an answer
    answer: Callable[[RunDirectory], Summary]  # it writes every file but the summary, which it returns
    is_whole: Callable[[RunDirectory], bool] = lambda store: True  # whether a finished run still has all its parts


def carry_out(prepare: Callable[[], Work], directory: Path, thread_count: int, drawn: bool = True) -> FinishedRun:
    """Into `directory`, resuming the run that is there or returning it if it is finished."""
    started = time.perf_counter()
    with threads(thread_count):
        work = prepare()
        with open_run(directory, work.summary) as store:
            if report := work.summary["data"]:
                log.info("\n".join(reading_lines(report)))
            if store.finished and work.is_whole(store):
                log.info("This run is already finished.")
            else:
                store.finish(work.answer(store), time.perf_counter() - started)
            if drawn:
                draw(directory)
            return FinishedRun(directory, store.summary, store.checkpoint["solution"])


def draw(directory: Path) -> None:
    if (directory / "overview.png").exists():
        return
    try:
        with phase("Drawing"):
            from impulse_rl.figures.overview import draw_overview

            draw_overview(directory)
    except Exception as error:  # the policy is worth more than its picture
        log.warning("The results are saved, but could not be drawn: %s", str(error).partition("\n")[0] or repr(error))
