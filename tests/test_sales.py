"""Sales records: what a series spans, when its demand is unknown, and columns that change what its amounts mean."""

import calendar
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from pyarrow import parquet

from helpers import QUICK, command
from impulse_rl import solve
from impulse_rl.config.compose import settings_from
from impulse_rl.data.moves import read_history
from impulse_rl.data.series import read_file
from impulse_rl.errors import InputError
from test_meaning import FLOWS, ods, packed, read, saved, workbook

DAYS = pd.date_range("2024-01-01", periods=210)
SOLD = np.random.default_rng(0).poisson(9, 210) + 1
OPEN = np.arange(210) % 5 > 0
SHOP = ("model=shop", "model.lot=1", "solver=qvi", "data.kind=demand", QUICK)
MONTHS = list(calendar.month_abbr)[1:]


def sales(**columns):
    return pd.DataFrame({"date": DAYS, "sold": SOLD} | columns)


def settings(tmp_path, table, **keys):
    table.to_csv(tmp_path / "sales.csv", index=False)
    return settings_from(values={"data": {"path": tmp_path / "sales.csv", "kind": "demand"} | keys}).data


def demand(tmp_path, table, **keys):
    """The demand that is read, and all that the reader says."""
    history = read_history(settings(tmp_path, table, **keys), fewest=12)
    return (-history.moves).tolist(), " ".join([*history.report["notes"], "WARNINGS", *history.report["warnings"]])


def test_a_series_spans_its_file(tmp_path):
    table = pd.concat([sales(item="tea"), sales(item="old")[:80], sales(item="rare")[30:160:25]])
    old, said = demand(tmp_path, table, group="old")
    assert old == [*SOLD[:80], *[0] * 130] and "WARNINGS It seems to have ended" in said and "130 days" in said
    rare, said = demand(tmp_path, table, group="rare")
    assert (len(rare), sum(rare)) == (210, SOLD[30:160:25].sum()) and said.endswith("WARNINGS")


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2000-01-31", periods=210, freq="ME"),
        pd.date_range("2020-01-05", periods=210, freq="W"),
        range(210),
    ],
)
def test_absent_months_weeks_and_numbered_periods_had_no_demand(tmp_path, dates):
    table = pd.concat([sales(date=dates, item="tea"), sales(date=dates, item="rare")[OPEN == 0]])
    assert demand(tmp_path, table, group="rare", column="sold")[0] == (SOLD * ~OPEN).tolist()


def test_a_stray_date_lengthens_no_other_series(tmp_path):
    table = pd.concat([sales(item="tea"), sales(item="odd", date=DAYS[:-1].append(pd.to_datetime(["2034-01-01"])))])
    assert demand(tmp_path, table, group="tea")[0] == SOLD.tolist()


def test_act_repeats_that_an_item_has_ended(tmp_path):
    path = settings(tmp_path, sales(sold=SOLD * (np.arange(210) < 90))).path
    solve(*SHOP, f"data.path={path}", run_dir=tmp_path / "run")
    assert "seems to have ended" in command(tmp_path / "run", "0", module="act").stdout


def test_opening_zeros_are_before_the_launch_unless_chance_or_a_season_explains_them(tmp_path):
    launched, said = demand(tmp_path, sales(sold=SOLD * (np.arange(210) >= 160)))
    assert launched == SOLD[160:].tolist() and "starts at 2024-06-09" in said
    for zeros in (np.arange(210) % 40 < 39, np.arange(210) % 100 < 60):
        assert len(demand(tmp_path, sales(sold=SOLD * ~zeros))[0]) == 210


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("in_stock", OPEN * 1),
        ("Open", OPEN),
        ("offen", np.where(OPEN, "ja", "nein")),
        ("holiday", ~OPEN * 1),
        ("stock-out", np.where(OPEN, "N", "Y")),
        ("on hand", OPEN * np.arange(210)),
    ],
)
def test_demand_is_unknown_where_nothing_could_be_sold(tmp_path, name, flags):
    table = sales(sold=SOLD * OPEN, **{name: flags})
    assert f"set data.in_stock={name}." in demand(tmp_path, table, column="sold")[1]
    found, said = demand(tmp_path, table, in_stock=name)
    assert found == SOLD[OPEN].tolist() and said.endswith("WARNINGS")


def test_a_flag_that_does_not_stop_the_sales_is_passed_over(tmp_path):
    assert demand(tmp_path, sales(promotion=OPEN * 1), column="sold")[1] == "WARNINGS"


def long(a, b):
    return pd.concat([sales(sold=a, item="a"), sales(sold=b, item="b")])


def by_column(a, b):
    return pd.DataFrame({"date": DAYS, "a": a, "b": b})


def by_row(a, b):
    return by_column(a, b).set_index(DAYS.date)[["a", "b"]].T.reset_index(names="item")


