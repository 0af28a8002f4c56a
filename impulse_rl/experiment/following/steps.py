"""The run from end to end: data → forecast → backtest → levels → run directory → picture."""

import logging
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from impulse_rl.config.schema import Settings
from impulse_rl.experiment.following.backtest import NoBacktest, Rolled, roll
from impulse_rl.experiment.following.preparation import Following, prepare_following
from impulse_rl.experiment.preparation import has_paper_model
from impulse_rl.experiment.steps import draw
from impulse_rl.experiment.warnings import LITTLE, LITTLE_MET, PAPER_COSTS
from impulse_rl.problem.batch import Batch
from impulse_rl.problem.bounds import DOWN
from impulse_rl.reports.summary import BacktestReport, ForecastReport, Summary
from impulse_rl.reports.text import reading_lines
from impulse_rl.runs.directory import RunDirectory, open_run
from impulse_rl.runs.fleet import Fleet, Record, conclude_fleet
from impulse_rl.runs.plans import Plans, with_brief
from impulse_rl.runs.solution import Solution
from impulse_rl.solvers.rolling.backtest import POLICIES
from impulse_rl.solvers.rolling.decision import levels
from impulse_rl.solvers.rolling.plan import for_each_part, periods_needed
from impulse_rl.solvers.rolling.policy import described
from impulse_rl.system.files import write_columns
from impulse_rl.system.machine import threads
from impulse_rl.system.phases import phase

log = logging.getLogger("impulse_rl")

BAND = {"low": 0.1, "high": 0.9}  # the quantiles in plan.csv


def run_following(settings: Settings, directory: Path, data_digest: str | None, kept: bool) -> Solution | Fleet:
    """Solve into `directory`, resuming the backtest that is there, or returning the run if it is finished."""
    started = time.perf_counter()
    with threads(settings.threads):
        with phase("Reading the data"):
            following = prepare_following(settings, data_digest)
        with open_run(directory, following.summary) as store:
            log.info("\n".join(reading_lines(following.report)))
            if store.finished:
                log.info("This run is already finished.")
            else:
                if saved := store.checkpoint.get("backtest"):
                    log.info("Resuming after %d periods of the backtest.", saved["done"])
                with phase("Planning"):
                    summary = _answer(following, store)
                store.finish(summary, time.perf_counter() - started)
            if kept:
                draw(directory)
            return Plans(store.checkpoint["solution"], store.summary).solved()


def _answer(following: Following, store: RunDirectory) -> Summary:
    """It writes every file but the summary, which it returns."""
    settings, batch, panel = following.settings, following.batch, following.panel
    summary, times = following.summary.copy(), _shown(panel.extended(following.ahead))
    rolled, warnings = None, [PAPER_COSTS] * has_paper_model(settings)
    try:
        rolled = roll(following, store) if settings.data.holdout else None
    except NoBacktest as reason:
        warnings.append(f"There is no backtest. {reason}")
    summary["forecast"] = ForecastReport(
        season=following.forecaster.season,
        periods=following.ahead,
        first=times[len(panel.times)] if panel.is_dated else "the next period",
        demand=float(batch.forecast.mean[0].sum()),
    )
    if rolled:
        summary["backtest"] = rolled.report
        _write_backtest(store.path, rolled, times, len(batch) == 1)
    records = _records(following, rolled)
    summary = conclude_fleet(store.path, records, summary)
    warnings += _warnings(batch, summary.get("backtest"))
    if settings.data.groups != "each":
        (brief,) = (record.summary for record in records)
        summary = with_brief({key: value for key, value in summary.items() if key != "fleet"}, brief)
        summary["warnings"] = [*following.report["warnings"], *brief["warnings"]]
        if rolled:
            summary["backtest"] = rolled.report
    summary["warnings"] += warnings
    _write_plan(store.path, following, times)
    store.save(solution=Plans.state_of(batch, records))
    return summary


def _warnings(batch: Batch, backtest: BacktestReport | None) -> list[str]:
    """Of a run on a forecast as a whole."""
    is_lost, is_free = batch.setting("lower_bound").isfinite(), batch.setting("lower_cost") == 0
    met = next(iter(backtest["policies"].values()))["service"]["demand_met"] if backtest else 1
    warnings = {
        "Demand past model.lower_bound is lost for free. Set model.lower_cost to charge for each unit.": (
            is_lost & is_free
        ).any(),
        LITTLE_MET.format(met): met < LITTLE and is_lost.all(),
        "A plan on a forecast only raises the stock. Set model.directions=up to say so.": DOWN
        in batch.template.feasible.sides,
    }
    return [warning for warning, holds in warnings.items() if holds]


