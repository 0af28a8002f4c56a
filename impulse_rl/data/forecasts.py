"""`data.forecast=FILE`: the user's own forecasts, as Nixtla, Prophet, AutoGluon or a spreadsheet write them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.config.text import MAX_DATA_BYTES, digest, read_bytes
from impulse_rl.data.calendar import periods_of
from impulse_rl.data.cells import plain
from impulse_rl.data.dates import dated_rows, find_date_column, holds_dates
from impulse_rl.data.groups import columns_as_in_data, labels_of
from impulse_rl.data.layout import open_table
from impulse_rl.data.numbers import read_numbers
from impulse_rl.data.panel import Panel
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.rows import FLEET_ROWS
from impulse_rl.data.table import Table, matching
from impulse_rl.reports.text import listed

GROUP = re.compile(r"unique id|item id|group|id|series")
MADE = re.compile(r"cutoff|cut-?off date|origin|as of|made|made (on|at)|issued|created|forecast origin")
MEAN = re.compile(r"mean|yhat|(point )?forecast|prediction|predicted|expected")
SPREAD = re.compile(r"sd|std|std ?dev|sigma|spread|standard deviation")
NO_FORECAST = re.compile(r"y|actuals?|index|unnamed.*|")  # what was sold, or the number of the row
INTERVAL = re.compile(
    r"(?:(?P<model>.*)[- ])?(?P<end>lo|hi|lower|upper|low|high)(?:[- .]?(?P<level>\d\d(?:\.\d+)?)%?)?"
)
QUANTILE = re.compile(
    r"(?:q|quantile)? ?(?P<share>0?\.\d+)|(?P<marked>\d\d?(?:\.\d+)?) ?%"
    r"|(?:.*[- ])?(?:[qp]-? ?(?P<percent>\d\d?(?:\.\d+)?)|median)"
)
USUAL_LEVEL = 80  # of an interval that does not say, as Prophet's
FURTHEST = 400  # periods ahead that are read


@dataclass(frozen=True)
class GivenForecasts:
    """A row each, from the earliest made to the latest. Periods are counted from the panel's first."""

    series: np.ndarray
    period: np.ndarray
    made: np.ndarray  # the first period at whose start it was known
    mean: np.ndarray
    spread: np.ndarray  # the standard deviation, or NaN
    digest: str

    def of(self, is_kept: np.ndarray) -> "GivenForecasts":
        """For a panel that has only some of the series."""
        rows = {key: part[is_kept[self.series]] for key, part in vars(self).items() if key != "digest"}
        return replace(self, **rows | {"series": (is_kept.cumsum() - 1)[rows["series"]]})


def read_forecasts(
    data: DataSettings, panel: Panel, names: Sequence[str], keys: Sequence[str], remarks: Remarks
) -> GivenForecasts:
    """`names` are those of the panel's series, and `keys` the data's columns of groups."""
    content = read_bytes("data.forecast", data.forecast, MAX_DATA_BYTES)
    table = open_table(content, data.for_other_file(data.forecast))
    made = _called(table, MADE)[:1]
    groups = _group_columns(table, keys, made)
    date = next(iter(matching(table.header, "ds")), find_date_column(table, [*made, *groups]))
    if date is None:
        table.refuse(None, f"data.forecast needs a column of dates, and none of {table.listing()} is one.")
    mean, spread, levels = _amount_columns(table, [date, *made, *groups], remarks)
    amounts = [*mean, *spread, *levels]
    text = table.read(list(dict.fromkeys([date, *made, *groups, *amounts])), Counter(), FLEET_ROWS)
    times = [
        dated_rows(text[k].rename(table.name(k)), text[amounts], table, data.date_order, Remarks())
        for k in (date, *made)
    ]
    text = text.loc[times[0].index.intersection(times[-1].index)]
    numbers = pd.DataFrame(read_numbers(text[amounts], table, data.decimal, []), text.index, amounts)
    rows = _periods(table, panel, *(when[text.index].to_numpy() for when in times)).set_axis(text.index)
    rows["series"] = _series(table, *labels_of(text, groups), names, data, remarks)
    rows["mean"], rows["spread"] = _moments(table, numbers, mean, spread, levels)
    rows = rows[(rows["series"] >= 0) & (rows["period"] >= rows["made"]) & rows["mean"].notna()]
    if rows.empty:
        table.refuse(
            None, f"no forecast is for a series of {data.path} after its last row. Check the names and the dates."
        )
    for line in rows.index[rows.duplicated(["series", "period", "made"])][:1]:
        table.refuse(
            line,
            "this series already has a forecast for this period. Give one for each period of the data, or say in a "
            "column 'cutoff' when each was made.",
        )
    if rows["spread"].isna().any():
        remarks.notes.append("where a forecast has only a mean, its spread is taken from the series' own past")
    rows = rows.sort_values("made", kind="stable")
    rows["made"] = rows["made"].clip(upper=len(panel.times))
    return GivenForecasts(**{key: column.to_numpy() for key, column in rows.items()}, digest=digest(content))


def _called(table: Table, pattern: re.Pattern[str]) -> list[int]:
    return [k for k, name in enumerate(table.header) if pattern.fullmatch(plain(name))]


