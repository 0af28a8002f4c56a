"""Every way of saving a file gives the series of the clean one."""

import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from impulse_rl.config.compose import settings_from
from impulse_rl.data import table
from impulse_rl.data.moves import read_history
from impulse_rl.data.series import read_file
from impulse_rl.errors import InputError

BLANK = settings_from().data
DAYS = [datetime.date(2023, 12, 1) + datetime.timedelta(k) for k in range(70)]
VALUES = [round((-1) ** k * (37.25 * k * k + 0.5), 2) for k in range(70)]


def options(tmp_path, content, **changes):
    path = tmp_path / "file.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return BLANK.model_copy(update={"path": str(path), "column": "net flow", "kind": "flows"} | changes)


def read_series(data):
    return read_file(data).groups[""]


def text(date="{:%Y-%m-%d}", number="{}".format, separator=",", header=("date", "net flow"), order=list):
    rows = order([separator.join((date.format(d), number(v))) for d, v in zip(DAYS, VALUES, strict=True)])
    return "\n".join([separator.join(header), *rows]) + "\n"


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def transactions(rows):
    return [
        part for row in rows for part in (f"{row[:10]} 09:15,10.1", f"{row[:10]} 16:40,{float(row[11:]) - 10.1:.2f}")
    ]


SAME = {
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16 and tabs": text(separator="\t").replace("\n", "\r\n").encode("utf-16"),
    "german": text("{:%d.%m.%Y}", lambda v: german(v) + " €", ";", ("Datum", "Net Flow")).encode("cp1252"),
    "french": text("{:%d/%m/%y}", lambda v: german(v).replace(".", "\u202f"), ";"),
    "american": text("{0.month}/{0.day}/{0.year}", lambda v: f'"(${-v:,.2f})"' if v < 0 else f'"${v:,.2f}"'),
    "swiss": text(number=lambda v: "CHF " + f"{v:,.2f}".replace(",", "'")),
    "trailing minus": text(number=lambda v: f"{abs(v)}{'-' * (v < 0)}"),
    "month names": text('"{:%b %d, %Y}"'),
    "german months": text("{:%d. %b %Y}").replace("Dec", "Dez"),
    "compact dates": text("{:%Y%m%d}"),
    "compact dates, day first": text("{:%d%m%Y}"),
    "time zones": text("{:%Y-%m-%d}T23:30:00-05:00"),
    "title and total": "Net flow\nAccount,1234\n\n" + text(header=(" DATE ", "Net_Flow (EUR)")) + ",\nTotal,99\n",
    "holidays": text() + "2024-03-01,\n\n2024-03-02,N/A\n",
    "newest first": text(order=reversed),
    "shuffled": text(order=lambda rows: rows[::2] + rows[1::2]),
    "transactions": text(order=transactions),
    "one column": "net flow\n" + "\n".join(map(german, VALUES)),
}


@pytest.mark.parametrize("name", SAME)
def test_same_as_the_clean_file(tmp_path, name):
    (series,) = (part.dropna() for part in read_series(options(tmp_path, SAME[name])).series)
    assert series.tolist() == VALUES
    assert name == "one column" or series.index.date.tolist() == DAYS


def test_months_without_days(tmp_path):
    months = [datetime.date(2005 + k // 12, 1 + k % 12, 1) for k in range(30)]
    content = "month,net flow\n" + "".join(f"{month:%b-%y},{k}\n" for k, month in enumerate(months))
    assert read_series(options(tmp_path, content)).series[0].index.date.tolist() == months


def test_a_column_that_only_sounds_like_a_date_orders_nothing(tmp_path):
    content = "lead time,net flow\n" + "".join(f"{k % 7},{value}\n" for k, value in enumerate(VALUES))
    assert read_series(options(tmp_path, content)).series[0].tolist() == VALUES


def test_a_workbook(tmp_path):
    book = Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Bank")
    for row in [["Statement"], [], ["Date", "Net flow"], *zip(DAYS, VALUES, strict=True)]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert read_series(options(tmp_path, (tmp_path / "book.xlsx").read_bytes())).series[0].tolist() == VALUES


def test_the_report_says_what_was_dropped(tmp_path):
    report = read_history(options(tmp_path, SAME["holidays"])).report
    assert (report["rows"], report["last_date"], report["dropped"]) == (70, "2024-02-08", {"empty": 1, "no value": 2})


def test_levels_keep_the_last_of_a_day_even_newest_first(tmp_path):
    content = "date,net flow\n2024-01-02,4\n2024-01-02,3\n2024-01-01,2\n2024-01-01,1\n"
    assert read_series(options(tmp_path, content, kind="levels")).series[0].tolist() == [2, 4]


def test_no_move_joins_two_paths(tmp_path):
    long = "path,t,x\n" + "".join(f"p{p},{t},{100 * p + t % 3}\n" for p in range(4) for t in range(20))
    wide = "t,x0,x1,x2,x3\n" + "".join(f"{t},{','.join(str(100 * p + t % 3) for p in range(4))}\n" for t in range(20))
    for content, column in ((long, "x"), (wide, "x*")):
        history = read_history(options(tmp_path, content, kind="paths", column=column))
        assert (len(history.moves), history.moves.abs().max(), history.first.sum()) == (76, 2, 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        (text(header=("date", "amount")), "data.column=net flow is not a column. Choose from 'date', 'amount'"),
        (text(number=lambda v: "5"), "is constant"),
        (text(order=lambda rows: rows[:20]), "too few rows: 20"),
        (text().replace("149.5", "see note"), "line 4: 'see note'"),
        (text().replace("149.5", "1,149.5"), "line 4: 3 fields"),
        (text().replace("149.5", '"149.5'), "line 4: a quote"),
        (text().replace("149.5", "inf"), "line 4: 'inf'"),
        (text().replace("2023-12-03", "2023-13-03"), "line 4: '2023-13-03'"),
        (text(number="${}".format).replace("$149", "€149"), "line 4: .* mixes"),
        (text(number=lambda v: f"{v % 90 + 1:.3f}", separator=";"), "data.decimal=point"),
        ("date,net flow\n01/02/2024,1\n02/01/2024,2\n", "data.date_order"),
        (text().replace("2023-12-03", "-2023-12-03"), "line 4: '-2023-12-03'"),
        (b"PK\x03\x04broken", "not a readable .xlsx"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_history(options(tmp_path, content))


def test_options_settle_what_is_ambiguous(tmp_path):
    content = "date;net flow\n01/02/2024;1.234\n02/01/2024;2.500\n"
    assert read_series(options(tmp_path, content, decimal="comma", date_order="dmy")).series[0].tolist() == [2500, 1234]
    assert read_series(options(tmp_path, content, decimal="point", date_order="mdy")).series[0].tolist() == [1.234, 2.5]


def test_the_limit_on_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 69)
    with pytest.raises(InputError, match="more than 69 rows"):
        read_series(options(tmp_path, text()))


@pytest.mark.slow
@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.sampled_from(sorted(SAME)), st.integers(0, 300), st.integers(0, 9), st.text('09,.;-/:()"\n\t\0 eT$é', max_size=5)
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, name, place, length, patch):
    content = SAME[name].encode() if isinstance(SAME[name], str) else SAME[name]
    damaged = options(tmp_path_factory.getbasetemp(), content[:place] + patch.encode() + content[place + length :])
    try:
        assert read_history(damaged).moves.isfinite().all()
    except InputError as error:
        assert "file.csv" in str(error)
