"""`data.groups=joint`, and the other runs on data that learn on their own paths."""

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.problems import synthetic
from helpers import QUICK, command, prepared, problem_for
from impulse_rl import solve
from impulse_rl.errors import InputError
from impulse_rl.numerics.random import Random

pytestmark = pytest.mark.usefixtures("quick_tuning")

TINY = ("td.iterations=10", "paths.count=512", QUICK)
COSTS = {"r": 0, "f": "h * x", "l": 30, "params": {"h": 1}, "directions": "up", "lower_bound": 0, "lower_cost": 9}


@pytest.fixture
def joint(tmp_path):
    """Two items that sell alike, and one that sells when they do not."""
    busy = np.random.default_rng(0).integers(0, 2, 200)
    path = synthetic.write_fleet(tmp_path / "sales.csv", np.array([8 * busy, 3 * busy, 5 - 5 * busy]), ["a", "b", "c"])
    return {"path": path, "kind": "demand", "groups": "joint"}


def test_whole_rows_are_drawn(joint):
    problem = problem_for(model=COSTS, data=joint)
    x = torch.zeros(1, 3, dtype=torch.float64)
    assert problem.dynamics.fork(x, x[:, 0], 500, Random(0))[0].unique(dim=0).tolist() == [[-8, -3, 0], [0, 0, -5]]
    assert problem.names == ("a", "b", "c") and problem.f(x + 2) == 6


def test_each_group_gets_its_parameters(joint, tmp_path):
    (tmp_path / "params.csv").write_text("machine,h\nc,100\na,10\n")
    problem = problem_for(model=COSTS, data=joint | {"group_params": tmp_path / "params.csv"})
    assert problem.f(torch.eye(3, dtype=torch.float64)).tolist() == [10, 1, 100]


def test_a_blank_drops_its_whole_row_and_a_total_is_no_item(tmp_path):
    rows = [
        f"{day},{k % 3},{'' if k == 7 else k % 5},9"
        for k, day in enumerate(pd.date_range("2024-01-01", periods=99).date)
    ]
    (tmp_path / "wide.csv").write_text("\n".join(["date,a,b,Total", *rows]))
    data = {"path": tmp_path / "wide.csv", "kind": "demand", "groups": "joint"}
    assert (-prepared(model=COSTS, data=data).history.moves).tolist() == [[k % 3, k % 5] for k in range(99) if k != 7]
    with pytest.raises(InputError, match="data.groups=joint takes 2 to 200 groups"):
        problem_for(model=COSTS, data=data | {"column": ["a", "Total"]})


@pytest.mark.slow
def test_the_backtest_is_what_act_would_have_cost(joint, tmp_path):
    solution = solve(*TINY, model=COSTS, data=joint, evaluation={"start": 4}, run_dir=tmp_path / "run")
    earlier = solve(*TINY, model=COSTS, data=_earlier(joint), evaluation={"start": 4})
    x, cost = np.full(3, 4.0), 0
    for demand in pd.read_csv(joint["path"])["withdrawn"].to_numpy().reshape(-1, 3)[-60:]:
        left = x + (xi := earlier.act(x)) - demand
        x, cost = left.clip(min=0), cost + 30 * xi.any() + np.maximum(left, -9 * left).sum()
    policies = solution.summary["backtest"]["policies"]
    assert policies["learned"]["cost"] == pytest.approx(cost) and {"periodic", "own_bands", "together"} < set(policies)
    assert (tmp_path / "run/overview.png").exists() and (tmp_path / "run/backtest.png").exists()

    (tmp_path / "today.csv").write_text("item,stock\nc,0\nA,0\n")
    assert "has 0 states for 'b'" in command(tmp_path / "run", tmp_path / "today.csv", module="act").stderr
    (tmp_path / "today.csv").write_text("item,stock\nc,0\nA,0\nb,99\n")
    printed = command(tmp_path / "run", tmp_path / "today.csv", module="act").stdout
    assert [float(line.split(",")[2]) for line in printed.splitlines()[1:]] == solution.act([0, 99, 0])[
        [2, 0, 1]
    ].tolist()


@pytest.mark.slow
def test_a_fleet_keeps_a_pipeline_for_each_series(joint):
    data = joint | {"groups": "each", "group_column": "machine", "path": _only_a(joint["path"])}
    solution, earlier = (
        solve(*TINY, model=COSTS | {"lead_time": 2}, data=each)["a"] for each in (data, _earlier(data))
    )
    (stock, pipeline), cost = (0.0, [0.0, 0.0]), 0
    for demand in pd.read_csv(joint["path"]).query("machine == 'a'")["withdrawn"][-60:]:
        stock += pipeline.pop(0)
        pipeline.append(order := earlier.act(stock, pipeline))
        cost += 30 * (order > 0) + max(stock - demand, 9 * (demand - stock))
        stock = max(stock - demand, 0)
    assert solution.summary["backtest"]["policies"]["learned"]["cost"] == pytest.approx(cost)


def _only_a(path):
    pd.read_csv(path).query("machine == 'a'").to_csv(only := path.with_name("a.csv"), index=False)
    return only


def _earlier(data):
    """The rows before the backtest."""
    table = pd.read_csv(data["path"])
    table[: round(0.7 * len(table))].to_csv(path := data["path"].with_name("earlier.csv"), index=False)
    return data | {"path": path, "holdout": 0}
