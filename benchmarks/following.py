"""Plans that follow demand: on public files, on steady demand, and on many series."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import impulse_rl
from benchmarks.data import EACH_DEMAND, downloaded, on_downloads
from benchmarks.problems import forecasts, synthetic
from benchmarks.runs import ROOT, Process, Rows, scratch, timed, train
from impulse_rl.runs.finished import FinishedRun

FOLLOWING = (*EACH_DEMAND, "data.forecast=auto")
VN2_WEEKS, VN2_LEAD = 8, 2


def shop(h: float, K: float, p: float) -> tuple[str, ...]:
    return "model=shop", "model.lot=null", f"model.params.h={h}", f"model.params.K={K}", f"model.lower_cost={p}"


def savings(run: Process) -> str:
    """Against each rival, and against the rule fitted once on the series with the least demand."""
    own, *rivals = run.summary["backtest"]["policies"].values()
    table = pd.read_csv(run.directory / "policies.csv").dropna(subset="rival_cost")
    slowest = table.nlargest(len(table) // 3, "mean_move")
    parts = [f"{own['cost'] / rival['cost'] - 1:+.1%} against {rival['name']}" for rival in rivals]
    return "; ".join(
        [*parts, f"{slowest['backtest_cost'].sum() / slowest['rival_cost'].sum() - 1:+.1%} on the slowest third"]
    )


def orders_of(stocks: Path | str, overrides: Sequence[str], columns: Sequence[str] = ()) -> Process:
    """The run without a backtest, and `act` after it, as one."""
    run = train(*overrides, *FOLLOWING, "data.holdout=0")
    act = timed("-m", "impulse_rl", "act", str(run.directory), str(stocks), *columns)
    megabytes = max(run.megabytes, act.megabytes)
    return Process(run.directory, run.seconds + act.seconds, run.cpu_seconds + act.cpu_seconds, megabytes)


def following() -> Rows:
    files = {
        "nn5_cash_machines.csv": ("model=cash_machine",),
        "atm_four_machines.csv": (f"model_file={ROOT / 'examples/atm_costs.yaml'}",),
        "pharmacy_daily.csv": (*shop(0.1, 10, 4), "data.column=[M0*,N0*,R0*]"),
        "car_parts.csv": shop(0.2, 1, 8),
    }
    yield from on_downloads(files, savings, *FOLLOWING)
    if (sales := downloaded("vn2_sales.csv")).exists():
        given = f"data.path={sales}", f"data.in_stock={downloaded('vn2_in_stock.csv')}", f"model.lead_time={VN2_LEAD}"
        columns = "--state", "End Inventory", "In Transit W+1", "--pending", "In Transit W+2"
        run = orders_of(downloaded("vn2_state.csv"), (*shop(0.2, 0, 1), *given), columns)
        yield "VN2, to the week's orders", [run], ""
        for end in range(117, 158, 8):
            ours, rule = vn2_stretch(end, scratch())
            yield f"VN2, weeks {end - 7} to {end}", [], f"{ours:,.0f}; four weeks' mean {rule:,.0f}"


def vn2_stretch(end: int, directory: Path) -> list[float]:
    """The contest's game on the eight weeks before the `end`: our cost, and that of ordering up to four weeks' mean.

    Both start with two weeks' mean in stock and one more on its way. Orders are placed in six weeks running, and the
    costs of the last six count.
    """
    sales, in_stock = (pd.read_csv(downloaded(f"vn2_{name}.csv"), index_col=[0, 1]) for name in ("sales", "in_stock"))
    known, first = sales.where(in_stock[sales.columns]), end - VN2_WEEKS

    def usual(week: int) -> np.ndarray:
        return known.iloc[:, week - 13 : week].mean(axis=1).fillna(0).to_numpy()

    def planned(week: int, stock: np.ndarray, due: np.ndarray) -> np.ndarray:
        known.iloc[:, :week].to_csv(path := Path(directory, "known.csv"))
        data = {"path": path, "kind": "demand", "groups": "each", "forecast": "auto", "holdout": 0}
        impulse_rl.solve(
            model=forecasts.shop(0.2, 0, 1, lead_time=VN2_LEAD), data=data, run_dir=(run := Path(directory, f"{week}"))
        )
        plans, orders = FinishedRun.read(run).plans, np.zeros(len(stock))
        places = [k for k, name in enumerate(plans.briefs) if name in plans.rows]
        orders[places] = plans.advice([(row, stock[k], [due[k]]) for row, k in enumerate(places)], 0)["jump"]
        return orders

    costs = [0.0, 0.0]
    for k, policy in enumerate((planned, lambda week, stock, due: (4 * usual(week) - stock - due).clip(min=0).round())):
        stock, due = (2 * usual(first)).round(), usual(first).round()
        for week in range(first, end):
            order, left = (
                policy(week, stock, due) if week < end - VN2_LEAD else 0 * due,
                stock - sales.iloc[:, week].to_numpy(),
            )
            costs[k] += (week >= first + VN2_LEAD) * float((0.2 * left.clip(min=0) + (-left).clip(min=0)).sum())
            stock, due = left.clip(min=0) + due, order
    return costs


def steady() -> Rows:
    """What following costs where there is nothing to follow."""
    for kind, model in (("mixed", ("model=cash_machine",)), ("slow", shop(0.1, 10, 4)), ("regular", shop(0.1, 10, 4))):
        given = f"data.path={steady_file(kind)}", *model
        runs = [train(*given, *way) for way in (FOLLOWING, EACH_DEMAND)]
        planned, exact = (next(iter(run.summary["backtest"]["policies"].values()))["cost"] for run in runs)
        yield f"100 steady series, {kind}", runs[:1], f"{planned / exact - 1:+.2%} against not following"
    above = [
        forecasts.lost_sales_cost(
            forecasts.known_law(forecasts.shop(1, 0, p, lead_time=lead), 5, scratch()), 5, 1, 0, p, lead
        )
        / best
        - 1
        for (p, lead), best in forecasts.LOST_SALES.items()
    ]
    yield "a known law, lost sales", [], f"above the optimum by {', '.join(f'{share:.2%}' for share in above)}"


def steady_file(kind: str) -> Path:
    """Two years of 100 series that have one law each."""
    random = np.random.default_rng(0)
    demand = {
        "mixed": lambda: synthetic.withdrawals(100, 730),
        "slow": lambda: random.poisson(np.exp(random.uniform(-2.5, 1, (100, 1))), (100, 730)),
        "regular": lambda: random.normal(200, 20, (100, 730)).round(1),
    }
    return synthetic.write_fleet(scratch() / "steady.csv", demand[kind]())


def many_series() -> Rows:
    for series, days, is_wide in (
        (7500, 730, False),
        (30_000, 730, False),
        (30_000, 730, True),
        (30_490, 1941, True),
    ):
        with TemporaryDirectory() as directory:
            sales, stocks = large_files(series, days, is_wide, directory)
            for lead in (0, 2) if series == 30_000 else (0,):
                run = orders_of(stocks, (f"data.path={sales}", *shop(0.1, 10, 4), f"model.lead_time={lead}"))
                yield f"{series:,} × {days:,} days, {'wide' if is_wide else 'long'}, lead time {lead}", [run], ""


def large_files(series: int, days: int, is_wide: bool, directory: str) -> list[str]:
    """Of sales, and of today's stocks."""
    demand, paths = (
        synthetic.sales(series, days, usual=3),
        [Path(directory, name) for name in ("sales.csv", "stock.csv")],
    )
    names = pd.Index([f"item {k}" for k in range(series)], name="item")
    if is_wide:
        pd.DataFrame(demand, names, [f"d_{day + 1}" for day in range(days)]).to_csv(paths[0])
    else:
        synthetic.write_fleet(paths[0], demand, list(names), "item,sold")
    pd.DataFrame({"stock": demand[:, -3:].sum(1)}, names).to_csv(paths[1])
    return list(map(str, paths))


SECTIONS = (following, steady, many_series)
