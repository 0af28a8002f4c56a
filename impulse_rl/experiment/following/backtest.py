"""The rolling backtest of a run: which periods it covers, keeping its progress, and what it reports."""

import time
from dataclasses import dataclass, replace

import numpy as np
import torch

from impulse_rl.data.moves import held_out
from impulse_rl.data.span import is_before_launch
from impulse_rl.errors import InputError
from impulse_rl.experiment.following.preparation import Following
from impulse_rl.forecast.season import ratio
from impulse_rl.problem.batch import Batch
from impulse_rl.reports.summary import LEVELS, BacktestReport, ReplayReport
from impulse_rl.runs.directory import RunDirectory
from impulse_rl.simulation.backtest import POLICY_NAMES, compare
from impulse_rl.simulation.counts import COSTS, service
from impulse_rl.solvers.rolling.backtest import POLICIES, Progress, replay
from impulse_rl.solvers.rolling.extent import periods_needed
from impulse_rl.solvers.rolling.faults import faults
from impulse_rl.solvers.rolling.plan import ROWS
from impulse_rl.system.phases import phase

BLOCKS = 4  # of rows that are planned between two looks at the clock, so that each core has work
SAVED_EVERY = 3  # seconds


class NoBacktest(Exception):
    """With the reason."""


@dataclass(frozen=True)
class Rolled:
    first: int  # its first period
    progress: Progress
    report: BacktestReport  # of all series together
    by_row: dict[int, dict[str, ReplayReport]]  # of those that took part


def roll(following: Following, store: RunDirectory) -> Rolled:
    """It goes on from where the checkpoint has got to."""
    settings, history = following.settings, following.panel.demand
    demand, now = _replayed_demand(following), history.shape[1]
    first = now - len(demand)
    _check_past(following.batch, len(demand))
    batch, forecaster = following.batch, replace(following.forecaster, season=following.season_by(first))
    start = torch.tensor(settings.evaluation.start or 0.0, dtype=torch.float64).reshape(-1)[0]
    stock = start.clamp(batch.setting("lower_bound"), batch.setting("upper_bound"))
    saved = store.checkpoint.get("backtest")
    progress = Progress(**saved) if saved else Progress.at_start(batch, stock)
    fitted, saved_at = _fitted_once(history[:, :first]), time.monotonic()
    with phase("Backtesting", lambda: progress.done, len(demand), "periods"):
        while progress.done < len(demand):
            origins = range(first + progress.done, now)[: max(BLOCKS * ROWS // len(batch), 1)]
            forecasts = [forecaster.at(origin, periods_needed(batch)) for origin in origins]
            replay(batch, fitted, torch.from_numpy(demand), forecasts, progress)
            if time.monotonic() > saved_at + SAVED_EVERY:
                store.save(backtest=vars(progress))
                saved_at = time.monotonic()
    return _concluded(first, progress, settings.seed)


def _check_past(batch: Batch, periods: int) -> None:
    """A formula in t may hold for the future alone."""
    try:
        reasons = list(faults(batch, range(-periods, 0)).values()) if batch.is_timed else []
    except InputError as error:
        reasons = [str(error)]
    if reasons:
        raise NoBacktest(f"In it, t is negative. {reasons[0]}")


def _replayed_demand(following: Following) -> np.ndarray:
    """Of the last periods: shape (periods, series). It is NaN where a series takes no part."""
    settings, demand, given = following.settings, following.panel.demand.T, following.forecaster.given
    now = len(demand)
    first = max(now - held_out(now, settings.data), 0)
    takes_part = np.full(demand.shape, given is None)
    if given:
        takes_part[given.period[given.period < now], given.series[given.period < now]] = True
        if not takes_part[first:].any():
            raise NoBacktest("data.forecast needs forecasts of the later rows, and a column 'cutoff' with their dates.")
        first += int(takes_part[first:].any(1).argmax())
    takes_part &= np.count_nonzero(~np.isnan(demand[:first]), axis=0) >= settings.fewest_moves
    if np.isnan(demand := np.where(takes_part[first:], demand[first:], np.nan)).all():
        raise NoBacktest("The earlier rows are too few.")
    return demand


def _fitted_once(earlier: np.ndarray) -> torch.Tensor:
    """The mean and the variance of each series, from its launch on."""
    is_used = ~np.isnan(earlier) & ~is_before_launch(earlier)
    mean = ratio(earlier.sum(1, where=is_used), is_used.sum(1))
    variance = ratio(np.square(earlier - mean[:, None]).sum(1, where=is_used), is_used.sum(1))
    return torch.from_numpy(np.stack([mean, variance]))


def _concluded(first: int, progress: Progress, seed: int) -> Rolled:
    keys, counts = list(progress.by_series), torch.stack(list(progress.by_series.values()), -1)

    def reports(sums: torch.Tensor) -> dict[str, ReplayReport]:
        return {
            name: _report(name, dict(zip(keys, own, strict=True)))
            for name, own in zip(POLICIES, sums.tolist(), strict=True)
        }

    by_row = {row: reports(counts[:, row]) for row in progress.by_series["periods"][0].nonzero()[:, 0].tolist()}
    totals, costs = reports(counts.sum(1)), dict(zip(POLICIES, progress.costs, strict=True))
    report = compare(costs, totals, totals[POLICIES[0]]["interventions"] / len(by_row), seed)
    report["earlier_rows"] = first
    return Rolled(first, progress, report, by_row)


def _report(name: str, sums: dict[str, float]) -> ReplayReport:
    running, ordering = (sums[key] for key in COSTS)
    return ReplayReport(
        name=POLICY_NAMES.get(name, name),
        cost=running + ordering,
        interventions=round(sums["jumps"]),
        levels=[None] * len(LEVELS),
        service=service({key: total / sums["periods"] for key, total in sums.items()}),
        cost_parts={"holding": running - sums["shortage"], "shortage": sums["shortage"], "ordering": ordering},
    )
