"""What the reader understood, for the user to check: the `data` of summary.json."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.calendar import period_name
from impulse_rl.data.panel import Panel
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.series import Contents, Reading, usable_parts
from impulse_rl.data.span import idle_ends
from impulse_rl.reports.summary import DataReport
from impulse_rl.reports.text import amount

MANY_BLANKS = 0.05  # of a demand's periods
OUTLIER = 5  # times the second largest size of a move
ONE_WAY = 0.05  # a smaller share of negative flows may be mere returns or corrections


def series_report(reading: Reading, moves: np.ndarray, data: DataSettings) -> DataReport:
    remarks = Remarks() + reading.remarks
    period = period_name(reading.series, reading.calendar, remarks)
    remarks.warnings += _warnings(moves.ravel(), data, remarks)
    if data.kind == "demand":
        remarks.warnings += _negative_demand(pd.concat(reading.series))
    report = _of_series(reading.column, reading.series, moves, data, period, remarks)
    if data.adds and moves.ndim == 1 and len(reading.series) == 1 and (idle := idle_ends(moves)[1]):
        report["ended"] = (
            f"It seems to have ended: nothing has {'been sold' if data.kind == 'demand' else 'moved'} in the last "
            f"{idle:,} {period}s. The policy takes it to go on at its mean rate, so check before you act on it."
        )
        report["warnings"].append(report["ended"])
    return report


def fleet_report(contents: Contents, data: DataSettings, period: str) -> DataReport:
    """Of all groups together. Each has its own notes and warnings besides."""
    readings, own = contents.groups.values(), Remarks()
    series = [part for reading in readings for whole in reading.series for part in usable_parts(whole, data, own)]
    moves = np.concatenate([part.to_numpy() if data.adds else np.diff(part) for part in series])
    remarks = sum((reading.remarks.counts() for reading in readings), contents.remarks + own.counts())
    report = _of_series(contents.column, series, -moves if data.kind == "demand" else moves, data, period, remarks)
    report.update(contents.origin)
    report["groups"] = len(readings)
    return report


def panel_report(contents: Contents, readings: dict[str, Reading], panel: Panel, data: DataSettings) -> DataReport:
    """Of the series that are forecast. In a fleet, each has its own warnings besides."""
    (name, first), is_fleet = next(iter(readings.items())), data.groups == "each"
    remarks = sum((each.remarks.counts() if is_fleet else each.remarks for each in readings.values()), contents.remarks)
    period, values = period_name(first.series, first.calendar, remarks), panel.demand[~np.isnan(panel.demand)]
    report = _report(contents.column, values, values, data, period, remarks, len(readings), pd.Index(panel.times))
    report["mean_move"] *= -1
    report.update(contents.origin)
    if is_fleet:
        report["groups"] = len(readings)
    elif name:
        report["group"] = name
    return report


def demand_warnings(reading: Reading, data: DataSettings) -> list[str]:
    """Of one series that is forecast."""
    (series,) = reading.series
    demand = series.to_numpy()
    known = demand[~np.isnan(demand)]
    negative = _negative_demand(series) if known.min() < 0 else ()
    return [*(_warnings(-known, data, reading.remarks) if len(known) > 1 else ()), *negative]


def _of_series(
    column: str, series: list[pd.Series], moves: np.ndarray, data: DataSettings, period: str, remarks: Remarks
) -> DataReport:
    values = np.concatenate([part.to_numpy() for part in series])
    ends = [part.index[k] for part in series for k in (0, -1)]
    return _report(column, values, moves, data, period, remarks, len(series), pd.Index(ends))


def _report(
    column: str,
    values: np.ndarray,
    moves: np.ndarray,
    data: DataSettings,
    period: str,
    remarks: Remarks,
    paths: int,
    times: pd.Index,
) -> DataReport:
    filled = [f"{count:,} absent {noun}s count as rows with no move" for noun, count in (+remarks.absent).items()]
    if sizes := remarks.cancelled:
        filled.append(
            f"{len(sizes):,} negative amount(s) cancel an earlier equal one, the largest {amount(max(sizes))}"
        )
    report = DataReport(
        column=column,
        rows=len(values),
        paths=paths,
        dropped=dict(+remarks.dropped),
        notes=list(dict.fromkeys([*filled, *remarks.notes])),
        warnings=list(dict.fromkeys(remarks.warnings)),
        kind=str(data.kind),
        period=period,
        mean=float(values.mean()),
        range=[float(values.min()), float(values.max())],
        mean_move=float(moves.mean()),
        zeros=float((moves == 0).mean()),
    )
    if isinstance(times, pd.DatetimeIndex):
        report["first_date"], report["last_date"] = str(times.min().date()), str(times.max().date())
    return report


def _warnings(moves: np.ndarray, data: DataSettings, remarks: Remarks) -> Iterator[str]:
    if data.kind == "flows" and (moves < 0).mean() < ONE_WAY and moves.mean() > 0:
        yield (
            f"{'Nearly every' if (moves < 0).any() else 'Every'} flow is positive, so it counts as coming in. If these "
            "are sales or withdrawals, set data.kind=demand. If another column holds the outflows or the direction, "
            "set data.outflow_column or data.sign_column. If they are balances, set data.kind=levels."
        )
    if data.kind == "demand" and remarks.dropped["no value"] > MANY_BLANKS * len(moves):
        yield f"{remarks.dropped['no value']:,} blanks were left out as unknown. If they mean no demand, write 0 there."
    second, largest = np.partition(np.abs(moves), -2)[-2:]
    if largest > OUTLIER * second > 0:
        yield (
            f"One move, {moves[np.abs(moves).argmax()]:,.6g}, is {largest / second:.0f} times as large as any other. "
            "If it is a balance, a total or a slip, take it out of the file."
        )


def _negative_demand(demand: pd.Series | pd.DataFrame) -> Iterator[str]:
    lowest = demand if demand.ndim == 1 else demand.min(axis=1)
    if count := int((lowest < 0).sum()):
        when = f" on {lowest.idxmin().date()}" if isinstance(lowest.index, pd.DatetimeIndex) else ""
        yield (
            f"Demand is negative in {count:,} period(s), down to {amount(lowest.min())}{when}, and that counts as "
            "stock coming back. If it corrects an earlier row, correct that row instead."
        )
