import shutil

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.data import against_dynamic_program
from benchmarks.problems import synthetic
from helpers import ACCOUNT, QUICK, ROOT, column, command, contents, levels, model, prepared, problem_for, summary_of
from impulse_rl import solve
from impulse_rl.experiment.data_warnings import data_warnings
from impulse_rl.numerics.random import Random
from impulse_rl.policies.textbook import miller_orr
from impulse_rl.problem.dynamics.observed import Observed
from impulse_rl.reports.summary import LEVELS
from impulse_rl.simulation.backtest import block_bootstrap


def data(tmp_path, values, kind="flows"):
    return {"path": synthetic.write_flows(tmp_path / "data.csv", values, dated=False), "kind": kind}


@pytest.mark.slow
@pytest.mark.parametrize("law", ["gaussian", "student", "skewed"])
def test_against_a_dynamic_program(law, tmp_path):
    learned, baseline = against_dynamic_program(law, tmp_path)
    assert learned < 0.1 and baseline > 2


@pytest.mark.slow
def test_the_backtests_policy_never_sees_the_later_rows(tmp_path):
    flows, found = synthetic.flows("student", 400), []
    for later in (flows[280:], 5 * flows[280:]):
        balance = np.concatenate([[0], flows[:280], later]).cumsum().round(2)
        found.append(
            solve(QUICK, "paths.count=512", model_file=ACCOUNT, data=data(tmp_path, balance, "levels")).summary
        )
    tested = [summary["backtest"]["policies"]["learned"]["levels"] for summary in found]
    assert tested[0] == tested[1] and levels(found[0]) != levels(found[1])
    assert "Volatility shifts" in found[1]["warnings"][-1]


def test_advice_follows_a_level_that_has_doubled(tmp_path):
    sold = np.random.default_rng(0).poisson(np.repeat([10, 20], [210, 90]))
    shop = ("model=shop", "model.lot=1", "solver=qvi", QUICK)
    usual, whole = (solve(*shop, data=data(tmp_path, sold, "demand") | {"holdout": share}) for share in (0.3, 0))
    earlier = solve(*shop, data=data(tmp_path, sold[:210], "demand") | {"holdout": 0})
    assert levels(usual.summary) == levels(whole.summary) and usual.act(0) == whole.act(0) > earlier.act(0) + 10
    assert usual.summary["backtest"]["policies"]["exact"]["levels"] == levels(earlier.summary)


def test_a_finished_run_on_data_of_an_earlier_release_stays_as_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    shared = ("solver=qvi", "data.path=examples/withdrawals.csv", "data.kind=demand")
    own = {"series": ("model=shop", "data.group=Market", QUICK), "fleet": ("model=cash_machine", "data.groups=each")}
    for name, overrides in own.items():
        old = shutil.copytree(ROOT / f"tests/fixtures/v1_{name}", tmp_path / name)
        before = contents(old)
        solve(*shared, *overrides, run_dir=old)
        assert before.items() <= contents(old).items()


def test_moves_far_larger_than_the_band(tmp_path):
    """Nearly every row needs a jump, so one is put off only while h|x| < K + k|x|."""
    summary = solve(QUICK, data=data(tmp_path, 1000 * synthetic.flows("gaussian", 300))).summary
    low, up_to, down_to, high = levels(summary)
    assert up_to == down_to == 0 and {-low, high} <= {4, 5}  # whole numbers, and at 4 it is a tie


