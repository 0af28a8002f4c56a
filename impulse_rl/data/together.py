"""Several groups as one series: added up for `data.groups=sum`, or side by side for `data.groups=joint`."""

import pandas as pd

from impulse_rl.config.schema import MOST_COORDINATES, DataSettings
from impulse_rl.data import calendar
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.series import Contents, Reading
from impulse_rl.data.span import idle_ends
from impulse_rl.errors import InputError
from impulse_rl.reports.text import listed


def added(contents: Contents, data: DataSettings) -> Reading:
    """Where a group has no row, it had no flow, or kept its level. Where its amount is unknown, so is the total."""
    frame, readings = _aligned(contents, data), list(contents.groups.values())
    remarks = sum(
        (Remarks(each.remarks.dropped, each.remarks.notes, cancelled=each.remarks.cancelled) for each in readings),
        Remarks(),
    )
    remarks.notes.append(f"{len(readings):,} groups added up")
    total = (_where_all_known(frame, remarks) if data.adds else frame.ffill().dropna()).sum(axis=1)
    when, values, name = total.index.to_numpy(), calendar.as_written(total.to_numpy()), readings[0].calendar
    series = pd.Series(values, total.index) if data.adds else calendar.levels_by_period(when, values, name, remarks)
    return Reading(contents.column, [series], name, remarks)


def side_by_side(contents: Contents, data: DataSettings) -> Reading:
    """Its one series is a table with a column for each group. A period in which any of them is unknown is left out."""
    names, readings = list(contents.groups), list(contents.groups.values())
    if not 1 < len(names) <= MOST_COORDINATES:
        raise InputError(
            f"data.groups=joint takes 2 to {MOST_COORDINATES} groups, and {data.path} has {len(names):,}. Name their "
            "column in data.group_column, or their columns in data.column."
        )
    frame, remarks = _aligned(contents, data), sum((reading.remarks for reading in readings), Remarks())
    if not data.adds:
        frame = frame.ffill().where(frame.bfill().notna())
    frame = _where_all_known(frame, remarks)
    if short := [name for name in names if data.adds and any(idle_ends(frame[name].to_numpy()))]:
        remarks.warnings.append(
            f"The moves of {listed(short, 3)} span only part of the record, and the rest counts as no move. If "
            "they did not exist then, keep only the dates that all groups have."
        )
    fault = next((reading.fault for reading in readings if reading.fault), None)
    return Reading(contents.column, [frame], readings[0].calendar, remarks, fault)


def only_series(readings: dict[str, Reading], setting: str) -> dict[str, pd.Series]:
    """Of each group that has one. The `setting` is what needs them side by side."""
    if any(len(reading.series) > 1 for reading in readings.values()):
        raise InputError(f"{setting} cannot go with data.path_column. Leave it out, or name it in data.group_column.")
    return {name: reading.series[0] for name, reading in readings.items() if reading.series}


def are_times(indexes: list[pd.Index]) -> bool:
    """Whether series can be matched by these, which they cannot by their lines in the file."""
    return indexes[0].dtype.kind == "M" or bool(indexes[-1].isin(indexes[0]).any())


def _where_all_known(frame: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    if unknown := int(frame.isna().any(axis=1).sum()):
        remarks.notes.append(f"left out {unknown:,} of the periods, in which some group is unknown")
    return frame.dropna()


def _aligned(contents: Contents, data: DataSettings) -> pd.DataFrame:
    """A column for each group, with 0 where it has no row of amounts, and NaN where it has no level."""
    setting = f"data.groups={data.groups}"
    series = only_series(contents.groups, setting)
    if data.groups == "joint" and (empty := [name for name in contents.groups if name not in series]):
        raise InputError(f"{data.path}: group {empty[0]!r} has no numbers. Take it out of the file, or of data.column.")
    parts = list(series.values()) or [pd.Series([], dtype=float)]
    if any(part.index.has_duplicates for part in parts):
        raise InputError(f"{setting} needs one row a date for each group. Set data.calendar=days.")
    if not are_times([part.index for part in parts]):
        parts = [part.reset_index(drop=True) for part in parts]
    frame = pd.concat(parts, axis=1, keys=list(series) or None, sort=True)
    if not data.adds:
        return frame
    has_row = pd.concat([part.fillna(0) for part in parts], axis=1, keys=frame.columns, sort=True).notna()
    return frame.where(has_row, 0.0)
