"""Several groups as one series: added up for `data.groups=sum`, or side by side for `data.groups=joint`."""

import pandas as pd

from impulse_rl.config.schema import MOST_COORDINATES, DataSettings
from impulse_rl.data import calendar
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.series import Contents, Reading
from impulse_rl.errors import InputError
from impulse_rl.report import listed

SPANNED = 0.8  # a group whose rows span less of the record than this may not have existed for the rest


def added(contents: Contents, data: DataSettings) -> Reading:
    """Where a group has no row, it had no flow, or kept its level."""
    frame, readings = _aligned(contents, data), list(contents.groups.values())
    total = (frame.fillna(0) if data.adds else frame.ffill().dropna()).sum(axis=1)
    remarks, periods = sum((Remarks(reading.remarks.dropped) for reading in readings), Remarks()), readings[0].calendar
    remarks.notes.append(f"{len(readings):,} groups added up")
    total = calendar.by_period(
        total.index.to_numpy(), calendar.as_written(total.to_numpy()), data.adds, periods, remarks
    )
    return Reading(contents.column, [total], periods, remarks)


def side_by_side(contents: Contents, data: DataSettings) -> Reading:
    """Its one series is a table with a column for each group. A period in which any of them is unknown is left out."""
    names, readings = list(contents.groups), list(contents.groups.values())
    if not 1 < len(names) <= MOST_COORDINATES:
        raise InputError(
            f"data.groups=joint takes 2 to {MOST_COORDINATES} groups, and {data.path} has {len(names):,}. Name their "
            "column in data.group_column, or their columns in data.column."
        )
    frame, remarks = _aligned(contents, data), sum((reading.remarks for reading in readings), Remarks())
    if data.adds:
        complete = [name for name in names if not contents.groups[name].remarks.dropped["no value"]]
        spans = (frame[complete].ffill().notna() & frame[complete].bfill().notna()).mean()
        if short := list(spans.index[spans < SPANNED]):
            remarks.warnings.append(
                f"The rows of {listed(short, 3)} span only part of the record, and the rest counts as no move. If "
                "they did not exist then, keep only the dates that all groups have."
            )
        frame = frame.fillna(dict.fromkeys(complete, 0))
    else:
        frame = frame.ffill().where(frame.bfill().notna())
    if unknown := int(frame.isna().any(axis=1).sum()):
        remarks.notes.append(f"left out {unknown:,} of the periods, in which some group is unknown")
    return Reading(contents.column, [frame.dropna()], readings[0].calendar, remarks)


def _aligned(contents: Contents, data: DataSettings) -> pd.DataFrame:
    """A column for each group, with NaN where it has no row."""
    setting, readings = f"data.groups={data.groups}", contents.groups.values()
    if any(len(reading.series) > 1 for reading in readings):
        raise InputError(f"{setting} cannot go with data.path_column. Leave one of them out.")
    series = {name: reading.series[0] for name, reading in contents.groups.items() if reading.series}
    if data.groups == "joint" and (empty := [name for name in contents.groups if name not in series]):
        raise InputError(f"{data.path}: group {empty[0]!r} has no numbers. Take it out of the file, or of data.column.")
    parts = list(series.values()) or [pd.Series([], dtype=float)]
    if any(part.index.has_duplicates for part in parts):
        raise InputError(f"{setting} needs one row a date for each group. Set data.calendar=days.")
    if not (isinstance(parts[0].index, pd.DatetimeIndex) or parts[-1].index.isin(parts[0].index).any()):
        parts = [part.reset_index(drop=True) for part in parts]  # they are indexed by line
    return pd.concat(parts, axis=1, keys=list(series) or None, sort=True)
