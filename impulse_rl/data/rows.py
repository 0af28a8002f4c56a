"""The rows of a table that hold data, with their times and their numbers."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from impulse_rl.config.schema import DataSettings
from impulse_rl.data.cells import is_blank
from impulse_rl.data.columns import Columns, choose_columns, debit_and_credit
from impulse_rl.data.dates import dated_rows, holds_dates
from impulse_rl.data.remarks import Remarks
from impulse_rl.data.statement import signed_amounts, without_balances
from impulse_rl.data.table import Table
from impulse_rl.data.wide import upright

FLEET_ROWS = 3  # a file of many groups may be this many times as long as one series
AS_FULL = 0.9  # a statement's first column of dates may lack those of its pending rows
REPEATED = 0.3  # the share of repeated times from which a file plainly holds several paths or groups


@dataclass(frozen=True)
class Rows:
    table: Table
    columns: Columns
    text: pd.DataFrame  # indexed by line
    when: np.ndarray  # dates, numbers of periods, or else lines
    values: np.ndarray  # (rows, value columns)

    @property
    def is_dated(self) -> bool:
        return self.when.dtype.kind == "M"

    @property
    def group_columns(self) -> list[str]:
        """The headers of those that name the groups."""
        return self.table.turned_by or [self.table.name(k) for k in self.columns.groups]

    def grouped_by(self, column: int) -> "Rows":
        others = [k for k in self.columns.others if k != column]
        return replace(self, columns=replace(self.columns, groups=[column], others=others))


def data_rows(table: Table, data: DataSettings, remarks: Remarks) -> Rows:
    if turned := upright(table, data):
        table = turned
        remarks.notes.append("each row is a group, and time runs across")
    columns = choose_columns(table, data)
    if data.kind == "flows" and columns.outflow is None:
        _warn_of_half_a_statement(table, columns, remarks)
    text = table.read(columns.all, remarks.dropped, FLEET_ROWS if data.groups or data.group else 1)
    if data.adds:
        text = without_balances(text, table, columns, remarks)
    if data.date_column is None and columns.date is not None and not table.is_turned:
        columns = _with_fullest_dates(text, table, columns)
    when = text.index.to_series()
    if columns.date is not None:
        cells = text[columns.date].rename(table.header[columns.date])
        when = dated_rows(cells, text[columns.amounts], table, data.date_order, remarks)
        text = text if len(when) == len(text) else text.loc[when.index]
    table = replace(
        table, sheet=replace(table.sheet, rows=partial(iter, ()), blocks=None)
    )  # to let the file's bytes go
    return Rows(table, columns, text, when.to_numpy(), signed_amounts(text, table, columns, data, remarks))


def _with_fullest_dates(text: pd.DataFrame, table: Table, columns: Columns) -> Columns:
    """Of several columns of dates, take the first that has about as many as any."""
    dated = [k for k in (columns.date, *columns.others) if k is not None and holds_dates(table, k)]
    if len(dated) < 2:
        return columns
    filled = {k: (~text[k].isin(list(filter(is_blank, text[k].unique())))).sum() for k in dated}
    date = next(k for k in dated if filled[k] >= AS_FULL * max(filled.values()))
    return replace(columns, date=date, others=[k for k in columns.others if k != date])


def _warn_of_half_a_statement(table: Table, columns: Columns, remarks: Remarks) -> None:
    pair = debit_and_credit(table, [*columns.values, *columns.others])
    if pair and len(columns.values) == 1 and columns.values[0] in pair:
        out, into = map(table.name, pair)
        remarks.warnings.append(
            f"Only one of {out!r} and {into!r} was read. "
            f"For the net flow, set data.column={into} data.outflow_column={out}."
        )
