"""The CSV files of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from impulse_rl.data.history import History
from impulse_rl.evaluation.backtest import Backtest
from impulse_rl.fit import Fit
from impulse_rl.runs.files import write_columns, write_csv
from impulse_rl.solution.controller import Controller
from impulse_rl.task import Task

MOST_ROWS = 20_000  # in backtest.csv and series.csv; a longer table is thinned
SHOWN_OFFSET = 2 / 3  # μ* is shown from the middle of the range, and from this share of the way to each end
PAPER_OFFSET = 2.0  # or from the paper's states, -2, 0 and 2


def write_values(directory: Path, task: Task, controller: Controller, references: Mapping[str, Tensor]) -> None:
    x = task.scales.range.states
    _write(directory / "value.csv", {"x": x, "value": controller.value(x), **references})


def write_details(directory: Path, task: Task, fit: Fit, controller: Controller, trace: Tensor, paper: bool) -> None:
    """`paper` says that the model is the paper's."""
    write_csv(directory / "history.csv", [{"iteration": n} | row for n, row in enumerate(fit.history or [{}])])
    _write(directory / "path.csv", {"time": trace[:, 0], "x": trace[:, 1:]})
    name, columns = controller.policy_table(task.scales.range)
    _write(directory / f"{name}.csv", columns)
    if targets := controller.policy.describe().get("targets"):
        write_csv(directory / "targets.csv", targets)
    if fit.law is not None:
        x = task.scales.range.states
        _write(directory / "intensity.csv", {"x": x, "intensity": controller.intensity(x)})
        _write(directory / "mu_star.csv", _jump_laws(task, fit, controller, paper))


def write_backtest(directory: Path, backtest: Backtest) -> None:
    rows, columns = _thinned(backtest.report["rows"], backtest.dates)
    for name, replay in backtest.replays.items():
        series = {"state": replay.states, "jump": replay.jumps, "cost": replay.costs.cumsum(0)}
        columns |= _columns({f"{name}_{what}": values[rows] for what, values in series.items()})
    write_columns(directory / "backtest.csv", columns)


def write_series(directory: Path, history: History) -> None:
    rows, columns = _thinned(len(history.moves), history.dates)
    series = {"move": history.moves[rows]} | ({} if history.levels is None else {"level": history.levels[rows]})
    columns |= {"held_out": (rows >= history.split).astype(int).tolist(), **_columns(series)}
    write_columns(directory / "series.csv", columns)


def _thinned(count: int, dates: np.ndarray | None) -> tuple[np.ndarray, dict[str, Any]]:
    """The rows to write, and the columns that say which they are."""
    rows = np.unique(np.linspace(0, count - 1, min(count, MOST_ROWS)).round().astype(int))
    columns = {"row": rows.tolist()}
    return rows, columns if dates is None else columns | {"date": np.datetime_as_string(dates[rows], "auto").tolist()}


def _jump_laws(task: Task, fit: Fit, controller: Controller, paper: bool) -> dict[str, Tensor]:
    reported = task.scales.range
    middle, offset = float(reported.middle[0]), SHOWN_OFFSET * float(reported.half_width[0])
    if paper and abs(middle) + PAPER_OFFSET <= reported.half_width[0]:
        middle, offset = 0.0, PAPER_OFFSET
    parts = []
    for first in (middle - offset, middle, middle + offset):
        state = torch.cat([reported.middle.new_tensor([first]), reported.middle[1:]])
        xi, density = controller.jump_density(state, fit, task)
        parts.append(torch.stack([torch.full_like(xi, first), xi, density]))
    return dict(zip(("x", "xi", "density"), torch.cat(parts, 1), strict=True))


def _write(path: Path, tensors: Mapping[str, Tensor]) -> None:
    write_columns(path, _columns(tensors))


def _columns(tensors: Mapping[str, Tensor]) -> dict[str, list[float]]:
    """A tensor `(n, k)` with several columns gives name0, name1, ..."""
    columns: dict[str, list[float]] = {}
    for name, tensor in tensors.items():
        parts = tensor.reshape(len(tensor), -1).T.tolist()
        columns |= {name: parts[0]} if len(parts) == 1 else {f"{name}{k}": part for k, part in enumerate(parts)}
    return columns
