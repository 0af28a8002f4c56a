"""results.csv and the closing table of a sweep, made from its run directories alone."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from impulse_rl.config.arguments import typed_values
from impulse_rl.errors import InputError
from impulse_rl.reports.summary import FINISHED, LEVELS
from impulse_rl.reports.text import number
from impulse_rl.runs.identity import flatten, identity, read_summary
from impulse_rl.runs.sweep import JobRecord, read_jobs
from impulse_rl.system.files import write_csv

LABELS = ("job", "directory", "seed")  # these tell jobs apart, but not problems
MEASURES = {"error_randomized": "error %", "error_classical": "from classical %", "cost": "cost", "seconds": "seconds"}


@dataclass(frozen=True)
class Row:
    settings: dict[str, Any]  # the columns that say which job this is
    results: dict[str, Any]
    problem: dict[str, Any]  # all that decides its results but the seed; empty if it has none


def write_results(sweep: Path) -> list[str]:
    """Write results.csv, and return the lines for the terminal. There are none if no job has started."""
    records = sorted(read_jobs(sweep).values(), key=lambda record: (record.job, record.directory))
    rows = [_row(sweep, record) for record in records]
    if not rows:
        return []
    done = [row for row in rows if row.results["status"] in FINISHED]
    _show_hidden_differences(done)
    keys = list(dict.fromkeys(key for row in rows for key in row.settings))
    write_csv(sweep / "results.csv", [dict.fromkeys(keys) | row.settings | row.results for row in rows])
    failures = [
        f"Job {row.settings['job']} {row.results['status']}: {row.results['message']}"
        for row in rows
        if row.results["status"] not in FINISHED
    ]
    return [*_medians(done, keys), *failures, f"Results: {sweep / 'results.csv'}"]


def _row(sweep: Path, record: JobRecord) -> Row:
    summary: Mapping[str, Any]
    try:
        summary = read_summary(sweep / record.directory)
    except InputError:
        summary = {"status": "interrupted"}
    settings = flatten(summary.get("settings", {}))
    columns: dict[str, Any] = {"job": record.job, "directory": record.directory}
    for key, text in typed_values(record.overrides).items():
        columns[key] = _cell(settings.get(key, float(text) if re.fullmatch(r"-?\d+\.?\d*", text) else text.strip("'")))
    columns.pop("sweep", None)
    if settings:
        columns |= {"solver": settings["solver.name"]} | {key: settings[key] for key in ("lambda1", "lambda2", "seed")}

    problem = {}
    if summary["status"] in FINISHED:
        status, message = summary["status"], summary["message"] or " ".join(summary["warnings"])
        problem = identity(summary["settings"]) | {"data_digest": summary["data_digest"], "seed": None}
    elif record.status is not None and record.status not in FINISHED:
        status, message = record.status, record.message
    else:
        status, message = "interrupted", "The job has not finished. If it has stopped, the same command resumes it."
    errors, evaluation, policy = summary.get("errors", {}), summary.get("evaluation", {}), summary.get("policy", {})
    results = {"status": status} | {f"error_{name}": errors.get(name) for name in ("randomized", "classical")}
    results |= {key: evaluation.get(key) for key in ("cost", "percent_above_optimum")}
    results |= {key: policy.get(key) for key in LEVELS} | {"seconds": summary.get("seconds"), "message": message}
    return Row(columns, results, {key: _cell(value) for key, value in problem.items()})


def _cell(value: Any) -> Any:
    return str(value) if isinstance(value, list) else value


def _grouped(rows: list[Row], keys: list[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.settings.get(key) for key in keys), []).append(row)
    return groups


def _show_hidden_differences(rows: list[Row]) -> None:
    """Add a column for any setting that differs between rows that look alike, so that no median mixes problems."""
    shown = list({key for row in rows for key in row.settings} - set(LABELS))
    for key in dict.fromkeys(key for row in rows for key in row.problem):
        if any(len({row.problem.get(key) for row in alike}) > 1 for alike in _grouped(rows, shown).values()):
            shown.append(key)
            for row in rows:
                row.settings[key] = row.problem.get(key)


def _medians(rows: list[Row], keys: list[str]) -> list[str]:
    """A line for each problem, with medians over its seeds."""
    if not rows:
        return []
    keys = [key for key in keys if key not in LABELS and len(_grouped(rows, [key])) > 1]
    if all(row.settings["lambda1"] == row.settings["lambda2"] for row in rows):
        keys = [key for key in keys if key != "lambda2"]
    table = [[*keys, "converged", *MEASURES.values()]]
    for values, seeds in _grouped(rows, keys).items():
        converged = sum(row.results["status"] != "not_converged" for row in seeds)
        table.append([*map(str, values), f"{converged}/{len(seeds)}", *(_median(seeds, name) for name in MEASURES)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in table]


def _median(rows: list[Row], measure: str) -> str:
    known = [row.results[measure] for row in rows if row.results[measure] is not None]
    if not known:
        return "-"
    if measure == "cost":
        return number(median(known))
    return f"{median(known) * (100 if measure.startswith('error') else 1):.3g}"
