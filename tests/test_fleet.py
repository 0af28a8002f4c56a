"""A policy for each series of a file, and what to do today."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest

from benchmarks.problems import synthetic
from helpers import QUICK, command, contents, levels, prepared, summary_of
from impulse_rl import load, solve
from impulse_rl.config.compose import settings_from
from impulse_rl.data.states import read_states
from impulse_rl.errors import InputError

NAMES = ["007", "=SUM(A1)", "../up $x$", "still"]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """The overrides, and the directory of their run."""
    folder, demand = tmp_path_factory.mktemp("fleet"), synthetic.withdrawals(4, 300)
    demand[-1] = 5
    path = synthetic.write_fleet(folder / "long.csv", demand, NAMES)
    path.write_text(path.read_text() + "".join(f"2023-10-{day},new,{day}\n" for day in range(24, 28)))
    (folder / "params.csv").write_text("machine;visit;lower_cost\n007;0,3;0,2\n=SUM(A1);0,1;\n7;1;1\n")
    overrides = [
        "model=cash_machine",
        "solver=qvi",
        "data.kind=demand",
        f"data.path={path}",
        f"data.group_params={folder / 'params.csv'}",
    ]
    result = command(*overrides, "data.groups=each", f"hydra.run.dir={folder / 'run'}", pictures=True)
    assert result.returncode == 0 and "for 3 of 5 groups" in result.stdout, result.stderr
    assert "has a row for '7', which the data lacks" in result.stdout
    return overrides, folder / "run"


def test_every_series_gets_a_policy_or_its_reason(fleet):
    table = pd.read_csv(fleet[1] / "policies.csv", dtype={"group": str}).set_index("group")
    assert table.index.tolist() == ["007", "'=SUM(A1)", "../up $x$", "still", "new"]
    assert table["status"].tolist() == ["converged"] * 3 + ["skipped"] * 2
    assert "constant" in table["message"]["still"] and "too few rows" in table["message"]["new"]
    assert "has no row for" in table["message"]["../up $x$"]
    ours, textbook = summary_of(fleet[1])["backtest"]["policies"].values()
    assert (ours["cost"], textbook["cost"]) == pytest.approx(table[["backtest_cost", "rival_cost"]].sum().tolist())
    assert (fleet[1] / "overview.png").exists()


def test_each_policy_is_that_of_its_series_alone(fleet):
    overrides, directory = fleet
    alone, x = solve(QUICK, *overrides, "data.group=007"), np.linspace(0, 100, 99)
    assert np.array_equal(alone.act(x), load(directory)["007"].act(x))
    assert levels(alone.summary) == levels(
        solve(QUICK, *overrides[:-1], "data.group=007", "model.params.visit=0.3", "model.lower_cost=0.2").summary
    )


def test_a_fleet_resumes_where_it_stopped(fleet, tmp_path):
    overrides, directory = fleet
    copy = shutil.copytree(directory, tmp_path / "run")
    (copy / "groups/1.pt").write_bytes(b"cut off")
    untouched = (copy / "groups/0.pt").stat().st_mtime_ns
    solve(*overrides, "data.groups=each", run_dir=copy)
    assert (copy / "groups/0.pt").stat().st_mtime_ns == untouched and load(copy)[NAMES[1]].act(0) > 0
    assert contents(copy, ["policies.csv", "backtest.csv"]) == contents(directory, ["policies.csv", "backtest.csv"])


@pytest.mark.slow
def test_workers_give_the_same_policies(fleet, monkeypatch):
    monkeypatch.setattr("impulse_rl.experiment.fleet.SOLVED_PER_WORKER", 2)
    solved = solve(*fleet[0], "data.groups=each")
    assert [solved[name].act(0) for name in NAMES[:3]] == [load(fleet[1])[name].act(0) for name in NAMES[:3]]


def test_the_cost_of_a_bound_that_is_not_there_is_refused(fleet):
    with pytest.raises(InputError, match="column 'lower_cost' is neither"):
        solve(*fleet[0], "data.groups=each", "model.lower_bound=null", "model.lower_cost=0")


def test_a_fleet_says_how_many_days_were_absent(tmp_path):
    path = synthetic.write_fleet(tmp_path / "long.csv", synthetic.withdrawals(2, 70))
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:21] + lines[26:]))
    solved = solve("model=cash_machine", "solver=qvi", "data.kind=demand", "data.groups=each", f"data.path={path}")
    assert "5 absent days count as rows with no move" in solved.summary["data"]["notes"]


def test_a_fault_of_the_model_is_refused_once(fleet):
    with pytest.raises(InputError, match="No group can be solved. model.l=.*unknown name"):
        solve(*fleet[0], "data.groups=each", "model.l=visit+fee")


def test_what_to_do_today(fleet, tmp_path):
    solved = load(fleet[1])
    (tmp_path / "today.csv").write_text("machine;cash\n007;0,5\n'=SUM(A1);99\nstill;1\nnobody;1\n../up $x$;500\n")
    result = command(fleet[1], tmp_path / "today.csv", module="act")
    table = pd.read_csv(io.StringIO(result.stdout))
    assert table["jump"][:2].tolist() == pytest.approx([solved["007"].act(0.5), 0]) and table["jump"][2:].isna().all()
    assert [
        "constant" in table["message"][2],
        "not among them" in table["message"][3],
        "upper_bound" in table["message"][4],
    ] == [True] * 3
    assert command(fleet[1], "0", "--group", "007", module="act").stdout.startswith(
        f"At 0: raise by {solved['007'].act(0):g}"
    )
    assert "--group" in command(fleet[1], "0", module="act").stderr


def test_a_garbled_state_is_not_taken_for_the_header(fleet, tmp_path):
    (tmp_path / "today.csv").write_text("machine,cash\n007,about 5\nstill,1\nnew,2\n")
    assert "line 2: 'about 5'" in command(fleet[1], tmp_path / "today.csv", module="act").stderr


def test_pending_amounts_go_by_their_numbers(tmp_path):
    def pending(header):
        (tmp_path / "today.csv").write_text(f"machine,cash,{header}\na,5,20,10\n")
        return read_states(str(tmp_path / "today.csv"), settings_from([]).data, ["a"])[0].pending

    assert pending("Pending 2,Pending 1") == [10, 20]
    with pytest.raises(InputError, match="'pending 1', 'pending 3'. Number these"):
        pending("pending 1,pending 3")


def test_policy_iteration_does_not_go_in_a_circle(tmp_path):
    """On the rough grid for this series, the second policy leads back to the first."""
    path = synthetic.write_fleet(tmp_path / "f.csv", synthetic.withdrawals(30, 1095)[2:3])
    experiment = prepared(
        "model=cash_machine", "model.upper_bound=null", "solver=qvi", f"data.path={path}", "data.kind=demand"
    )
    assert experiment.solver.rough_fit(experiment.solver.first_scales).ending.converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [("0 --out jumps.csv", "is for a table"), ("summary.json --pending 3", "go with one state")],
)
def test_an_option_that_would_be_ignored_is_refused(default_run, arguments, message):
    result = command(".", *arguments.split(), module="act", cwd=default_run[0])
    assert result.returncode == 2 and message in result.stderr


def test_advice_for_one_state(default_run):
    assert command(default_run[0], "0", module="act").stdout == "At 0: wait.\n"
    assert command(default_run[0], "-2e0", module="act").stdout.startswith("At -2: raise by 1.88")
    assert "neither a state nor a file" in command(default_run[0], "lots", module="act").stderr


def test_an_unknown_group_is_named(fleet):
    solved = load(fleet[1])
    with pytest.raises(KeyError, match="^'07' is not a group of this run, whose groups include '007'"):
        solved["07"]
    assert solved.get("07") is None


def test_orders_keep_their_names_and_go_through_a_link(fleet, tmp_path):
    (tmp_path / "today.csv").write_text("machine,cash\n東京,1\n", encoding="utf-8")
    prelude = "import sys; sys.stdout.reconfigure(encoding='cp1252')"
    assert "東京,1" in command(fleet[1], tmp_path / "today.csv", module="act", prelude=prelude).stdout
    (tmp_path / "link.csv").symlink_to("orders.csv")
    command(fleet[1], tmp_path / "today.csv", "--out", tmp_path / "link.csv", module="act")
    assert (tmp_path / "link.csv").is_symlink() and "東京,1" in (tmp_path / "orders.csv").read_text(encoding="utf-8")


def test_a_bad_cell_in_a_short_table_of_states_is_named(tmp_path):
    (tmp_path / "today.csv").write_text("group,state\na,about 3\nb,2\n")
    with pytest.raises(InputError, match="line 2: 'about 3'"):
        read_states(str(tmp_path / "today.csv"), settings_from([]).data, ["a", "b"])
