"""Timed runs of the command, and the words in which a row of the table reports them."""

import csv
import json
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import impulse_rl

Rows = Iterator[tuple[str, list["Process"], str]]  # what, the processes that were timed, the result

ROOT = Path(__file__).resolve().parents[1]
SCRATCH = TemporaryDirectory()


@dataclass(frozen=True)
class Run:
    directory: Path

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads((self.directory / "summary.json").read_text())

    @cached_property
    def solution(self) -> Any:
        return impulse_rl.load(self.directory)

    def history(self, column: str) -> list[float]:
        with (self.directory / "history.csv").open() as file:
            return [float(row[column]) for row in csv.DictReader(file)]


@dataclass(frozen=True)
class Process(Run):
    seconds: float
    cpu_seconds: float
    megabytes: float


def scratch() -> Path:
    return Path(mkdtemp(dir=SCRATCH.name))


def timed(*arguments: str, directory: Path = Path()) -> Process:
    """Python with these arguments."""
    command = [sys.executable, str(ROOT / "benchmarks/stopwatch.py"), sys.executable, *arguments]
    child = subprocess.run(command, stdout=subprocess.PIPE, cwd=SCRATCH.name)
    if child.returncode:
        sys.exit(f"Failed: {' '.join(arguments)}")
    return Process(directory, *map(float, child.stdout.split()))


def train(*overrides: str) -> Process:
    directory = scratch()
    where = f"hydra.{'sweep' if '-m' in overrides else 'run'}.dir={directory}"
    return timed("-m", "impulse_rl", *overrides, where, directory=directory)


def seeds(count: int, *overrides: str) -> list[Process]:
    return [train(*overrides, f"seed={seed}") for seed in range(count)]


def model_file(model: dict[str, Any] | str) -> str:
    if isinstance(model, str):
        return f"model={model}"
    path = scratch() / "model.yaml"
    path.write_text(json.dumps(model))
    return f"model_file={path}"


@cache
def floor() -> list[Process]:
    return [timed("-c", "import torch") for _ in range(7)]


def spread(percentages: list[float], what: str) -> str:
    usual = f"{median(percentages):.2g}% {what}"
    return f"{usual}, worst {max(percentages):.2g}%" if len(percentages) > 1 else usual


def error(runs: Sequence[Run], reference: str = "randomized") -> str:
    return spread([100 * run.summary["errors"][reference] for run in runs], "error")


def excess(runs: list[Process]) -> str:
    return spread([run.summary["evaluation"]["percent_above_optimum"] for run in runs], "above the optimum")


def extra_cost(rival: dict[str, Any], own: dict[str, Any]) -> str:
    extra, low, high = (cost / own["cost"] for cost in (rival["extra_cost"], *rival["extra_cost_interval"]))
    return f"{rival['name']} {extra:+.2%} ({low:+.2%} to {high:+.2%})"


def against_known(
    name: str, model: dict[str, Any], cost: Callable[[Any], float], known: float | None, is_small: bool, *overrides: str
) -> Rows:
    """Each solver's policy, priced by `cost(act)`. A problem that is not small has no qvi."""
    for solver in ("qvi", "td") if is_small else ("td",):
        runs = seeds(2 if solver == "td" else 1, model_file(model), f"solver={solver}", *overrides)
        worst = max(cost(run.solution.act) for run in runs)
        yield (
            f"{name}, {solver}",
            runs,
            f"{worst:.6f}" + (f", {worst / known - 1:+.4%} against {known}" if known else ""),
        )
