"""`impulse-rl repeat RUN_DIR NEW_DIR`: do a run again, from nothing but its own directory."""

import argparse
import sys
from pathlib import Path

from impulse_rl.config.schema import validate
from impulse_rl.errors import InputError
from impulse_rl.reports.text import closing_lines
from impulse_rl.runs.identity import read_summary
from impulse_rl.system.terminal import exit_code, loading_torch, logged


def repeat(original: Path, directory: Path) -> None:
    old = read_summary(original)
    if old["python_functions"]:
        raise InputError(f"The run in {original} used Python functions, which are not saved. Run its program again.")
    settings = validate(old["settings"])
    with loading_torch():  # only now, so that a refusal does not wait for it
        from impulse_rl.experiment.dispatch import run_settings
        from impulse_rl.runs.directory import read_saved_history

    with logged(directory, alone=True) as log:
        history = read_saved_history(original, old)
        summary = run_settings(settings, directory, data_digest=old["data_digest"], history=history).summary
        log.info("\n".join([*closing_lines(summary), f"  Files    {directory}"]))
        for name, version in old["versions"].items():
            if (current := summary["versions"].get(name)) != version:
                log.warning(
                    "Note: the first run had %s %s and this one %s, so they may differ.", name, version, current
                )


def main() -> None:
    parser = argparse.ArgumentParser(
        "impulse-rl repeat", description="Do a run again, with the settings, model and data that it had."
    )
    parser.add_argument("original", type=Path, metavar="RUN_DIR")
    parser.add_argument("directory", type=Path, metavar="NEW_DIR")
    repeat(**vars(parser.parse_args()))


if __name__ == "__main__":
    sys.exit(exit_code(main))
