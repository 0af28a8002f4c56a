"""`data.group_params`: a table with a row for each group, whose columns set `model.params` and some model keys."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from impulse_rl.config.formula import names_in_formulas
from impulse_rl.config.schema import DataSettings, ModelSettings
from impulse_rl.config.text import MAX_DATA_BYTES, digest, read_bytes
from impulse_rl.data.cells import plain
from impulse_rl.data.groups import labels_of, name_columns
from impulse_rl.data.history import History
from impulse_rl.data.layout import open_table
from impulse_rl.data.numbers import read_numbers
from impulse_rl.data.rows import FLEET_ROWS
from impulse_rl.data.table import Table
from impulse_rl.errors import InputError
from impulse_rl.reports.summary import GROUP_KEYS, DataOrigin
from impulse_rl.reports.text import listed


@dataclass(frozen=True)
class GroupParams:
    rows: Mapping[str, Mapping[str, float]]  # without their blanks
    required: set[str]  # the names for which the model has no value of its own
    usual: Mapping[str, Any]  # the model's own
    digest: str

    def applied(self, history: History) -> History:
        """The history, with its group's parameters in its report. What a row leaves out stays as in the model."""
        report = history.report.copy()
        groups = report.get("names", [report.get("group", "")])
        rows = [self.row(group) for group in groups]
        report["warnings"] = [*report["warnings"], *self.lacking(groups)]
        if "names" in report:
            report["warnings"] = [*report["warnings"], *self.unmatched(groups)]
        report["params"] = self._by_coordinate(rows) if "names" in report else dict(rows[0])
        report["params_digest"] = self.digest
        return replace(history, report=report)

    def unmatched(self, groups: Sequence[str]) -> list[str]:
        """A warning, if some rows belong to none of all the file's `groups`."""
        known = {*groups, *(f"'{group}" for group in groups)}
        if strays := [name for name in self.rows if name not in known]:
            return [f"data.group_params has a row for {listed(strays, 3)}, which the data lacks. Check the spelling."]
        return []

    def lacking(self, groups: Sequence[str]) -> list[str]:
        """A warning, if some of the `groups` have no row."""
        if lacking := [group for group in groups if group not in self.rows and f"'{group}" not in self.rows]:
            return [f"data.group_params has no row for {listed(lacking, 3)}, so it has the model's own parameters."]
        return []

    def row(self, group: str) -> Mapping[str, float]:
        row = self.rows.get(group, self.rows.get(f"'{group}", {}))  # as policies.csv guards a name like a formula
        if lacking := sorted(self.required - set(row)):
            raise InputError(
                f"data.group_params gives group {group!r} no {lacking[0]}, and nor does model.params. Add it."
            )
        return row

    def table(self, rows: Sequence[Mapping[str, float]]) -> dict[str, list[Any]]:
        """For each parameter that any of the `rows` sets, its value in each."""
        names = dict.fromkeys(name for row in rows for name in row)
        usual = {name: np.resize(np.array(self.usual.get(name), object), len(rows)) for name in names}
        return {name: [row.get(name, other) for row, other in zip(rows, usual[name], strict=True)] for name in names}

    def _by_coordinate(self, rows: list[Mapping[str, float]]) -> dict[str, Any]:
        """A list for each parameter, or one number if all groups have the same."""
        return {name: values if len(set(values)) > 1 else values[0] for name, values in self.table(rows).items()}


def read_group_params(data: DataSettings, model: ModelSettings, origin: DataOrigin) -> GroupParams | None:
    if data.group_params is None:
        return None
    content = read_bytes("data.group_params", data.group_params, MAX_DATA_BYTES)
    is_data = Path(data.group_params).expanduser().samefile(Path(str(data.path)).expanduser())
    table = open_table(content, data if is_data else data.for_other_file(data.group_params), of_groups=not is_data)
    keys = name_columns(table, origin.get("group_columns", []))
    columns = _parameter_columns(table, keys, model, is_data)
    text = table.read([*keys, *columns.values()], Counter(), FLEET_ROWS)
    codes, groups = labels_of(text, keys)
    if len(groups) < len(text) and not is_data:
        second = int(pd.Series(codes).duplicated().argmax())
        table.refuse(int(text.index[second]), f"{groups[codes[second]]!r} has a second row here. Keep one.")
    names, values = list(columns), []
    for name, column in columns.items():
        numbers = read_numbers(text[[column]], table, data.decimal, [])[:, 0]
        values.append(own := pd.Series(numbers).groupby(codes).first().to_numpy())
        for row in np.flatnonzero(np.abs(numbers - own[codes]) > 0)[:1]:
            table.refuse(
                int(text.index[row]),
                f"{groups[codes[row]]!r} has {name}={numbers[row]:g} here, and {own[codes[row]]:g} above. Give one.",
            )
    rows = {
        group: {name: value for name, value in zip(names, row, strict=True) if not math.isnan(value)}
        for group, row in zip(groups, np.transpose(values).tolist(), strict=True)
        if group or not is_data
    }
    usual = {key: getattr(model, key) for key in GROUP_KEYS} | model.params
    return GroupParams(rows, set(names) - set(usual), usual, digest(content))


def _parameter_columns(table: Table, keys: list[int], model: ModelSettings, is_data: bool) -> dict[str, int]:
    """By what they set. A key of the model may be written as words, such as Lead Time.

    A column of text may be a description. Outside the data file, one of numbers that is of no use is a typo.
    """
    in_formulas = names_in_formulas({"f": model.f, "l": model.l, "allowed": model.allowed}) - {"x", "xi"}
    spelled = {plain(key): key for key in GROUP_KEYS}
    names = {k: name for k, name in enumerate(map(str.strip, table.header)) if k not in keys}
    names = {k: name if name in in_formulas else spelled.get(plain(name), name) for k, name in names.items()}
    bounds = {"lower_cost": "lower_bound", "upper_cost": "upper_bound"}  # that a cost needs
    idle = [cost for cost, bound in bounds.items() if getattr(model, bound) is None and bound not in names.values()]
    settable = [key for key in GROUP_KEYS if key not in idle]
    columns = {name: k for k, name in names.items() if name in in_formulas or name in settable}
    for column in (k for k in names if not is_data and names[k] not in columns and table.holds_numbers(k)):
        table.refuse(
            table.header_line,
            f"column {table.name(column)!r} is neither a name in f or l, nor one of {', '.join(settable)}. "
            "Rename or remove it.",
        )
    if not columns:
        table.refuse(None, "data.group_params needs a column of groups, and a column for each of model.params to set.")
    return columns