@pytest.mark.slow
def test_the_backtest_adds_up_and_text_stays_text(tmp_path):
    flows, header = synthetic.flows("gaussian", 300), "=cost $a_$"
    path = synthetic.write_flows(tmp_path / "f.csv", flows, header=header)
    overrides = [
        f"data.path={path}",
        f"data.column={header}",
        "data.kind=flows",
        "data.dt=2",
        "evaluation.band=[-40,0,10,50]",
    ]
    result = command("-m", *overrides, "solver=baseline", QUICK, f"hydra.sweep.dir={tmp_path / 's'}", pictures=True)
    assert result.returncode == 0, result.stdout
    assert pd.read_csv(tmp_path / "s/results.csv")["data.column"][0] == "'" + header
    assert (tmp_path / "s/0/backtest.png").exists()
    x = cost = count = 0
    for flow in flows[210:]:
        target = 0 if x <= -40 else 10 if x >= 50 else x
        cost, count = cost + 2 * abs(target) + (target != x) * (2 + abs(target - x) / 2), count + (target != x)
        x = target + flow
    backtest = summary_of(tmp_path / "s/0")["backtest"]
    assert backtest["policies"]["your_band"]["cost"] == pytest.approx(cost)
    assert backtest["policies"]["your_band"]["interventions"] == count
    cheapest = min(backtest["policies"], key=lambda name: backtest["policies"][name]["cost"])
    assert ("does not win" in backtest["verdict"]) == (cheapest != "baseline")


@pytest.mark.slow
def test_paths_whose_moves_depend_on_the_state(tmp_path):
    random, x = np.random.default_rng(0), [0.0]
    for noise in random.standard_normal(30000):
        x.append(x[-1] + 0.02 * (0.5 - x[-1]) + 0.4 * 0.02**0.5 * noise)
    problem = model("0.5 - x", 0.4, f="10 * x ** 2", l="0.3 + 0.1 * abs(xi)", x_range=[-1, 1.5])
    learned = solve(QUICK, model=problem, data=data(tmp_path, np.array(x), "paths") | {"dt": 0.02}).summary
    scored = solve(QUICK, model=problem, solver="qvi", evaluation={"band": levels(learned)}).summary
    assert scored["evaluation"]["own_band"]["percent_above_optimum"] < 1.5


def test_every_observed_move_is_used_once():
    moves = torch.tensor(synthetic.flows("skewed", 777))
    dynamics = Observed(moves, None, 1.0)
    after = dynamics.fork(column([0]), torch.ones(1), dynamics.size, Random(0))
    assert torch.equal(after.flatten(), moves.sort().values)


def test_the_shape_of_a_move_may_depend_on_the_state():
    states, skewed = torch.linspace(-1, 1, 4000).double(), torch.tensor(synthetic.flows("skewed", 4000)) + 2
    dynamics = Observed(states.sign() * skewed, states, 1.0)
    moves = dynamics.fork(column([-0.7, 0.7]), torch.ones(2), dynamics.size, Random(0))[..., 0]
    assert ((moves - moves.mean(1, keepdim=True)) ** 3).mean(1).sign().tolist() == [1, -1]


def test_warnings_about_the_data(tmp_path):
    def warnings(values, kind="flows", policy=(None,) * 4):
        experiment = prepared(data=data(tmp_path, values, kind))
        return " ".join(
            data_warnings(
                experiment.history, experiment.solver.problem.dynamics.profile, dict(zip(LEVELS, policy, strict=True))
            )
        )

    flows = synthetic.flows("gaussian", 2000)
    assert warnings(flows) == ""
    assert "at lag 1" in warnings(flows[1:] + flows[:-1])
    assert "Volatility" not in warnings(np.append(np.zeros(100), flows[:20] * (np.arange(20) % 9 == 0)))
    assert "too thin to support the upper trigger 500 (0 rows)" in warnings(flows, "paths", (-20, 0, 0, 500))


def test_miller_orr():
    assert miller_orr(problem_for(), 0, 6) == pytest.approx([0, 54 ** (1 / 3), 54 ** (1 / 3), 3 * 54 ** (1 / 3)])
    assert miller_orr(problem_for("model.f=x*x"), 0, 6) is None


def test_the_block_bootstrap_allows_for_dependence():
    values = Random(0).normal(1000).repeat_interleave(10)
    low, high = block_bootstrap(values, 100, Random(1))
    assert (high - low) / 2 == pytest.approx(1.96 * 10 * 1000**0.5, rel=0.2)
