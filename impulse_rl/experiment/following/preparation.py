"""From settings to the series that can be planned, with their parameters and their forecaster."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch

from impulse_rl.config.schema import DataSettings, Settings
from impulse_rl.data.forecasts import GivenForecasts, read_forecasts
from impulse_rl.data.moves import check_moves, series_name
from impulse_rl.data.panel import Panel
from impulse_rl.data.params import GroupParams, read_group_params
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.report import demand_warnings, panel_report
from impulse_rl.data.series import Reading, read_file
from impulse_rl.data.together import added
from impulse_rl.errors import InputError
from impulse_rl.experiment.preparation import announce, own_settings
from impulse_rl.forecast.forecaster import Forecaster
from impulse_rl.forecast.law import Forecast
from impulse_rl.forecast.patterns import season_of
from impulse_rl.problem.batch import Batch
from impulse_rl.problem.build import feasible_set
from impulse_rl.reports.summary import DataReport, Summary, own_keys
from impulse_rl.runs.fleet import Record
from impulse_rl.solvers.rolling.extent import periods_needed
from impulse_rl.solvers.rolling.faults import faults

DAYS_AHEAD, PERIODS_AHEAD = 35, 13  # for which the policy answers
STALE = 12  # unknown periods at the end of a series that are worth a warning


Brief = dict[str, Any]  # the part of a summary that is one series' own


@dataclass(frozen=True)
class Following:
    settings: Settings
    summary: Summary  # as it stands before there is an answer
    report: DataReport
    briefs: dict[str, Brief]  # of all the series. Those that are planned are the rows of what follows
    panel: Panel
    forecaster: Forecaster
    batch: Batch  # at t = 0
    ahead: int  # the periods for which the policy answers

    def season_by(self, origin: int) -> int:
        """As the rows before the `origin` tell it."""
        return _season(self.settings, self.panel.demand[:, :origin], self.report)


def prepare_following(settings: Settings, data_digest: str | None = None) -> Following:
    """A fault that every series has is one of the model or the file, and is refused."""
    data, remarks = settings.data, Remarks()
    contents = read_file(data, data_digest)
    readings = {"": added(contents, data)} if data.groups == "sum" and len(contents.groups) > 1 else contents.groups
    names, panel = list(readings), Panel.of(readings)
    if np.isnan(panel.demand).all():
        raise InputError(f"{data.path}: column {contents.column!r} has no known demand. Check data.column.")
    params, given = read_group_params(data, settings.model, contents.origin), None
    if data.forecast != "auto":
        given = read_forecasts(data, panel, names, contents.origin.get("group_columns", []), remarks)
    if params and data.groups:
        remarks.warnings += params.unmatched(names)
    report = panel_report(replace(contents, remarks=contents.remarks + remarks), readings, panel, data)
    if params:
        report["params_digest"] = params.digest
    if given:
        report["forecast_digest"] = given.digest

    summary, briefs = announce(settings, report, contents.digest), _briefs(settings, readings, panel, params, given)
    ahead = DAYS_AHEAD if report["period"] in ("day", "business day", "row") else PERIODS_AHEAD
    while kept := [name for name in names if not briefs[name]["message"]]:
        is_kept, batch = np.isin(names, kept), _batch(settings, params, kept)
        own = panel if is_kept.all() else replace(panel, demand=panel.demand[is_kept])
        season, periods = _season(settings, own.demand, report), ahead + periods_needed(batch)
        forecaster = Forecaster(own.demand, batch.leads.numpy() + 1, season, given and given.of(is_kept))
        batch = replace(batch, forecast=forecaster.at(len(panel.times), periods))
        if not (unsound := faults(batch, range(periods))):
            return Following(settings, summary, report, briefs, own, forecaster, batch, ahead)
        briefs |= {kept[row]: _skipped(reason) for row, reason in unsound.items()}
    raise InputError("No group can be solved. " * (data.groups == "each") + briefs[names[0]]["message"])


def _skipped(reason: str) -> Brief:
    return Record.without_policy("", "skipped", reason).summary


def _season(settings: Settings, demand: np.ndarray, report: DataReport) -> int:
    return season_of(demand, report["period"]) if settings.data.season == "auto" else settings.data.season


def _briefs(
    settings: Settings,
    readings: dict[str, Reading],
    panel: Panel,
    params: GroupParams | None,
    given: GivenForecasts | None,
) -> dict[str, Brief]:
    """With the reason of each series that cannot be planned, and the warnings of the others."""
    data, briefs = settings.data, {}
    has_given = np.zeros(len(readings), bool)
    if given:
        has_given[given.series[given.period == len(panel.times)]] = True
    check_keys = cache(lambda keys: feasible_set(own_settings(settings, dict(keys)).model))
    for (name, reading), demand, is_given in zip(readings.items(), panel.demand, has_given, strict=True):
        known = np.flatnonzero(~np.isnan(demand))
        try:
            _check_series(name, reading, demand[known], data, 1 if is_given else settings.fewest_moves)
            check_keys(tuple(own_keys(params.row(name) if params else {}, settings.model.params).items()))
        except InputError as error:
            briefs[name] = _skipped(str(error))
            continue
        warnings = [*reading.remarks.warnings * (data.groups == "each"), *demand_warnings(reading, data)]
        warnings += params.lacking([name]) if params else []
        if given and not is_given:
            warnings.append("data.forecast has nothing for the next period, so the forecast is our own.")
        own: Brief = {"rows": len(known), "mean_move": -float(demand[known].mean())}
        if (gap := len(demand) - 1 - known[-1]) >= STALE and not is_given:
            own["ended"] = (
                f"It may have ended: its last {gap:,} periods are unknown, so the forecast is from older rows."
            )
            warnings.append(own["ended"])
        own |= {"params": dict(params.row(name))} if params else {}
        briefs[name] = {
            "status": "converged",
            "message": None,
            "warnings": warnings,
            "transitions": len(known),
            "data": own,
        }
    return briefs


def _check_series(group: str, reading: Reading, known: np.ndarray, data: DataSettings, fewest: int) -> None:
    called = series_name(group, reading, data)
    if reading.fault:
        raise InputError(reading.fault)
    if len(known) < fewest:
        raise InputError(
            f"{called} has too few rows: {len(known)} usable, and {fewest} are needed. "
            "Give a longer record, or your own data.forecast."
        )
    check_moves(-known, called, data)


def _batch(settings: Settings, params: GroupParams | None, names: list[str]) -> Batch:
    """It has yet to get its forecast."""
    table = params.table([params.row(name) for name in names]) if params else {}
    own = {name: torch.from_numpy(np.array(values, float)) for name, values in table.items()}
    nothing = torch.zeros(len(names), dtype=torch.float64)
    model = settings.model.model_copy(update={"period": settings.data.dt})
    return Batch.of(model, own, Forecast(nothing[None], nothing[None], nothing))