@pytest.mark.parametrize("layout", [long, by_column, by_row])
def test_a_second_file_may_say_what_was_in_stock(tmp_path, layout):
    layout(OPEN | True, OPEN)[::-1].to_csv(flags := tmp_path / "flags.csv", index=False)
    found = [demand(tmp_path, layout(SOLD, SOLD * OPEN), group=name, in_stock=flags)[0] for name in "ab"]
    assert found == [SOLD.tolist(), SOLD[OPEN].tolist()]


def test_one_calendar_of_opening_days_serves_all_groups(tmp_path):
    pd.DataFrame({"day": DAYS, "open": OPEN}).to_csv(flags := tmp_path / "flags.csv", index=False)
    assert demand(tmp_path, long(SOLD, SOLD)[np.tile(OPEN, 2)], group="b", in_stock=flags)[0] == SOLD[OPEN].tolist()


@pytest.mark.parametrize("layout", [long, by_column])
def test_a_total_is_unknown_if_any_part_is(tmp_path, layout):
    table = layout(SOLD, np.where(OPEN, 1, np.nan))
    assert demand(tmp_path, table, groups="sum")[0] == (SOLD[OPEN] + 1).tolist()


def test_units_are_not_mixed(tmp_path):
    for name, units in (("unit", ("Dozens", "Units")), ("measured in", ("kg", "g"))):
        with pytest.raises(InputError, match=f"column '{name}' .*'{units[1]}', '{units[0]}'"):
            demand(tmp_path, sales(**{name: np.where(OPEN, *units)}))
    assert demand(tmp_path, sales(UoM=np.where(OPEN, "pcs", "Each")))[0] == SOLD.tolist()
    each_its_own = long(SOLD, SOLD).assign(unit=np.repeat(["kg", "box"], 210))
    assert demand(tmp_path, each_its_own, group="a")[0] == SOLD.tolist()
    with pytest.raises(InputError, match="several units"):
        demand(tmp_path, each_its_own, groups="sum", group_column="item")


def test_a_cancellation_takes_back_its_order(tmp_path):
    orders = pd.DataFrame({"date": DAYS[[50, 52, 99]], "sold": [900, -900, -70]})
    found, said = demand(tmp_path, pd.concat([sales(), orders]))
    assert found == (SOLD - 70 * (np.arange(210) == 99)).tolist()
    assert "the largest 900" in said and f"negative in 1 period(s), down to {SOLD[99] - 70} on 2024-04-09" in said


def test_part_periods_are_dropped(tmp_path):
    weeks = SOLD.reshape(-1, 7).sum(1).tolist()
    found, said = demand(tmp_path, sales()[6:-6], calendar="weeks")
    assert found == weeks[1:-1] and "part week" in said
    assert len(demand(tmp_path, sales()[DAYS.day_of_week < 5], calendar="weeks")[0]) == 30
    hours = pd.DataFrame(
        {"date": pd.date_range("2024-01-01 20:00", periods=24 * 20, freq="h"), "sold": np.resize(SOLD, 480)}
    )
    assert len(demand(tmp_path, hours, calendar="days")[0]) == 19


@pytest.mark.parametrize("words", [("issue", "receipt"), ("otto", "saapunut")])
def test_receipts_among_the_issues_are_named(tmp_path, words):
    table = pd.concat([sales(kind=words[0]), sales(kind=words[1], sold=140)[::14]])
    assert "WARNINGS Column 'kind'" in demand(tmp_path, table, groups="sum")[1]
    assert demand(tmp_path, table, group=words[0]) == (SOLD.tolist(), "WARNINGS")


def wide(header, order=1, **before):
    table = pd.DataFrame(SOLD[:60].reshape(5, 12)[:, ::order], columns=header[::order])
    return pd.concat([pd.DataFrame(before or {"part": list("ABCDE")}), table], axis=1)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "header",
    [
        MONTHS,
        [*MONTHS[6:], *MONTHS[:6]],
        [f"{month.upper()}96" for month in MONTHS],
        [f"{month} 2023" for month in MONTHS],
        [f"W{k}" for k in range(1, 13)],
        [*(f"last -{k}" for k in range(11, 0, -1)), "latest"],
        [f"{k} months ago" for k in range(12, 0, -1)],
        [f"t-{k}" for k in range(12, 0, -1)],
    ],
    ids=lambda header: header[0],
)
def test_time_may_run_across_either_way(tmp_path, header, order):
    before = {"lead time": range(5), "part": list("ABCDE"), "description": "a bolt"}
    assert demand(tmp_path, wide(header, order, **before), group="B")[0] == SOLD[12:24].tolist()


@pytest.mark.parametrize("header", [[f"M-{k}" for k in range(1, 13)], [letter * 2 for letter in "abcdefghijkl"]])
def test_the_direction_of_time_is_asked_for_if_it_is_not_plain(tmp_path, header):
    with pytest.raises(InputError, match="data.date_order=oldest_first or newest_first"):
        demand(tmp_path, wide(header), group="B")
    assert demand(tmp_path, wide(header), group="B", date_order="newest_first")[0] == SOLD[23:11:-1].tolist()


