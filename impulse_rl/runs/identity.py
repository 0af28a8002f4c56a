"""Read summary.json, and tell whether a directory holds the same run. This needs no torch."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from impulse_rl.config.schema import later_defaults
from impulse_rl.errors import DirectoryTaken, InputError
from impulse_rl.reports.summary import FORMAT_VERSION, Summary, from_data

# These say where a run happens or where its input lies, not what it computes.
INCIDENTAL = ("device", "threads", "model_file", "data.path")
DIGESTS = {"group_params": "params_digest", "in_stock": "in_stock_digest", "forecast": "forecast_digest"}  # by file


def read_summary(directory: Path) -> Summary:
    path = directory / "summary.json"
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        version, _, _ = int(summary["format_version"]), summary["status"], summary["settings"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{directory} is not a run directory: it has no summary.json.") from None
    except (OSError, ValueError, KeyError, TypeError):
        raise DirectoryTaken(f"{path} is damaged, or not ours. Move it away, or choose another directory.") from None
    if version > FORMAT_VERSION:
        raise DirectoryTaken(
            f"{directory} has format_version {version}, and this impulse-rl reads up to {FORMAT_VERSION}. "
            "Upgrade impulse-rl, or choose another directory."
        )
    return summary


def flatten(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat


def identity(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The dotted settings that decide a run's results. A run from before a key existed has that key's default."""
    return {key: value for key, value in (later_defaults() | flatten(settings)).items() if key not in INCIDENTAL}


def require_same_run(directory: Path, old: Summary, new: Mapping[str, Any]) -> None:
    theirs, ours = identity(old["settings"]), identity(new["settings"])
    changed = [key for key in theirs | ours if theirs.get(key) != ours.get(key)]
    if changed:
        reason = f"{changed[0]}={theirs.get(changed[0])}, not {ours.get(changed[0])}"
    elif old.get("data_digest") != new.get("data_digest"):
        reason = "other contents of data.path"
    elif "data" in new and (files := [key for key, d in DIGESTS.items() if from_data(old, d) != from_data(new, d)]):
        reason = f"other contents of data.{files[0]}"
    elif old.get("python_functions") or new.get("python_functions"):
        reason = "Python functions, which cannot be compared"
    else:
        return
    raise DirectoryTaken(f"{directory} holds a run with {reason}. It is left as it is: choose another directory.")
