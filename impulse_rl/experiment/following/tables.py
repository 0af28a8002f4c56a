"""backtest.csv and plan.csv of a run on a forecast."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from impulse_rl.experiment.following.backtest import Rolled
from impulse_rl.experiment.following.preparation import Following
from impulse_rl.solvers.rolling.backtest import POLICIES
from impulse_rl.solvers.rolling.decision import all_levels
from impulse_rl.solvers.rolling.extent import periods_needed
from impulse_rl.system.files import write_columns

BAND = {"low": 0.1, "high": 0.9}  # the quantiles in plan.csv


def shown_times(times: np.ndarray) -> list[Any]:
    return (np.datetime_as_string(times, "auto") if times.dtype.kind == "M" else times).tolist()


def write_backtest(directory: Path, rolled: Rolled, times: list[Any], is_alone: bool) -> None:
    rows, series = rolled.report["rows"], rolled.progress.by_period
    columns: dict[str, Any] = {"row": range(rows)}
    if isinstance(times[0], str):
        columns["date"] = times[rolled.first :][:rows]
    for k, name in enumerate(POLICIES):
        columns |= {f"{name}_{key}": series[key][k].tolist() for key in ("state", "jump") if is_alone}
        columns[f"{name}_cost"] = rolled.progress.costs[k].cumsum(0).tolist()
    write_columns(directory / "backtest.csv", columns)


def write_plan(directory: Path, following: Following, times: list[Any]) -> None:
    """The past and the coming periods, of the one series or of their total."""
    batch, ahead, demand = following.batch, following.ahead, following.panel.demand
    forecast, now = batch.forecast, demand.shape[1]
    coming = {"forecast": forecast.mean[:ahead].sum(1)}
    if len(batch) == 1:
        coming |= {name: forecast.quantile(level)[:ahead, 0] for name, level in BAND.items()}
        days = batch[torch.zeros(ahead, dtype=torch.long)].later(torch.arange(ahead), periods_needed(batch))
        coming["lower_trigger"], coming["lower_target"] = all_levels(days)
    past = np.where(np.isnan(demand).all(0), np.nan, demand.sum(0, where=~np.isnan(demand)))
    columns: dict[str, Any] = {"t": (np.arange(-now, ahead) * following.settings.data.dt).tolist()}
    if following.panel.is_dated:
        columns["date"] = times
    columns["demand"] = _cells(past, 0, ahead)
    write_columns(directory / "plan.csv", columns | {key: _cells(part.numpy(), now, 0) for key, part in coming.items()})


def _cells(numbers: np.ndarray, before: int, after: int) -> list[float | None]:
    """With so many blanks around them, and one for each NaN."""
    return [None] * before + np.where(np.isnan(numbers), np.array(None), numbers).tolist() + [None] * after
