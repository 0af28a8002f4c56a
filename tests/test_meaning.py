"""What a file's rows mean: demand, statements, calendars, groups and packed files."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from impulse_rl.config import text as text_files
from impulse_rl.config.compose import settings_from
from impulse_rl.data.moves import read_history
from impulse_rl.errors import InputError

BLANK = settings_from().data
DAYS = [datetime.date(2024, 1, 1) + datetime.timedelta(k) for k in range(70)]
FLOWS = np.random.default_rng(0).normal(10, 90, 70).round(2).tolist()
SALES = np.random.default_rng(1).integers(50, 150, 70).tolist()
BALANCES = (5000 + np.cumsum(FLOWS)).round(2).tolist()


def read(tmp_path, content, **changes):
    path = tmp_path / "file"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_history(BLANK.model_copy(update={"path": str(path), "kind": "flows"} | changes))


def table(header, row, values=FLOWS, before=(), after=()):
    rows = [row(day, value) for day, value in zip(DAYS, values, strict=True)]
    return "\n".join([*filter(None, [header]), *before, *rows, *after]) + "\n"


def comma(value):
    return f"{value:.2f}".replace(".", ",")


def packed(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(book):
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def xls():
    book = xlwt.Workbook()
    sheet = book.add_sheet("Bank")
    for line, row in enumerate([("date", "flow"), *zip(map(str, DAYS), FLOWS, strict=True)]):
        for column, cell in enumerate(row):
            sheet.write(line, column, cell)
    return saved(book)


def ods():
    row = '<table:table-row><table:table-cell office:value-type="date" office:date-value="{}"/><table:table-cell office:value-type="float" office:value="{}"/></table:table-row>'.format  # noqa: E501
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table")
    )
    sheet = f'<table:table table:name="Bank">{"".join(map(row, DAYS, FLOWS))}</table:table>'
    content = f"<office:document-content {spaces}><office:body><office:spreadsheet>{sheet}</office:spreadsheet></office:body></office:document-content>"  # noqa: E501
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return packed(**{"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def workbook(hidden=None, formula=False):
    book = Workbook()
    for sheet, values in (
        [(book.active, hidden), (book.create_sheet("Bank"), FLOWS)] if hidden else [(book.active, FLOWS)]
    ):
        for row in [("date", "flow"), *zip(DAYS, values, strict=True)]:
            sheet.append(row)
    if hidden:
        book.active.sheet_state, book.active = "hidden", 1
    if formula:
        book.active["B5"] = "=B4*2"
    return saved(book)


PLAIN = table("date,flow", "{},{}".format)
CLOSING = round(9000 + sum(FLOWS), 2)
FLOW_FILES = {
    "D and C": table("date,amount,side", lambda d, v: f"{d},{abs(v)},{'DC'[v > 0]}"),
    "Soll and Haben": table("Tag;Umsatz;S/H", lambda d, v: f"{d:%d.%m.%Y};{comma(abs(v))};{'SH'[v > 0]}"),
    "Af and Bij": table("Datum;Af Bij;Bedrag", lambda d, v: f"{d:%Y%m%d};{'Bij' if v > 0 else 'Af'};{comma(abs(v))}"),
    "signs and marks": table("date,amount,side", lambda d, v: f"{d},{v},{'Credit' if v > 0 else 'Debit'}"),
    "debit and credit": table(
        "date,Paid out,Paid in,Balance", lambda d, v: f"{d},{-v if v < 0 else ''},{v if v > 0 else ''},7"
    ),
    "signed débit": table("Date;Débit;Crédit", lambda d, v: f"{d};{comma(min(v, 0))};{comma(max(v, 0))}"),
    "balance rows": table(
        "date,text,amount",
        "{},rent,{}".format,
        before=[f"{DAYS[0]},Saldo anterior,9"],
        after=[f"{DAYS[-1]},SALDO FINAL,99"],
    ),
    "balance rows in Finnish": table(
        "pvm,laji,summa", "{},osto,{}".format, before=[f"{DAYS[0]},alku,9000"], after=[f"{DAYS[-1]},loppu,{CLOSING}"]
    ),
    "pending": table("date,text,amount", "{},balance transfer,{}".format, before=["Vorgemerkt,card,-4"]),
    "invoices": table("ref,date,flow", lambda d, v: f"#INV-{d.day},{d},{v}", before=["# exported, by hand"]),
    "no header": table("", "{},widget,{}".format),
    "no header, semicolons": table("", lambda d, v: f"{d:%d.%m.%Y};shop a;{comma(v)};EUR"),
    "gzip": gzip.compress(PLAIN.encode()),
    "zip": packed(**{"README.txt": "hello", "__MACOSX/._a.csv": "x", "data/a.csv": PLAIN}),
    "xls": xls(),
    "ods": ods(),
    "hidden sheet": workbook(hidden=SALES),
    "parquet": pd.DataFrame({"flow": FLOWS}, pd.to_datetime(DAYS).rename("date")).to_parquet(),
}


@pytest.mark.parametrize("name", FLOW_FILES)
def test_the_same_flows(tmp_path, name):
    history = read(tmp_path, FLOW_FILES[name])
    assert history.moves.tolist() == FLOWS and history.report["warnings"] == []


def test_dropped_rows_are_named(tmp_path):
    for name in ("balance rows", "balance rows in Finnish"):
        assert read(tmp_path, FLOW_FILES[name]).report["dropped"] == {"opening balance": 1, "closing balance": 1}
    assert read(tmp_path, FLOW_FILES["pending"]).report["dropped"] == {"pending": 1}


def test_keys_settle_words_that_are_not_known(tmp_path):
    marked = table("date,amount,way", lambda d, v: f"{d},{abs(v)},{'tulo' if v > 0 else 'meno'}")
    assert read(tmp_path, marked, sign_column="way", outflow_mark="meno").moves.tolist() == FLOWS
    split = table("date,a,b", lambda d, v: f"{d},{max(v, 0)},{max(-v, 0)}")
    assert read(tmp_path, split, column="a", outflow_column="b").moves.tolist() == FLOWS


def test_a_cell_that_equals_the_column_number_is_no_header(tmp_path):
    assert read(tmp_path, table("", lambda d, v: f"{d},{d.day % 5},{v},widget"), column="3").moves.tolist() == FLOWS


@pytest.mark.parametrize(("name", "encoding"), [("金额", "gbk"), ("סכום", "cp1255")])
def test_a_short_header_in_a_code_page(tmp_path, name, encoding):
    content = table(f"date,{name}", "{},{}".format).encode(encoding)
    assert read(tmp_path, content, column=name).moves.tolist() == FLOWS
    with pytest.raises(InputError, match="data.encoding"):
        read(tmp_path, content, column="amount")


@pytest.mark.parametrize("form", ["%d-%b-%y", "%d/%m/%y"])
def test_years_of_two_digits_run_on(tmp_path, form):
    dates = [datetime.date(1955 + k, 1, 15) for k in range(70)]
    report = read(
        tmp_path, "date,flow\n" + "".join(f"{d:{form}},{v}\n" for d, v in zip(dates, FLOWS, strict=True))
    ).report
    assert (report["first_date"], report["last_date"]) == ("1955-01-15", "2024-01-15")


SPARSE = "date,sold\n" + "".join(f"{DAYS[0] + datetime.timedelta(3 * k + k % 2)},{v}\n" for k, v in enumerate(SALES))
LONG = table("date,site,sold", lambda d, v: f"{d},007,{v}\n{d},NA,{9 * v}", SALES)
ACCOUNTS = table("date,konto,saldo", lambda d, v: f"{d},1,{v}\n{d},2,0", BALANCES)
WIDE = f"item,kind,{','.join(f'W{k}' for k in range(70))}\n" + "".join(
    f"P{p},toy,{','.join(str(p * v) for v in SALES)}\n" for p in (1, 2)
)
WIDE_DATED = f"sku;{';'.join(f'{d:%d.%m.%Y}' for d in DAYS)}\n" + "".join(
    f"{p};{';'.join(str(p * v) for v in SALES)}\n" for p in (1, 2)
)


@pytest.mark.parametrize(
    ("content", "keys", "periods", "factor"),
    [
        (SPARSE, {}, 209, 1),
        (SPARSE, {"calendar": "rows"}, 70, 1),
        (SPARSE, {"calendar": "business_days"}, 151, 1),
        (
            "week,sold\n" + "".join(f"{DAYS[0] + datetime.timedelta(7 * k)},{v}\n" for k, v in enumerate(SALES)),
            {},
            70,
            1,
        ),
        (LONG, {"group": "007"}, 70, 1),
        (LONG, {"group_column": "site", "group": "NA"}, 70, 9),
        (LONG, {"groups": "sum"}, 70, 10),
        (table("date,a,b,c", lambda d, v: f"{d},{v},{2 * v},1", SALES), {"column": ["a", "b"], "groups": "sum"}, 70, 3),
        (table("date,a,b,Total", lambda d, v: f"{d},{v},{v},{2 * v}", SALES), {"groups": "sum"}, 70, 2),
        (
            table("date,site,n", lambda d, v: f"{d},Total,{2 * v}\n{d},a,{v}\n{d},b,{v}", SALES),
            {"groups": "sum"},
            70,
            2,
        ),
        (WIDE, {"group": "P2"}, 70, 2),
        ("\n".join(",".join(line.split(",")[::-1]) for line in WIDE.splitlines()), {"group": "P2"}, 70, 2),
        (WIDE_DATED, {"groups": "sum"}, 70, 3),
    ],
)
def test_demand(tmp_path, content, keys, periods, factor):
    moves = read(tmp_path, content, kind="demand", **keys).moves
    assert (len(moves), moves.sum()) == (periods, -factor * sum(SALES))


def test_a_blank_is_not_a_day_without_demand(tmp_path):
    content = table("date,sold", lambda d, v: f"{d},{v if d.day != 9 else ''}", SALES)
    assert read(tmp_path, content, kind="demand").report["zeros"] == 0


def test_each_path_holds_out_its_later_dates(tmp_path):
    history = read(tmp_path, LONG, path_column="site")
    assert history.moves[history.split :].tolist() == SALES[49:] + [9 * v for v in SALES[49:]]


@pytest.mark.parametrize("within", [list, reversed])
@pytest.mark.parametrize("days", [list, reversed])
def test_the_amounts_show_the_last_balance_of_a_day(tmp_path, days, within):
    pairs = [[f"{d},{v + 7:.2f},{b + 7:.2f}", f"{d},-7,{b}"] for d, v, b in zip(DAYS, FLOWS, BALANCES, strict=True)]
    content = "\n".join(["date,amount,balance", *(row for pair in days(pairs) for row in within(pair))])
    assert read(tmp_path, content, kind="levels", column="balance").moves.tolist() == FLOWS[1:]


def test_no_move_crosses_a_gap(tmp_path):
    content = table("date,rate", lambda d, v: f"{d.replace(year=2032) if d.month > 1 else d},{v}", BALANCES)
    history = read(tmp_path, content, kind="levels")
    assert history.moves.tolist() == FLOWS[1:31] + FLOWS[32:] and "gap from 2024-01-31" in history.report["notes"][0]


@pytest.mark.parametrize(
    ("content", "keys", "warning"),
    [
        (table("date,sold", "{},{}".format, SALES), {}, "data.kind=demand"),
        (LONG, {}, "column 'site' .* data.group_column=site"),
        (SPARSE, {}, "data.calendar=days"),
        (FLOW_FILES["signed débit"], {"column": "Débit"}, "data.outflow_column=Débit"),
        (PLAIN + "2024-03-11,50000\n", {}, "times as large as any other"),
    ],
)
def test_a_reading_that_may_be_wrong_is_flagged(tmp_path, content, keys, warning):
    assert pd.Series(read(tmp_path, content, **keys).report["warnings"]).str.contains(warning).any()


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (ACCOUNTS, {"kind": "levels", "column": "saldo"}, "data.group_column=konto"),
        (LONG, {"kind": "demand"}, "data.group_column=site"),
        (LONG, {"group_column": "site"}, "2 groups .* data.groups=each"),
        (LONG, {"group_column": "site", "group": "7"}, "data.group=7 .* '007', 'NA'"),
        (WIDE, {}, "2 groups .*'P1', 'P2'"),
        (table("date,sold", lambda d, v: f"{d},{-v}", SALES), {"kind": "demand"}, "negative .* data.kind=flows"),
        (table("date,amount,way", "{},{},x".format), {"sign_column": "way"}, "'x'.* data.outflow_mark"),
        (table("flow", "{1}".format), {"calendar": "days"}, "data.calendar=days needs dates"),
        (PLAIN + "9999-12-31,5\n", {}, "line 72: '9999-12-31'"),
        (PLAIN.replace("2024-01-04", "1900-01-01"), {}, "line 5: '1900-01-01'"),
        (PLAIN.replace("2024-01-04", "#REF!"), {}, "line 5: '#REF!'"),
        (workbook(formula=True), {}, "line 5: the formula .* no saved value"),
        (packed(**{"a.csv": PLAIN, "b.csv": PLAIN}), {}, "2 tables"),
        (FLOW_FILES["gzip"][:-30], {}, "damaged gzip"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **keys)


@pytest.mark.parametrize("name", ["gzip", "zip"])
def test_the_size_limit_is_on_the_unpacked_bytes(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text_files, "MAX_DATA_BYTES", len(PLAIN) - 1)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(tmp_path, FLOW_FILES[name])


FUZZED = {
    **{name: (content, {}) for name, content in FLOW_FILES.items()},
    "long": (LONG, {"kind": "demand", "groups": "sum"}),
    "one of many": (LONG, {"kind": "demand", "group": "007"}),
    "accounts": (ACCOUNTS, {"kind": "levels", "column": "saldo", "groups": "sum", "group_column": "konto"}),
    "levels": (ACCOUNTS, {"kind": "levels", "column": "saldo", "calendar": "business_days"}),
    "wide": (WIDE, {"kind": "demand", "group": "P1"}),
    "wide dated": (WIDE_DATED, {"kind": "demand", "groups": "sum"}),
    "sparse": (SPARSE, {"kind": "demand"}),
}


def read_or_refused(directory, name, place, length, patch):
    content, keys = FUZZED[name]
    content = content.encode() if isinstance(content, str) else content
    place %= len(content)
    try:
        assert (
            read(directory, content[:place] + patch.encode() + content[place + length :], **keys).moves.isfinite().all()
        )
    except InputError as error:
        assert "file" in str(error) or "data." in str(error)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.sampled_from(sorted(FUZZED)), st.integers(0, 3000), st.integers(0, 9), st.text('09,.;-/:#"\n\0 eDé', max_size=5)
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, name, place, length, patch):
    read_or_refused(tmp_path_factory.getbasetemp(), name, place, length, patch)
