"""`make bench`: one table of speed, memory and error. Run nothing else meanwhile.

Arguments choose sections, as in `make bench ARGS="data accounts"`; `all` runs every one.
"""

import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from statistics import median, stdev
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import psutil

Row = tuple[str, list["Process"], str]  # what, the processes that were timed, the result

ROOT = Path(__file__).resolve().parents[1]
PAPER_PATHS = "paths.branches=1 paths.count=4096 paths.steps=2000 paths.dt=0.01 paths.starts=uniform".split()
EACH_DEMAND = ("data.kind=demand", "data.groups=each", "solver=qvi")
FOLLOWING = (*EACH_DEMAND, "data.forecast=auto")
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
SCRATCH = TemporaryDirectory()


@dataclass(frozen=True)
class Run:
    directory: Path

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads((self.directory / "summary.json").read_text())

    def history(self, column: str) -> list[float]:
        with (self.directory / "history.csv").open() as file:
            return [float(row[column]) for row in csv.DictReader(file)]


@dataclass(frozen=True)
class Process(Run):
    seconds: float
    megabytes: float


def timed(*arguments: str, directory: Path = Path()) -> Process:
    """A child's peak memory starts from its parent's, so this script imports nothing heavy of its own."""
    started = time.perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, cwd=SCRATCH.name)
    with ThreadPoolExecutor(1) as watcher:
        together = watcher.submit(peak_with_workers, child.pid)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
    if status:
        sys.exit(f"Failed: {' '.join(arguments)}")
    alone = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Process(directory, seconds, max(alone, together.result()))


def peak_with_workers(pid: int) -> float:
    """The megabytes of a process and its children together, sampled until it ends."""
    peak = 0
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        while process.is_running():
            with suppress(psutil.Error):  # a worker may end meanwhile
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            time.sleep(0.5)
    return peak / 1e6


def train(*overrides: str) -> Process:
    directory = Path(mkdtemp(dir=SCRATCH.name))
    where = f"hydra.{'sweep' if '-m' in overrides else 'run'}.dir={directory}"
    return timed("-m", "impulse_rl", *overrides, where, directory=directory)


def seeds(count: int, *overrides: str) -> list[Process]:
    return [train(*overrides, f"seed={seed}") for seed in range(count)]


