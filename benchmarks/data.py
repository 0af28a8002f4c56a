"""Policies from files: one series, a fleet, and public downloads."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

import impulse_rl
from benchmarks.problems import discrete, synthetic
from benchmarks.runs import ROOT, Process, Rows, extra_cost, scratch, train

ACCOUNT = ROOT / "examples/account.yaml"


EACH_DEMAND = ("data.kind=demand", "data.groups=each", "solver=qvi")


DOWNLOADS = {
    "atm_four_machines.csv": (f"model_file={ROOT / 'examples/atm_costs.yaml'}", *EACH_DEMAND),
    "atm_one_machine.csv": (
        f"model_file={ROOT / 'examples/atm_costs.yaml'}",
        "model.params.visit=2000",
        "data.column=Total amount Withdrawn",
        "data.kind=demand",
        "solver=qvi",
    ),
    "pharmacy_daily.csv": ("model=shop", "model.lot=null", "data.column=[M0*,N0*,R0*]", *EACH_DEMAND),
    "treasury_balance_daily.csv": (
        f"model_file={ROOT / 'examples/treasury_costs.yaml'}",
        "data.kind=levels",
        "data.column=balance",
    ),
}


def downloaded(name: str) -> Path:
    return Path(os.environ.get("DOWNLOADS", ""), name).expanduser().resolve()


def on_downloads(files: dict[str, tuple[str, ...]], result: Callable[[Process], str], *overrides: str) -> Rows:
    """The public files of docs/benchmarks.md, from the folder that DOWNLOADS names."""
    for name, own in files.items():
        if (path := downloaded(name)).exists():
            yield name, [run := train(f"data.path={path}", *own, *overrides)], result(run)
        else:
            yield name, [], "not found: set DOWNLOADS to the folder that holds it"


def against_rivals(run: Process) -> str:
    """The extra cost of each other policy in the backtest."""
    own, *rivals = run.summary["backtest"]["policies"].values()
    parts = [extra_cost(rival, own) for rival in rivals]
    if counts := run.summary.get("fleet"):
        parts.append(f"dearer in {counts['cheaper']:,} of {counts['compared']:,} series")
    return "; ".join(parts)


def against_dynamic_program(law: str, directory: Path) -> list[float]:
    """The percentage above the optimum, for td and for the baseline, on 2,500 flows that all count."""
    flows = synthetic.flows(law, 2500)
    data = {"path": synthetic.write_flows(directory / "flows.csv", flows), "kind": "flows", "holdout": 0}
    solutions = [
        impulse_rl.solve(solver=name, model_file=ACCOUNT, data=data, evaluation={"paths": 16})
        for name in ("td", "baseline")
    ]
    model = solutions[0].summary["settings"]["model"]
    p = model["params"]
    problem = discrete.daily(
        np.linspace(-900, 900, 1201),
        flows,
        lambda x: p["interest"] * x.clip(min=0) - p["overdraft"] * x.clip(max=0),
        lambda xi: p["fee"] + p["commission"] * np.abs(xi),
        model["r"],
    )
    return problem.percent_above_optimum(solutions)


def data() -> Rows:
    for law in ("gaussian", "student", "skewed"):
        learned, fitted = against_dynamic_program(law, scratch())
        yield f"{law} flows", [], f"td {learned:.2f}% above the optimum, baseline {fitted:.1f}%"
    for rows in (10**5, 10**6, 10**7):
        path = synthetic.write_flows(scratch() / "flows.csv", synthetic.flows("student", rows), dated=False)
        yield f"{rows:,} rows", [train(f"model_file={ACCOUNT}", f"data.path={path}", "data.kind=flows")], ""


def fleet(sizes: tuple[int, ...] = (1000,)) -> Rows:
    for count in sizes:
        path = synthetic.write_fleet(scratch() / "fleet.csv", synthetic.withdrawals(count, 3 * 365))
        run = train("model=cash_machine", "model.upper_bound=null", f"data.path={path}", *EACH_DEMAND)
        yield f"{count:,} series of three years", [run], against_rivals(run)


def large_fleet() -> Rows:
    return fleet((10_000,))


def downloads() -> Rows:
    return on_downloads(DOWNLOADS, against_rivals)


SECTIONS = (data, fleet, large_fleet, downloads)
