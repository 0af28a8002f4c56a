"""The run from end to end: data → forecast → backtest → levels → run directory → picture."""

import logging
import math
from collections.abc import Iterator

from impulse_rl.config.schema import Settings
from impulse_rl.experiment.following.backtest import NoBacktest, Rolled, roll
from impulse_rl.experiment.following.preparation import Brief, Following, prepare_following
from impulse_rl.experiment.following.tables import shown_times, write_backtest, write_plan
from impulse_rl.experiment.preparation import has_paper_model
from impulse_rl.experiment.warnings import LITTLE, LITTLE_MET, PAPER_COSTS
from impulse_rl.experiment.work import Work
from impulse_rl.problem.batch import Batch
from impulse_rl.problem.bounds import DOWN
from impulse_rl.reports.summary import BacktestReport, ForecastReport, Summary
from impulse_rl.runs.directory import RunDirectory
from impulse_rl.runs.fleet import Record, conclude_fleet
from impulse_rl.runs.plans import Plans, with_brief
from impulse_rl.solvers.rolling.backtest import POLICIES
from impulse_rl.solvers.rolling.decision import all_levels
from impulse_rl.solvers.rolling.policy import described
from impulse_rl.system.phases import phase

log = logging.getLogger("impulse_rl")


def run_on_forecast(settings: Settings, data_digest: str | None) -> Work:
    with phase("Reading the data"):
        following = prepare_following(settings, data_digest)

    def answer(store: RunDirectory) -> Summary:
        if saved := store.checkpoint.get("backtest"):
            log.info("Resuming after %d periods of the backtest.", saved["done"])
        with phase("Planning"):
            return _steps(following, store)

    return Work(following.summary, answer)


def _steps(following: Following, store: RunDirectory) -> Summary:
    settings, batch, panel = following.settings, following.batch, following.panel
    summary, times = following.summary.copy(), shown_times(panel.extended(following.ahead))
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
        write_backtest(store.path, rolled, times, len(batch) == 1)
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
    write_plan(store.path, following, times)
    store.save(solution=Plans.state_of(batch, records))
    return summary


def _warnings(batch: Batch, backtest: BacktestReport | None) -> Iterator[str]:
    """Of the run as a whole."""
    is_lost = batch.setting("lower_bound").isfinite()
    met = backtest["policies"][POLICIES[0]]["service"]["demand_met"] if backtest else 1
    if (is_lost & (batch.setting("lower_cost") == 0)).any():
        yield "Demand past model.lower_bound is lost for free. Set model.lower_cost to charge for each unit."
    elif is_lost.all() and met < LITTLE:
        yield LITTLE_MET.format(met)
    if DOWN in batch.template.feasible.sides:
        yield "A plan on a forecast only raises the stock. Set model.directions=up to say so."


def _records(following: Following, rolled: Rolled | None) -> list[Record]:
    batch, briefs = following.batch, dict(following.briefs)
    levels = batch.periods.new_full((2, len(batch)), math.nan)
    if len(rows := (~batch.pipelines).nonzero()[:, 0]):  # with a pipeline, no two levels tell the policy
        levels[:, rows] = all_levels(batch[rows])
    names = [name for name, brief in briefs.items() if not brief["message"]]
    columns = (part.tolist() for part in (batch.forecast.mean[0], batch.forecast.unit, batch.pipelines))
    for row, (policy, mean, unit, pipeline) in enumerate(zip(described(batch, *levels), *columns, strict=True)):
        own: Brief = {"policy": policy, "forecast": {"demand": mean}, "chosen": {"unit": unit, "pipeline": pipeline}}
        if rolled and row in rolled.by_row:
            own["backtest"] = rolled.report | {"policies": rolled.by_row[row], "verdict": ""}
        briefs[names[row]] = briefs[names[row]] | own
    return [Record(name, brief) for name, brief in briefs.items()]