def _group_columns(table: Table, keys: Sequence[str], made: list[int]) -> list[int]:
    if found := columns_as_in_data(table, keys):
        return found
    free = (k for k in range(len(table.header)) if k not in made and any(row[k].strip() for row in table.sample))
    return [*_called(table, GROUP), *(k for k in free if not (table.holds_numbers(k) or holds_dates(table, k)))][:1]


def _amount_columns(table: Table, taken: list[int], remarks: Remarks) -> tuple[list[int], list[int], dict[int, float]]:
    """That of the mean and that of the spread, if there are such, and the level of each quantile."""
    names = {k: plain(name) for k, name in enumerate(table.header) if k not in taken and table.holds_numbers(k)}
    spread, levels = [k for k in names if SPREAD.fullmatch(names[k])][:1], {}
    others = [
        k
        for k in names
        if k not in spread and not any(p.fullmatch(names[k]) for p in (INTERVAL, QUANTILE, NO_FORECAST))
    ]
    mean = [k for k in others if MEAN.fullmatch(names[k])][:1] or others
    if len(mean) > 1:
        table.refuse(
            table.header_line,
            f"{listed([table.name(k) for k in mean])} could each be the forecast. Keep one, or call it 'mean'.",
        )
    models = {names[k] for k in mean} | {None}
    for k, name in names.items():
        if (match := INTERVAL.fullmatch(name)) and (match["model"] in models or (match["level"] and len(others) < 2)):
            levels[k] = 0.5 + (-1 if match["end"].startswith("lo") else 1) * float(match["level"] or USUAL_LEVEL) / 200
            if not match["level"] and match["end"].startswith("lo"):
                remarks.notes.append(f"{table.name(k)!r} is taken for the lower end of an {USUAL_LEVEL}% interval")
        elif match := QUANTILE.fullmatch(name):
            levels[k] = float(match["share"] or 0) or float(match["percent"] or match["marked"] or 50) / 100
    if not (mean or levels):
        table.refuse(None, f"data.forecast needs a column of forecasts. Of {table.listing()}, call that one 'mean'.")
    return mean, spread, {k: level for k, level in levels.items() if 0 < level < 1}


def _moments(
    table: Table, numbers: pd.DataFrame, mean: list[int], spread: list[int], levels: dict[int, float]
) -> tuple[pd.Series, pd.Series]:
    """What the columns do not give is that of the normal law that fits the quantiles best."""
    quantiles, z = numbers[list(levels)], np.array([NormalDist().inv_cdf(level) for level in levels.values()])
    middle, slope = numbers[mean[0]] if mean else None, pd.Series(np.nan, numbers.index)
    if len(set(z)) > 1:
        slope = quantiles @ (z - z.mean()) / np.square(z - z.mean()).sum()
    elif middle is not None and z.any():
        slope = (quantiles.mean(axis=1) - middle) / z[0]
    elif z.any():
        table.refuse(table.header_line, "one quantile alone gives no forecast. Add a column 'mean'.")
    if middle is None:
        middle = quantiles.mean(axis=1) - (slope * z.mean() if z.any() else 0)
    slope = numbers[spread[0]].fillna(slope) if spread else slope
    for line in slope.index[slope < -1e-9 * middle.abs().clip(lower=1)][:1]:
        table.refuse(line, "the spread is negative here, or the quantiles fall. Correct them.")
    return middle.clip(lower=0), slope.clip(lower=0)


def _periods(table: Table, panel: Panel, when: np.ndarray, made: np.ndarray | None = None) -> pd.DataFrame:
    """For each row, the `period` that it is for, or -1, and when it was `made`: the first period after its cutoff."""
    now = len(panel.times)
    if not panel.is_dated:
        if made is not None:
            table.refuse(None, "a cutoff needs dates in the data too. Give those, or keep only the latest forecasts.")
        return pd.DataFrame({"period": now + np.unique(when, return_inverse=True)[1], "made": now})
    if any(part.dtype.kind != "M" for part in (when, when if made is None else made)):
        table.refuse(None, "the data has dates, and these forecasts have numbers. Give them dates.")
    times, starts = panel.extended(FURTHEST), periods_of(when, panel.calendar)
    places = times.searchsorted(starts).clip(max=len(times) - 1)
    known = now if made is None else times.searchsorted(periods_of(made, panel.calendar), "right")
    return pd.DataFrame({"period": np.where(times[places] == starts, places, -1), "made": known})


def _series(
    table: Table, codes: np.ndarray, labels: list[str], names: Sequence[str], data: DataSettings, remarks: Remarks
) -> np.ndarray:
    """For each row, its place among the `names`, or -1. The parts of a name may be joined by any mark."""
    if len(labels) == len(names) == 1 and not (labels[0] and names[0] and data.group):
        return codes
    if not any(labels) or not any(names):
        table.refuse(
            None,
            f"the data has {len(names):,} series, and the forecasts {len(labels):,}. Name them alike in both.",
        )

    def loose(name: str) -> str:
        return " ".join(re.findall(r"[^\W_]+", plain(name)))

    known = {spelling(name): k for spelling in (loose, str) for k, name in enumerate(names)}
    places = np.array([known.get(label, known.get(loose(label), -1)) for label in labels])
    if data.groups and (strays := [label for label, place in zip(labels, places, strict=True) if place < 0]):
        remarks.warnings.append(
            f"data.forecast has rows for {listed(strays, 3)}, which the data lacks. Check the spelling."
        )
    return places[codes]