def study(name: str, *arguments: Any) -> Any:
    """Call a function of studies.py, or one named as "module:function", in a process of its own."""
    command = [sys.executable, str(ROOT / "scripts/studies.py"), name, json.dumps(arguments, default=str)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def spread(percentages: list[float], what: str) -> str:
    usual = f"{median(percentages):.2g}% {what}"
    return f"{usual}, worst {max(percentages):.2g}%" if len(percentages) > 1 else usual


def error(runs: Sequence[Run], reference: str = "randomized") -> str:
    return spread([100 * run.summary["errors"][reference] for run in runs], "error")


def excess(runs: list[Process]) -> str:
    return spread([run.summary["evaluation"]["percent_above_optimum"] for run in runs], "above the optimum")


def model_file(model: dict[str, Any] | str) -> str:
    if isinstance(model, str):
        return f"model={model}"
    path = Path(mkdtemp(dir=SCRATCH.name)) / "model.yaml"
    path.write_text(json.dumps(model))
    return f"model_file={path}"


@cache
def floor() -> list[Process]:
    return [timed("-c", "import torch") for _ in range(7)]


def speed() -> Iterator[Row]:
    yield "`import torch` (the floor)", floor(), ""
    yield "default", (runs := seeds(5)), error(runs)
    yield "`network=mlp`", (runs := seeds(3, "network=mlp")), error(runs)
    yield "the paper's paths", (runs := seeds(3, *PAPER_PATHS)), error(runs)
    yield "`experiment=paper`", (runs := seeds(1, "experiment=paper")), error(runs)
    runs = seeds(3, "solver=hjb")
    yield "`solver=hjb`", runs, f"{100 * runs[0].summary['diagnostics']['grid_error']:.2g}% estimated grid error"
    yield "10 times the paths", (runs := seeds(3, "paths.count=40960")), error(runs)


def unforked() -> Iterator[Row]:
    """Paths that never fork: the paper's own, and those that `auto` chooses."""
    for what, paths in {"the paper's paths": PAPER_PATHS, "`paths.branches=1`": ("paths.branches=1",)}.items():
        every = []
        for level in (1, 0.5, 0.1, 0.05):
            every += (runs := seeds(5, *paths, f"lambda1={level}"))
            yield f"{what}, λ = {level}", runs, error(runs)
        ratios = [run.summary["diagnostics"]["sampling_error"] / run.summary["errors"]["randomized"] for run in every]
        covered = sum(ratio >= 1 for ratio in ratios)
        yield "their stated error", [], f"covers {covered} of {len(ratios)}; {median(ratios):.1f} times the true one"
    for name, model in study("published_cases").items():
        yield f"case {name}, unforked", (runs := seeds(1, model_file(model), "paths.branches=1")), excess(runs)


def perceptron() -> Iterator[Row]:
    yield "`network=mlp paths.branches=1`", (runs := seeds(3, "network=mlp", "paths.branches=1")), error(runs)


def figures() -> Iterator[Row]:
    whole = timed(str(ROOT / "scripts/paper_figures.py"))
    runs = [Run(directory) for directory in Path(SCRATCH.name, "outputs/figures/runs").iterdir()]
    defaults = seeds(1)[0].summary["settings"]
    learner = ("solver", "td", "paths")
    usual = [run for run in runs if all(run.summary["settings"][key] == defaults[key] for key in learner)]
    yield "`make figures`", [whole], f"over the {len(usual)} runs of the default learner, {error(usual)}"


def protocol() -> Iterator[Row]:
    """How much the paper's protocol wavers, over the iterations in which it has levelled off."""
    sweep = train("-m", "experiment=paper", "lambda1=1,0.05", "seed=0,1,2", "hydra/launcher=joblib")
    jobs = [Run(path.parent) for path in sweep.directory.glob("*/summary.json")]
    for level in (1, 0.05):
        runs = [run for run in jobs if run.summary["settings"]["lambda1"] == level]
        wavering = [100 * stdev(run.history("error_classical")[10:]) for run in runs]
        yield f"λ = {level}", [], f"{error(runs)}; wavers by {min(wavering):.1f} to {max(wavering):.1f} points"


def dimension() -> Iterator[Row]:
    for dim in (2, 5, 10, 50):
        runs = seeds(3, "model=radial", f"model.dim={dim}", "lambda1=0.1")
        yield f"radial, d = {dim}", runs, error(runs)


def family() -> Iterator[Row]:
    runs = [train(model_file(model)) for model in study("random_problems", 30)]
    flagged = sum(run.summary["status"] != "converged" for run in runs)
    slowest = max(run.seconds for run in runs)
    yield "30 random problems", runs, f"{excess(runs)}; {flagged} not converged; slowest {slowest:.0f} s"


def cases() -> Iterator[Row]:
    for name, model in study("published_cases").items():
        yield f"case {name}, 5 seeds", (runs := seeds(5, model_file(model))), excess(runs)


def coverage() -> Iterator[Row]:
    covered, trials = study("coverage", 10)
    yield "95% intervals", [], f"{covered} of {trials} cover the exact cost"


def data() -> Iterator[Row]:
    costs = f"model_file={ROOT / 'examples/account.yaml'}"
    for law in ("gaussian", "student", "skewed"):
        learned, fitted = study("against_dynamic_program", law, mkdtemp(dir=SCRATCH.name))
        yield f"{law} flows", [], f"td {learned:.2f}% above the optimum, baseline {fitted:.1f}%"
    for rows in (10**5, 10**6, 10**7):
        path = study("long_file", rows, mkdtemp(dir=SCRATCH.name))
        yield f"{rows:,} rows", [train(costs, f"data.path={path}", "data.kind=flows")], ""


def periods() -> Iterator[Row]:
    for name, (model, start, least) in study("cases_with_answers").items():
        overrides = [model_file(model), *([] if start is None else [f"evaluation.start={start}"])]
        (run,) = runs = seeds(1, *overrides, "solver=qvi")
        found = run.summary["evaluation"]["mean_value"]
        yield f"{name}, qvi", runs, "" if least is None else f"{abs(found / least - 1):.0e} from the published cost"
        yield f"{name}, td", (runs := seeds(1, *overrides)), excess(runs)


def mixtures() -> Iterator[Row]:
    runs = [train(model_file(model)) for model in study("random_mixtures", 40)]
    above = study("against_grids", [run.directory for run in runs])
    slowest = max(run.seconds for run in runs) / median(run.seconds for run in floor())
    yield "40 mixed problems", runs, f"{spread(above, 'above an independent grid')}; slowest {slowest:.1f} × floor"


def stockpyl() -> Iterator[Row]:
    if find_spec("stockpyl") is None:
        yield "stockpyl", [], "not installed: see docs/benchmarks.md"
        return
    for what, seconds in study("against_stockpyl", 5).items():
        yield what, [], f"{seconds:.2f} s"


def fleet(sizes: tuple[int, ...] = (1000,)) -> Iterator[Row]:
    for count in sizes:
        path = study("fleet_file", count, mkdtemp(dir=SCRATCH.name))
        run = train("model=cash_machine", "model.upper_bound=null", f"data.path={path}", *EACH_DEMAND)
        yield f"{count:,} series of three years", [run], against_rivals(run)


def large_fleet() -> Iterator[Row]:
    return fleet((10_000,))


def downloads() -> Iterator[Row]:
    """The public files of docs/benchmarks.md, from the folder that DOWNLOADS names."""
    for name, overrides in DOWNLOADS.items():
        if (path := Path(os.environ.get("DOWNLOADS", ""), name).expanduser().resolve()).exists():
            yield name, [run := train(f"data.path={path}", *overrides)], against_rivals(run)
        else:
            yield name, [], "not found: set DOWNLOADS to the folder that holds it"


def shop(h: float, K: float, p: float) -> tuple[str, ...]:
    return "model=shop", "model.lot=null", f"model.params.h={h}", f"model.params.K={K}", f"model.lower_cost={p}"


def savings(run: Process) -> str:
    own, *rivals = run.summary["backtest"]["policies"].values()
    return "; ".join(f"{own['cost'] / rival['cost'] - 1:+.1%} against {rival['name']}" for rival in rivals)


def following() -> Iterator[Row]:
    """Plans on public files, from the folder that DOWNLOADS names."""
    folder = Path(os.environ.get("DOWNLOADS", "")).expanduser().resolve()
    files = {
        "nn5_cash_machines.csv": ("model=cash_machine",),
        "atm_four_machines.csv": (f"model_file={ROOT / 'examples/atm_costs.yaml'}",),
        "pharmacy_daily.csv": (*shop(0.1, 10, 4), "data.column=[M0*,N0*,R0*]"),
        "car_parts.csv": shop(0.2, 1, 8),
    }
    for name, overrides in files.items():
        if not (folder / name).exists():
            yield name, [], "not found: set DOWNLOADS to the folder that holds it"
            continue
        run = train(f"data.path={folder / name}", *overrides, *FOLLOWING)
        yield (
            name,
            [run],
            f"{savings(run)}, and {study('following:slowest_third', run.directory):+.1%} on the slowest third",
        )
    if (folder / "vn2_sales.csv").exists():
        given = f"data.path={folder / 'vn2_sales.csv'}", f"data.in_stock={folder / 'vn2_in_stock.csv'}"
        columns = "--state", "End Inventory", "In Transit W+1", "--pending", "In Transit W+2"
        yield (
            "VN2, to the week's orders",
            [orders_of(folder / "vn2_state.csv", (*given, *shop(0.2, 0, 1), "model.lead_time=2"), columns)],
            "",
        )
        for end in range(117, 158, 8):
            ours, rule = study("following:vn2_stretch", folder, end, mkdtemp(dir=SCRATCH.name))
            yield f"VN2, weeks {end - 7} to {end}", [], f"{ours:,.0f}; four weeks' mean {rule:,.0f}"


def orders_of(stocks: Path | str, overrides: Sequence[str], columns: Sequence[str] = ()) -> Process:
    """The run without a backtest, and `act` after it, as one."""
    run = train(*overrides, *FOLLOWING, "data.holdout=0")
    act = timed("-m", "impulse_rl", "act", str(run.directory), str(stocks), *columns)
    return Process(run.directory, run.seconds + act.seconds, max(run.megabytes, act.megabytes))


def steady() -> Iterator[Row]:
    """What following costs where there is nothing to follow."""
    for kind, model in (("mixed", ("model=cash_machine",)), ("slow", shop(0.1, 10, 4)), ("regular", shop(0.1, 10, 4))):
        given = f"data.path={study('following:steady_file', kind, mkdtemp(dir=SCRATCH.name))}", *model
        runs = [train(*given, *way) for way in (FOLLOWING, EACH_DEMAND)]
        planned, exact = (next(iter(run.summary["backtest"]["policies"].values()))["cost"] for run in runs)
        yield f"100 steady series, {kind}", runs[:1], f"{planned / exact - 1:+.2%} against not following"
    excess = study("following:above_lost_sales_optima", mkdtemp(dir=SCRATCH.name))
    yield "a known law, lost sales", [], f"above the optimum by {', '.join(f'{share:.2%}' for share in excess)}"


def many_series() -> Iterator[Row]:
    for series, days, is_wide in (
        (7500, 730, False),
        (30_000, 730, False),
        (30_000, 730, True),
        (30_490, 1941, True),
    ):
        with TemporaryDirectory() as directory:
            sales, stocks = study("following:large_files", series, days, is_wide, directory)
            for lead in (0, 2) if series == 30_000 else (0,):
                run = orders_of(stocks, (f"data.path={sales}", *shop(0.1, 10, 4), f"model.lead_time={lead}"))
                yield f"{series:,} × {days:,} days, {'wide' if is_wide else 'long'}, lead time {lead}", [run], ""


def extra_cost(rival: dict[str, Any], own: dict[str, Any]) -> str:
    extra, low, high = (cost / own["cost"] for cost in (rival["extra_cost"], *rival["extra_cost_interval"]))
    return f"{rival['name']} {extra:+.2%} ({low:+.2%} to {high:+.2%})"


def against_rivals(run: Process) -> str:
    """The extra cost of each other policy in the backtest."""
    own, *rivals = run.summary["backtest"]["policies"].values()
    parts = [extra_cost(rival, own) for rival in rivals]
    if counts := run.summary.get("fleet"):
        parts.append(f"dearer in {counts['cheaper']:,} of {counts['compared']:,} series")
    return "; ".join(parts)


def against_best_rule(run: Process) -> str:
    own = run.summary["evaluation"]
    best = min(own["rules"].values(), key=lambda rule: rule["cost"])
    return f"{extra_cost(best, own)}; {len(run.summary['warnings'])} warnings"


def accounts() -> Iterator[Row]:
    for dim in (2, 5, 20):
        run = train("model=multi_account", f"model.dim={dim}")
        yield f"{dim} accounts", [run], study("against_other_policies", run.directory)


def replenishment() -> Iterator[Row]:
    for number, model in study("replenishment_cases").items():
        runs = seeds(2, model_file(model), "evaluation.start=0")
        figures = study("against_published", number, [run.directory for run in runs])
        cost = figures.pop("cost")
        yield f"case {number}", runs, f"{cost:,.0f}; " + ", ".join(f"{by:+.2f}% on {n}" for n, by in figures.items())


def items() -> Iterator[Row]:
    for count in (50, 200):
        run = train(model_file(study("many_items", count)), "evaluation.start=0")
        yield f"{count} items", [run], against_best_rule(run)


def plain_rules() -> Iterator[Row]:
    for name, model in study("suited_to_rules").items():
        yield name, [run := train(model_file(model))], against_best_rule(run)


def beyond_grids() -> Iterator[Row]:
    for kind, models in study("problems_beyond_grids").items():
        for size, model in models.items():
            runs = seeds(2, model_file(model))
            yield f"{kind.replace('_', ' ')}, {size}", runs, study(kind, size, [run.directory for run in runs])


def against_exact(kind: str) -> Iterator[Row]:
    """The problems of `studies.<kind>`, each priced by `studies.<kind>_cost`. A large one has no qvi."""
    for name, (model, is_small, *overrides) in study(kind).items():
        for solver in ("qvi", "td") if is_small else ("td",):
            runs = seeds(2 if solver == "td" else 1, model_file(model), f"solver={solver}", *overrides)
            yield f"{name}, {solver}", runs, study(f"{kind}_cost", name, [run.directory for run in runs])


def orders() -> Iterator[Row]:
    yield from against_exact("order_problems")
    run = train("model=replenishment", "model.l=K * ceil(sum(xi) / 150) + sum(c * xi)")
    yield "`act` on 1,000 states of a dozen items on a truck", [], f"{study('act_seconds', run.directory):.2f} s"


def no_fixed_cost() -> Iterator[Row]:
    return against_exact("zipkin")


def random_orders() -> Iterator[Row]:
    runs = [train(model_file(model)) for model in study("random_pairs", 20)]
    above = study("against_qvi", [run.directory for run in runs])
    warned = sum(bool(run.summary["warnings"]) for run in runs)
    yield "20 random pairs of items", runs, f"{spread(above, 'above qvi')}; {warned} with a warning"


def clocks() -> Iterator[Row]:
    return against_exact("timed_problems")


def long_horizons() -> Iterator[Row]:
    for model, horizon in (("seasonal_shop", 52), ("exchange_horizon", 20)):
        for solver, length in product(("qvi", "td"), (horizon, 10 * horizon)):
            run = train(f"model={model}", "model.cycle=null", f"model.horizon={length}", f"solver={solver}")
            yield f"{model} until {length}, {solver}", [run], excess([run])


def workers() -> Iterator[Row]:
    sweep = ("-m", "sweep=lambda", "hydra/launcher=joblib")
    one, two = (train(*sweep, f"hydra.launcher.n_jobs={count}") for count in (1, 2))
    same = all(
        path.read_bytes() == (two.directory / path.relative_to(one.directory)).read_bytes()
        for path in one.directory.glob("*/value.csv")
    )
    yield "`sweep=lambda`, one worker", [one], ""
    yield (
        "two workers",
        [two],
        f"{one.seconds / two.seconds:.2f} times as fast; {'same' if same else 'DIFFERENT'} results",
    )


SECTIONS: dict[str, Callable[[], Iterator[Row]]] = {
    section.__name__: section
    for section in (
        *(speed, unforked, perceptron, figures, protocol, dimension, family, cases, coverage, accounts, workers),
        *(periods, mixtures, stockpyl, data, fleet, large_fleet, downloads, following, steady, many_series),
        *(replenishment, items, beyond_grids, plain_rules, orders, no_fixed_cost, random_orders),
        *(clocks, long_horizons),
    )
}


def main(names: list[str]) -> None:
    names = list(SECTIONS) if names == ["all"] else names or ["speed", "dimension", "family"]
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"No section {unknown.pop()}. Choose from all, {', '.join(SECTIONS)}.")
    unit = median(run.seconds for run in floor())
    print("| Run | Seconds | × floor | MB | Result |\n|---|--:|--:|--:|---|")
    for what, runs, result in (row for name in names for row in SECTIONS[name]()):
        cells = " | | "
        if runs:
            seconds = median(run.seconds for run in runs)
            cells = f"{seconds:.1f} | {seconds / unit:.1f} | {max(run.megabytes for run in runs):,.0f}"
        print(f"| {what} | {cells} | {result} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
