"""What a run on a data file adds: the checks of its assumptions, and the backtest with its table."""

from pathlib import Path
from typing import Any

import numpy as np

from impulse_rl.evaluation.assumptions import data_warnings
from impulse_rl.evaluation.backtest import backtest
from impulse_rl.runs.files import write_columns
from impulse_rl.runs.summary import Summary
from impulse_rl.simulation.empirical import Empirical
from impulse_rl.solution.line_policy import LinePolicy
from impulse_rl.solution.solution import Parts
from impulse_rl.solvers.task import Task

MOST_ROWS = 20_000  # in backtest.csv; a longer backtest is thinned


def report_on_data(directory: Path, task: Task, parts: Parts, results: Summary) -> Summary:
    history, simulator = task.history, task.simulator
    assert history is not None and isinstance(simulator, Empirical) and isinstance(parts.policy, LinePolicy)
    results = results | {"warnings": results["warnings"] + data_warnings(history, simulator.profile, results["policy"])}
    if history.split == len(history.moves):
        return results
    summary, replays = backtest(task, parts.policy)
    rows = np.unique(np.linspace(0, summary["rows"] - 1, min(summary["rows"], MOST_ROWS)).round().astype(int))
    columns: dict[str, Any] = {"row": rows.tolist()}
    if history.dates is not None:
        columns["date"] = np.datetime_as_string(history.dates[history.split + rows], "auto").tolist()
    for name, replay in replays.items():
        series = {"state": replay.states, "jump": replay.jumps, "cost": replay.costs.cumsum(0)}
        columns |= {f"{name}_{what}": values[rows].tolist() for what, values in series.items()}
    write_columns(directory / "backtest.csv", columns)
    return results | {"backtest": summary}
