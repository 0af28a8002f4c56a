"""Plans on a forecast: the forecaster, the plan against exact answers, and the runs around them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import impulse_rl
from benchmarks.problems import synthetic
from benchmarks.problems.forecasts import LOST_SALES, known_law, lost_sales_cost, shop
from helpers import command, summary_of
from impulse_rl.experiment.following import backtest
from impulse_rl.forecast.following import follow
from impulse_rl.forecast.law import shortfalls
from impulse_rl.forecast.patterns import season_of

WEEK = np.array([0.3, 0.7, 0.7, 0.8, 1.0, 1.5, 2.0])
SHOP = shop(0.1, 10, 4)
DAYS = pd.date_range("2023-01-01", periods=400)


def file_of(directory, demand, name="sales.csv"):
    return synthetic.write_fleet(
        directory / name, np.atleast_2d(demand), list("abcdefgh")[: len(np.atleast_2d(demand))], "item,sold"
    )


def planned(path, model=SHOP, run_dir=None, **data):
    data = {"path": path, "kind": "demand", "forecast": "auto", "holdout": 0, "groups": "each"} | data
    return impulse_rl.solve(model=model, data=data, run_dir=run_dir)


def forecast_of(demand, season=7, periods=7):
    return follow(np.atleast_2d(demand).astype(float), season, np.ones(len(np.atleast_2d(demand)), int), periods)


@pytest.mark.parametrize(
    ("mean", "variance", "is_count"), [(5, 5, True), (0.2, 0.9, True), (30, 90, True), (20, 60, False), (1, 9, False)]
)
def test_the_law_has_the_shortfalls_of_its_textbook_form(mean, variance, is_count):
    found = shortfalls(*torch.tensor([[mean], [variance]]).double(), torch.tensor([is_count]), 60)[:, 0]
    if is_count:
        law = stats.nbinom(mean**2 / (variance - mean), mean / variance) if variance > mean else stats.poisson(mean)
        expected = [law.pmf(np.arange(999)) @ (np.arange(999) - j).clip(min=0) for j in range(60)]
    else:
        law = stats.gamma(mean**2 / (variance - 1 / 6), scale=(variance - 1 / 6) / mean)
        expected = [law.expect(lambda x, j=j: x - j, lb=j) for j in range(60)]
    assert found.numpy() == pytest.approx(expected, abs=2e-4)


def test_the_forecast_finds_the_season_the_level_and_the_variance():
    random = np.random.default_rng(0)
    demand = random.poisson(np.resize(WEEK, 350) * np.where(np.arange(350) < 300, 20, 40), (30, 350)).astype(float)
    demand[random.random(demand.shape) < 0.1] = np.nan
    assert forecast_of(demand).mean.mean(1).numpy() == pytest.approx(40 * WEEK, rel=0.08)
    steady = forecast_of(random.negative_binomial(5, 1 / 3, (200, 350)))
    assert (steady.variance / steady.mean).mean() == pytest.approx(3, rel=0.1)
    assert steady.mean.std() < 0.12 * 30**0.5  # so it has invented neither a season nor a trend


def test_a_series_borrows_the_fleets_season_unless_its_own_is_plain():
    random, year = np.random.default_rng(0), 1 + 0.6 * np.sin(2 * np.pi * np.arange(156) / 52)
    demand = random.poisson(np.vstack([np.tile(3 * year, (60, 1)), 0.3 * year, 200 * (2 - year)]))
    slow, contrary = (mean / mean.mean() for mean in forecast_of(demand, 52, 52).mean.T[-2:].numpy())
    assert np.abs(slow - year[:52]).mean() < 0.15 and np.abs(contrary - 2 + year[:52]).mean() < 0.1


def test_the_forecast_is_in_the_datas_unit_and_passes_over_the_time_before_a_launch():
    amounts = np.random.default_rng(0).gamma(4, 2.5, (3, 200))
    assert forecast_of(1e6 * amounts).variance.numpy() == pytest.approx(1e12 * forecast_of(amounts).variance.numpy())
    assert forecast_of(np.append(np.zeros(300), amounts[0, :15]), 1).mean[0, 0] == pytest.approx(
        amounts[0, :15].mean(), rel=0.15
    )


@pytest.mark.parametrize("season", [1, 4, 7, 12, 24])
def test_rows_without_dates_show_their_season(season):
    means = 20 + 10 * (np.arange(400) % season == 1)
    assert season_of(np.random.default_rng(0).poisson(means, (20, 400)).astype(float), "row") == season


@pytest.mark.parametrize(
    "model",
    [
        shop(1, 20, 9),
        shop(0.02, 50, 4, upper_bound=60),
        shop(1, 20, 9, lot=12),
        shop(1, 5, 9, max_jump=7),
        shop(1, 5, 9, allowed="xi >= 200") | {"f": "0.01 * x"},
        shop(0.2, "10 * ceil(xi / 20)", 9),
        shop(0, "10 + 2 * xi", 9, r=0.02),
        {"r": 0, "f": "max(x, -9 * x)", "l": 30, "directions": "up", "lead_time": 3},
        {"r": 0, "f": "max(x, -0.1 * x)", "l": 50, "directions": "up"},
        {"r": 0, "f": "max(x, -9 * x)", "l": 30, "directions": "up", "charge": "opening", "lead_time": 1},
    ],
    ids=str,
)
def test_on_a_known_law_the_plan_is_the_exact_policy(model, tmp_path):
    exact = impulse_rl.solve(
        model={"period": 1, "move": "-poisson(5)", "charge": "closing"} | model, solver="qvi", evaluation={"paths": 16}
    )
    ours, best = (solution.summary["policy"] for solution in (known_law(model, 5, tmp_path), exact))
    assert ours["lower_trigger"] == pytest.approx(best["lower_trigger"], abs=1)
    assert ours["lower_target"] == pytest.approx(best["lower_target"], abs=1, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "lead"), [(4, 1), (4, 4), (19, 2)])
def test_lost_sales_with_a_lead_time_are_within_two_percent_of_the_optimum(p, lead, tmp_path):
    solution = known_law(shop(1, 0, p, lead_time=lead), 5, tmp_path)
    assert lost_sales_cost(solution, 5, 1, 0, p, lead, 1500) == pytest.approx(LOST_SALES[p, lead], rel=0.02)


@pytest.mark.slow
def test_a_supplier_who_comes_once_a_week_brings_the_whole_weeks_demand(tmp_path):
    model = shop(0.1, 0, 9, allowed="t % 7 == 2")
    solution = known_law(model, 5, tmp_path)
    exact = impulse_rl.solve(
        model=model | {"period": 1, "move": "-poisson(5)", "charge": "closing", "cycle": 7},
        solver="qvi",
        evaluation={"paths": 16},
    )
    days = np.arange(28)
    assert solution.act(np.zeros(28), t=days).tolist() == exact.act(np.zeros(28), t=days).tolist()


def test_with_no_fixed_cost_each_day_has_its_own_newsvendor_level(tmp_path):
    path = file_of(tmp_path, np.random.default_rng(0).poisson(50 * np.resize(WEEK, 364)))
    solution = planned(path, shop(1, 0, 4), groups=None)
    assert solution.summary["settings"]["solver"]["name"] == "qvi"
    orders = pickle.loads(pickle.dumps(solution)).act(np.zeros(28), t=np.arange(28))
    assert (
        orders == pytest.approx(stats.poisson.ppf(0.8, 50 * np.resize(WEEK, 28)), rel=0.1) and (orders % 1 == 0).all()
    )
    assert solution.intensity(0.0) == np.inf and solution.value(200.0) > solution.value(0.0)
    with pytest.raises(ValueError, match="from 0 to 34, or run again"):
        solution.act(0.0, t=35)


@pytest.mark.slow
@pytest.mark.parametrize("model", [SHOP, shop(0.1, 0, 4, lead_time=2)], ids=["fixed cost", "pipeline"])
def test_changing_later_rows_changes_no_earlier_decision(model, tmp_path):
    demand = synthetic.sales(1, 100)[0].astype(float)
    changed = np.append(demand[:85], 3.5 * demand[:84:-1] + 0.25)
    for name, rows in (("old", demand), ("new", changed)):
        planned(file_of(tmp_path, rows), model, tmp_path / name, groups=None, holdout=0.3)
    old, new = (
        pd.read_csv(tmp_path / name / "backtest.csv").filter(like="jump").astype(float) for name in ("old", "new")
    )
    assert old[:16].equals(new[:16]) and old[:16].any().all()  # the decision of the first changed day is among them
    assert not old["planned_jump"].equals(new["planned_jump"])


@pytest.mark.slow
def test_nor_does_another_series_later_demand_change_one(tmp_path):
    demand = synthetic.sales(4, 60).astype(float)
    for name, factor in (("old", 1), ("new", 9)):
        demand[1:, 52:] *= factor
        planned(file_of(tmp_path, demand), run_dir=tmp_path / name, holdout=0.3)
    old, new = (pd.read_csv(tmp_path / name / "backtest.csv") for name in ("old", "new"))
    pd.testing.assert_frame_equal(old[:10], new[:10])


def test_the_backtest_beats_both_rules_and_charges_what_its_decisions_cost(tmp_path):
    demand = synthetic.sales(1, 300, seed=2)[0]
    report = planned(file_of(tmp_path, demand), run_dir=tmp_path / "run", groups=None, holdout=0.3).summary["backtest"]
    table, (own, *rivals) = pd.read_csv(tmp_path / "run/backtest.csv"), report["policies"].values()
    assert list(report["policies"]) == ["planned", "eoq_forecast", "eoq"]
    assert all(own["cost"] < rival["cost"] for rival in rivals)
    left = table["planned_state"] + table["planned_jump"] - demand[-90:]
    parts = {
        "holding": 0.1 * left.clip(0).sum(),
        "shortage": 4 * (-left).clip(0).sum(),
        "ordering": 10 * (table["planned_jump"] > 0).sum(),
    }
    assert own["cost_parts"] == pytest.approx(parts) and own["cost"] == pytest.approx(sum(parts.values()))
    plain = impulse_rl.solve(model=SHOP, solver="qvi", data={"path": tmp_path / "sales.csv", "kind": "demand"})
    assert rivals[1]["cost"] == pytest.approx(plain.summary["backtest"]["policies"]["eoq"]["cost"])
    assert any("data.forecast=auto" in warning for warning in plain.summary["warnings"])


@pytest.mark.slow
def test_an_interrupted_backtest_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, replay, calls = file_of(tmp_path, synthetic.sales(3, 50)), backtest.replay, []
    whole = planned(path, holdout=0.3).summary["backtest"]

    def interrupted(*arguments):
        calls.append(arguments[-1].done)
        if len(calls) == 2:
            raise KeyboardInterrupt
        replay(*arguments)

    for name, value in (("replay", interrupted), ("SAVED_EVERY", 0), ("ROWS", 6)):
        monkeypatch.setattr(backtest, name, value)
    with pytest.raises(KeyboardInterrupt):
        planned(path, run_dir=tmp_path / "run", holdout=0.3)
    resumed = planned(path, run_dir=tmp_path / "run", holdout=0.3).summary["backtest"]
    assert calls == [0, 8, 8] and resumed["policies"]["planned"]["cost"] == pytest.approx(
        whole["policies"]["planned"]["cost"]
    )


TERMS = pd.DataFrame(
    {
        "item": list("abcd"),
        "lead_time": [0, 1, 3, 1.5],
        "lot": [None, 6, None, None],
        "upper_bound": [30, None, None, None],
    }
)


@pytest.mark.slow
@pytest.mark.parametrize("is_in_data", [False, True])
def test_each_series_has_its_own_terms_and_a_bad_one_stops_nothing(is_in_data, tmp_path):
    demand = synthetic.sales(6, 70).astype(float)
    demand[4, 5:], demand[5] = np.nan, 0
    path = terms = file_of(tmp_path, demand)
    (pd.read_csv(path).merge(TERMS, how="left") if is_in_data else TERMS).to_csv(
        terms := path if is_in_data else tmp_path / "terms.csv", index=False
    )
    fleet = planned(path, run_dir=tmp_path / "run", group_params=terms, column="sold", holdout=0.2)
    table = pd.read_csv(tmp_path / "run/policies.csv", index_col="group")
    assert table["status"].tolist() == [*["converged"] * 3, "skipped", "skipped", "converged"]
    assert "lead_time=1.5 must be a whole number" in table["message"]["d"] and "too few rows" in table["message"]["e"]
    assert (
        fleet["a"].act(0.0) == 30
        and fleet["b"].act(0.0) % 6 == 0 < fleet["c"].act(0.0, [0, 0])
        and fleet["f"].act(0.0) == 0
    )
    assert {file.name for file in (tmp_path / "run").glob("[!.]*")} <= {
        "summary.json",
        "checkpoint.pt",
        "policies.csv",
        "plan.csv",
        "backtest.csv",
        "overview.png",
    }

    (tmp_path / "stock.csv").write_text(
        "item,shelf,back,van,ship,price\na,1,2,0,0,9\nb,0,0,0,0,9\nc,4,5,6,7,9\nd,1,1,0,0,9\nb,0,0,5,0,9\nz,1,1,0,0,9\n"
    )
    arguments = "act run stock.csv --state shelf back --pending van ship --out orders.csv".split()
    assert command(*arguments, module="__main__", cwd=tmp_path).returncode == 0
    orders = pd.read_csv(tmp_path / "orders.csv")
    assert orders["jump"][:3].tolist() == [fleet["a"].act(3.0), fleet["b"].act(0.0), fleet["c"].act(9.0, [6, 7])]
    assert orders["jump"][3:].isna().all() and orders["message"].notna().tolist() == [False] * 3 + [True] * 3


def test_own_terms_hold_without_a_forecast_too(tmp_path):
    TERMS.assign(lead_time=[0, 0, 1, 1.5]).rename(columns={"lead_time": "Lead Time"}).to_csv(
        tmp_path / "terms.csv", index=False
    )
    data = {
        "path": file_of(tmp_path, synthetic.sales(4, 70, usual=4)),
        "kind": "demand",
        "groups": "each",
        "holdout": 0,
    }
    fleet = impulse_rl.solve(
        model=shop(0.01, 10, 4), solver="qvi", data=data | {"group_params": tmp_path / "terms.csv"}
    )
    assert fleet["a"].act(0.0) == 30 and fleet["b"].act(1.0) % 6 == 0 and fleet["c"].summary["chosen"]["pipeline"]
    with pytest.raises(ValueError, match=r"lead_time=1\.5"):
        fleet["d"]


def test_the_table_tells_what_an_order_rests_on(tmp_path):
    known_law(shop(1, 0, 9, lead_time=1), 5, tmp_path)
    planned(
        tmp_path / "past.csv",
        shop(1, 0, 9, lead_time=1),
        tmp_path / "run",
        groups=None,
        forecast=tmp_path / "coming.csv",
    )
    (tmp_path / "stock.csv").write_text("stock\n6\n5000\n")
    assert command("run", "stock.csv", "--out", "orders.csv", module="act", cwd=tmp_path).returncode == 0
    (low, high), law, sold = pd.read_csv(tmp_path / "orders.csv").itertuples(), stats.poisson(5), np.arange(60)
    left = (6 - sold).clip(min=0)
    assert (low.forecast, low.stock_on_arrival) == pytest.approx((10, law.pmf(sold) @ left), rel=1e-3)
    assert low.chance_of_running_out == pytest.approx(law.pmf(sold) @ law.sf(left + low.jump), abs=1e-4)
    assert (high.jump, high.stock_on_arrival, high.chance_of_running_out) == (0, 4995, 0)


Z = stats.norm.ppf(0.9)
MAKERS = {
    "nixtla": lambda m, s: {
        "unique_id": "a",
        "ds": DAYS[60:100],
        "ETS": m,
        "ETS-lo-80": m - Z * s,
        "ETS-hi-80": m + Z * s,
    },
    "prophet": lambda m, s: {
        "": range(40),
        "ds": DAYS[60:100],
        "trend": 1,
        "yhat_lower": m - Z * s,
        "yhat_upper": m + Z * s,
        "trend_lower": 1,
        "trend_upper": 1,
        "yhat": m,
    },
    "autogluon": lambda m, s: (
        {"item_id": "a", "timestamp": DAYS[60:100], "mean": m}
        | {f"0.{k}": m + stats.norm.ppf(k / 10) * s for k in range(1, 10)}
    ),
    "quantiles": lambda m, s: {"item": "a", "date": DAYS[60:100], "p50": m, "p90": m + Z * s},
    "spread": lambda m, s: {"date": DAYS[60:100], "forecast": m, "sd": s},
}


@pytest.mark.parametrize("maker", MAKERS)
def test_a_file_of_forecasts_is_read_as_its_maker_wrote_it(maker, tmp_path):
    means = np.where(np.arange(40) == 3, 400.0, 100.0)
    pd.DataFrame(MAKERS[maker](means, 10.0)).to_csv(tmp_path / "own.csv", index=False)
    solution = planned(
        file_of(tmp_path, np.full(60, 20.5)), shop(1, 0, 9), groups=None, forecast=tmp_path / "own.csv", holdout=0.3
    )
    assert solution.act([0, 0], t=[0, 3]) == pytest.approx([100 + 10 * Z, 400 + 10 * Z], abs=3)
    assert "backtest" not in solution.summary and "cutoff" in solution.summary["warnings"][0]


@pytest.mark.slow
def test_own_forecasts_are_replayed_only_where_the_file_says_when_they_were_made(tmp_path):
    demand = np.random.default_rng(0).poisson(20, 100) * np.where(np.arange(100) % 9, 1, 5)
    rows = [
        ("a", DAYS[day], DAYS[made], np.append(demand, [20] * 9)[day])
        for made in (79, 84, 89, 99)
        for day in range(made + 1, made + 6)
    ]
    pd.DataFrame(rows, columns=["unique_id", "ds", "cutoff", "oracle"]).assign(y=0).to_csv(
        tmp_path / "own.csv", index=False
    )
    arguments = {"groups": None, "forecast": tmp_path / "own.csv", "holdout": 0.3, "run_dir": tmp_path / "run"}
    solution = planned(file_of(tmp_path, demand), shop(1, 0, 9), **arguments)
    own, _, fitted = solution.summary["backtest"]["policies"].values()
    assert (
        solution.summary["backtest"]["earlier_rows"] == 80
        and own["service"]["demand_met"] == 1 > fitted["service"]["demand_met"]
    )
    assert pd.read_csv(tmp_path / "run/backtest.csv")["planned_cost"][14:].nunique() == 1
    assert "own past" in " ".join(solution.summary["data"]["notes"])
    (tmp_path / "own.csv").write_text((tmp_path / "own.csv").read_text().replace(",20,", ",21,"))
    with pytest.raises(ValueError, match=r"other contents of data\.forecast"):
        planned(tmp_path / "sales.csv", shop(1, 0, 9), **arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ds,mean\n2020-01-01,3", "after its last row"),
        ("ds,A,B\n2023-03-02,3,4", "could each be the forecast"),
        ("ds,mean\n2023-03-02,3\n2023-03-02,4", "line 3: this series already"),
        ("ds,mean,sd\n2023-03-02,3,-1", "line 2: the spread is negative"),
        ("item,mean\na,3", "needs a column of dates"),
        ("ds,mean\n2023-03-02,3\n2023-03-03,4\n2023-03-04,many", "line 4: 'many'"),
    ],
)
def test_a_bad_file_of_forecasts_is_refused(text, message, tmp_path):
    (tmp_path / "own.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        planned(file_of(tmp_path, synthetic.sales(1, 60)), groups=None, forecast=tmp_path / "own.csv")


@pytest.mark.parametrize(
    "override", ["solver=td", "data.kind=flows", "data.groups=joint", "model.horizon=9", "model.directions=down"]
)
def test_what_cannot_be_planned_is_refused(override):
    with pytest.raises(ValueError, match=f"data.forecast cannot go with {override}"):
        impulse_rl.solve("model=shop", "data.path=sales.csv", "data.kind=demand", "data.forecast=auto", override)


def test_costs_that_cannot_be_planned_or_replayed_say_so(tmp_path):
    path = file_of(tmp_path, synthetic.sales(1, 60))
    with pytest.raises(ValueError, match="no order is too large"):
        planned(path, shop(0, 10, 4), groups=None)
    with pytest.raises(ValueError, match=r"at t = 3 it asks for open\[3\]"):
        planned(path, SHOP | {"allowed": "open[t] > 0", "params": {"open": [1, 0, 1]}}, groups=None)
    summary = planned(path, shop(0.1, "price[t] * xi", 4, params={"price": [1] * 99}), groups=None, holdout=0.3).summary
    assert "backtest" not in summary and "t is negative" in summary["warnings"][0]


def test_one_freak_sale_does_not_set_the_plan():
    demand = np.random.default_rng(0).gamma(9, 10, 200)
    usual, freak = forecast_of(demand), forecast_of(np.where(np.arange(200) == 190, 9000, demand))
    assert freak.quantile(0.95).mean() < 1.4 * usual.quantile(0.95).mean()


@pytest.mark.parametrize(("means", "words"), [(np.full(200, 9), None), (np.linspace(5, 15, 200), "changes its level")])
def test_a_run_without_a_forecast_names_one_only_where_it_would_help(means, words, tmp_path):
    data = {"path": file_of(tmp_path, np.random.default_rng(0).poisson(means)), "kind": "demand", "holdout": 0}
    warnings = impulse_rl.solve(model=SHOP, solver="qvi", data=data, evaluation={"paths": 16}).summary["warnings"]
    assert [words in warning for warning in warnings if "data.forecast=auto" in warning] == [True] * bool(words)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", ["data.group=a", "data.groups=each data.holdout=0", "data.groups=sum model.lead_time=1 data.holdout=0"]
)
def test_each_kind_of_run_is_drawn_and_can_be_repeated(arguments, tmp_path):
    file_of(tmp_path, synthetic.sales(2, 40))
    given = f"model=shop data.path=sales.csv data.kind=demand data.forecast=auto hydra.run.dir=run {arguments}"
    result = command(*given.split(), cwd=tmp_path, pictures=True)
    assert (result.returncode, result.stderr) == (0, "") and (tmp_path / "run/overview.png").exists()
    assert command("run", "again", module="repeat", cwd=tmp_path).returncode == 0
    assert summary_of(tmp_path / "run")["forecast"] == summary_of(tmp_path / "again")["forecast"]