def _records(following: Following, rolled: Rolled | None) -> list[Record]:
    batch, demand = following.batch, following.panel.demand
    found = batch.periods.new_full((2, len(batch)), math.nan)
    if len(rows := (~batch.pipelines).nonzero()[:, 0]):  # with a pipeline, no two levels tell the policy
        found[:, rows] = _levels(batch[rows])
    counts, sums = np.count_nonzero(~np.isnan(demand), axis=1).tolist(), demand.sum(1, where=~np.isnan(demand)).tolist()
    own = {name: values.tolist() for name, values in batch.own.items()}
    columns = (
        described(batch, *found),
        batch.forecast.mean[0].tolist(),
        batch.forecast.unit.tolist(),
        batch.pipelines.tolist(),
    )
    briefs: dict[str, dict[str, Any]] = {}
    for row, (name, policy, mean, unit, pipeline) in enumerate(zip(following.warnings, *columns, strict=True)):
        params = {key: values[row] for key, values in own.items() if not math.isnan(values[row])}
        briefs[name] = {
            "status": "converged",
            "message": None,
            "warnings": following.warnings[name],
            "policy": policy,
            "transitions": counts[row],
            "data": {"rows": counts[row], "mean_move": -sums[row] / counts[row]} | ({"params": params} if own else {}),
            "forecast": {"demand": mean},
            "chosen": {"unit": unit, "pipeline": pipeline},
        }
        if rolled and row in rolled.by_row:
            briefs[name]["backtest"] = {"rows": rolled.report["rows"], "policies": rolled.by_row[row]}
    return [
        Record(name, briefs[name])
        if name in briefs
        else Record.without_policy(name, "skipped", following.reasons[name])
        for name in following.names
    ]


def _levels(batch: Batch) -> Tensor:
    return for_each_part(batch, lambda part, plan, rows: torch.stack(levels(part, plan)))


def _shown(times: np.ndarray) -> list[Any]:
    return (np.datetime_as_string(times, "auto") if times.dtype.kind == "M" else times).tolist()


def _write_backtest(directory: Path, rolled: Rolled, times: list[Any], is_alone: bool) -> None:
    rows, series = rolled.report["rows"], rolled.progress.by_period
    columns: dict[str, Any] = {"row": range(rows)}
    if isinstance(times[0], str):
        columns["date"] = times[rolled.first :][:rows]
    for k, name in enumerate(POLICIES):
        columns |= {f"{name}_{key}": series[key][k].tolist() for key in ("state", "jump") if is_alone}
        columns[f"{name}_cost"] = rolled.progress.costs[k].cumsum(0).tolist()
    write_columns(directory / "backtest.csv", columns)


def _write_plan(directory: Path, following: Following, times: list[Any]) -> None:
    """The past and the coming periods, of the one series or of their total."""
    batch, ahead, demand = following.batch, following.ahead, following.panel.demand
    forecast, now = batch.forecast, demand.shape[1]
    coming = {"forecast": forecast.mean[:ahead].sum(1)}
    if len(batch) == 1:
        coming |= {name: forecast.quantile(level)[:ahead, 0] for name, level in BAND.items()}
        days = batch[torch.zeros(ahead, dtype=torch.long)].later(torch.arange(ahead), periods_needed(batch))
        coming["lower_trigger"], coming["lower_target"] = _levels(days)
    past = np.where(np.isnan(demand).all(0), np.nan, demand.sum(0, where=~np.isnan(demand)))
    columns: dict[str, Any] = {"t": (np.arange(-now, ahead) * following.settings.data.dt).tolist()}
    if following.panel.is_dated:
        columns["date"] = times
    numbers = {"demand": past.tolist() + [math.nan] * ahead} | {
        key: [math.nan] * now + part.tolist() for key, part in coming.items()
    }
    columns |= {key: [None if math.isnan(number) else number for number in part] for key, part in numbers.items()}
    write_columns(directory / "plan.csv", columns)
