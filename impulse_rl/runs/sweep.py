"""A multirun's directory: each job leaves a row, and the rows become results.csv."""

import json
import re
import shutil
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

from impulse_rl.config.schema import LEVELS
from impulse_rl.errors import DirectoryTaken
from impulse_rl.runs.files import hold, write_bytes, write_csv, write_json
from impulse_rl.runs.summary import FINISHED, Summary, flatten
from impulse_rl.runs.words import number

Row = dict[str, Any]

ROWS = ".jobs"


def leave_row(sweep: Path, job: int, directory: Path, overrides: list[str], outcome: Summary) -> None:
    """`outcome` is the run's summary, or a status and a message for a job that has none."""
    settings = flatten(outcome.get("settings", {}))
    row: Row = {"job": job, "directory": directory.name}
    for key, _, given in (override.lstrip("+").partition("=") for override in overrides):
        value = settings.get(key, float(given) if re.fullmatch(r"-?\d+\.?\d*", given) else given.strip("'"))
        row[key] = str(value) if isinstance(value, list) else value
    row.pop("sweep", None)
    if settings:
        row |= {"solver": settings["solver.name"]} | {k: settings[k] for k in ("lambda1", "lambda2", "seed")}
    evaluation, errors = outcome.get("evaluation", {}), outcome.get("errors", {})
    results = {"status": outcome["status"]} | {f"error_{k}": errors.get(k) for k in ("randomized", "classical")}
    results |= {key: evaluation.get(key) for key in ("cost", "percent_above_optimum")}
    for side in LEVELS:
        results[side] = outcome.get("policy", {}).get(side)
    results |= {
        "seconds": outcome.get("seconds"),
        "message": outcome.get("message") or " ".join(outcome.get("warnings", [])),
    }
    write_json(sweep / ROWS / f"{job}.json", {"settings": row, "results": results})


class Sweep:
    """Holds the directory from before the first job until the results are written."""

    def __init__(self, directory: Path) -> None:
        self.directory, self._held = directory, ExitStack()
        if (directory / "summary.json").exists():
            raise DirectoryTaken(f"{directory} holds a single run. Choose another hydra.sweep.dir.")
        self._held.enter_context(hold(directory))
        shutil.rmtree(directory / ROWS, ignore_errors=True)
        (directory / ROWS).mkdir()
        self._record = directory / "multirun.yaml"  # Hydra overwrites this before any job can object
        self._old_record = self._record.read_bytes() if self._record.exists() else None

    def close(self) -> tuple[list[str], bool]:
        """Write results.csv. Return lines for the terminal, and whether every job finished."""
        with self._held:
            files = sorted((self.directory / ROWS).glob("*.json"), key=lambda path: int(path.stem))
            parts = [json.loads(path.read_text()) for path in files]
            keys = list(dict.fromkeys(key for part in parts for key in part["settings"]))
            rows = [dict.fromkeys(keys) | part["settings"] | part["results"] for part in parts]
            failed = [row for row in rows if row["status"] not in FINISHED]
            if not rows:
                return ["The sweep ran no jobs."], False
            lines = _table(rows, keys) + [f"Job {row['job']} {row['status']}: {row['message']}" for row in failed]
            if (
                any(row["status"] in ("refused", "interrupted") for row in rows)
                and (self.directory / "results.csv").exists()
            ):
                if self._old_record is not None:
                    write_bytes(self._record, self._old_record)
                return [*lines, f"The earlier results.csv in {self.directory} is kept."], False
            write_csv(self.directory / "results.csv", rows)
            return [*lines, f"Results: {self.directory / 'results.csv'}"], not failed


def _table(rows: list[Row], keys: list[str]) -> list[str]:
    """A line for each setting, with medians over its seeds."""
    done = [row for row in rows if row["status"] in FINISHED]
    keys = [key for key in keys if key not in ("job", "directory", "seed") and len({row[key] for row in done}) > 1]
    if all(row["lambda1"] == row["lambda2"] for row in done):
        keys = [key for key in keys if key != "lambda2"]
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in done:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    measures = {
        "error_randomized": "error %",
        "error_classical": "from classical %",
        "cost": "cost",
        "seconds": "seconds",
    }
    table = [[*keys, "converged", *measures.values()]]
    for values, group in groups.items():
        line = [*map(str, values), f"{sum(row['status'] != 'not_converged' for row in group)}/{len(group)}"]
        for name in measures:
            known = [row[name] for row in group if row[name] is not None]
            line.append(_shown(name, median(known)) if known else "-")
        table.append(line)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in table] if done else []


def _shown(measure: str, value: float) -> str:
    if measure == "cost":
        return number(value)
    return f"{100 * value if 'error' in measure else value:.3g}"