def test_two_columns_may_name_a_series_and_twelve_periods_are_enough(tmp_path):
    table = wide(MONTHS, Store=[1, 1, 2, 2, 3], Product=[7, 8, 7, 8, 7])
    path = settings(tmp_path, table).path
    fleet = solve(*SHOP, f"data.path={path}", "data.groups=each", run_dir=tmp_path / "run")
    assert list(fleet) == ["1 / 7", "1 / 8", "2 / 7", "2 / 8", "3 / 7"] and "backtest" not in fleet.summary
    assert "Only 12 moves" in fleet.summary["warnings"][0]
    (tmp_path / "today.csv").write_text("Store,Product,stock\n2,8,0\n")
    assert (
        f"2 / 8,0,{fleet['2 / 8'].act(0):g}," in command(tmp_path / "run", tmp_path / "today.csv", module="act").stdout
    )
    with pytest.raises(InputError, match="12 usable, and 40 moves are needed. Use solver=qvi"):
        solve("model=shop", "data.kind=demand", f"data.path={path}", "data.group=1 / 7")


def test_near_twins_are_named(tmp_path):
    table = sales(item=["Tea", "tea.", *["tea"] * 204, "1 / 11", "11 / 1", "1.5", "15"])
    (warning,) = read_file(settings(tmp_path, table, groups="each", group_column="item")).remarks.warnings
    assert "('Tea', 'tea.', 'tea')" in warning and "('Tea'" in demand(tmp_path, table, group="tea")[1]


def test_the_users_group_column_stands(tmp_path):
    table = pd.concat([long(SOLD, SOLD).assign(store=name) for name in ("North", "South")])
    assert demand(tmp_path, table, group_column="store", group="North")[0] == (2 * SOLD).tolist()


def test_one_name_and_blanks_are_not_groups(tmp_path):
    assert demand(tmp_path, sales(store=np.where(OPEN, "North", "")))[1] == "WARNINGS"


def test_the_fullest_dates_are_taken(tmp_path):
    for known in (OPEN & (np.arange(210) % 2 > 0), np.arange(210) < 100):
        table = sales().assign(date=(DAYS + pd.Timedelta(3, "D")).where(known), ordered=DAYS)
        assert demand(tmp_path, table)[0] == SOLD.tolist()


def test_dates_in_parquet(tmp_path):
    content = sales(date=DAYS.to_period("D"))[OPEN].to_parquet(index=False)
    assert (-read(tmp_path, content, kind="demand").moves).tolist() == (SOLD * OPEN)[1:].tolist()
    never = np.append(DAYS[:-1].to_numpy().astype("datetime64[ms]"), np.datetime64("9999-12-31T23:59:59"))
    parquet.write_table(
        pa.table({"date": pa.array(never, pa.timestamp("ms", "UTC")), "sold": SOLD}), buffer := io.BytesIO()
    )
    with pytest.raises(InputError, match="line 211: '9999-12-31"):
        read(tmp_path, buffer.getvalue(), kind="demand")


def changed(content, *pairs):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in pairs:
        members = {name: text.replace(old, new) for name, text in members.items()}
    return packed(**members)


def test_an_error_in_a_cell_is_refused(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sales")
    for line, value in enumerate(["sold", *FLOWS]):
        sheet.row(line).set_cell_error(0, "#REF!") if line == 4 else sheet.write(line, 0, value)
    damaged = changed(
        ods(), (f'office:value="{FLOWS[4]}"/>', 'office:value="0"><text:p>#REF!</text:p></table:table-cell>')
    )
    for content in (saved(book), damaged):
        with pytest.raises(InputError, match="line 5: '#REF!'"):
            read(tmp_path, content)


def test_a_strict_workbook(tmp_path):
    parts = ("spreadsheetml", "officeDocument", "drawingml")
    pairs = [(f"schemas.openxmlformats.org/{part}/2006/", f"purl.oclc.org/ooxml/{part}/") for part in parts]
    assert read(tmp_path, changed(workbook(), *pairs)).moves.tolist() == FLOWS


def test_jumps_are_printed_with_few_digits(tmp_path):
    path = settings(tmp_path, sales(sold=SOLD / 0.98)).path
    result = command(*SHOP, "model.lot=null", f"data.path={path}", f"hydra.run.dir={tmp_path / 'run'}")
    (tmp_path / "today.csv").write_text("stock\n0\n")
    printed = result.stdout + command(tmp_path / "run", tmp_path / "today.csv", module="act").stdout
    assert "raise to" in printed and not re.search(r"\.\d{7}", printed)


def test_a_garbled_name_is_flagged(tmp_path):
    content = sales(item="thé").to_csv(index=False).encode().replace("é".encode(), b"\xe9", 1)
    assert "could not be read" in read(tmp_path, content, kind="demand", group="thé").report["warnings"][0]
