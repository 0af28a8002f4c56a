"""`impulse-rl results SWEEP_DIR`: make a sweep's table again from its run directories."""

import argparse
import sys
from pathlib import Path

from impulse_rl.errors import InputError
from impulse_rl.runs.results import write_results
from impulse_rl.system.terminal import exit_code


def main() -> None:
    parser = argparse.ArgumentParser(
        "impulse-rl results", description="Write a sweep's results.csv from the runs as they are now."
    )
    parser.add_argument("directory", type=Path, metavar="SWEEP_DIR")
    directory = parser.parse_args().directory
    lines = write_results(directory)
    if not lines:
        raise InputError(f"{directory} holds no jobs. Give the directory of a sweep.")
    print(*lines, sep="\n")


if __name__ == "__main__":
    sys.exit(exit_code(main))
