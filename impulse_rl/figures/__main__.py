"""`impulse-rl figures SWEEP_DIR...`: draw the figures that a sweep allows."""

import argparse
import sys
from pathlib import Path

from impulse_rl.errors import InputError
from impulse_rl.figures.canvas import Run
from impulse_rl.figures.studies import Studies
from impulse_rl.system.files import make_directory
from impulse_rl.system.phases import phase
from impulse_rl.system.terminal import exit_code


def draw(directories: list[Path], out: Path) -> list[Path]:
    runs = []
    for directory in directories:
        found = [Run(path.parent) for path in sorted(directory.rglob("summary.json"))]
        if not found:
            raise InputError(f"{directory} holds no runs. Give the directory of a sweep.")
        runs += found
    drawn = [run for run in runs if run.summary["status"] in ("converged", "not_converged")]
    for run in (run for run in runs if run.summary["status"] != "converged"):
        fate = "drawn all the same" if run in drawn else "left out"
        print(f"{run.path} is {run.summary['status'].replace('_', ' ')}, and is {fate}.", file=sys.stderr)
    make_directory(out)
    with phase("Drawing"):
        written = Studies(drawn, out).draw()
    if not written:
        raise InputError(
            "These runs make no figure: it takes finished one-dimensional runs, or a sweep over model.dim."
        )
    return written


def main() -> None:
    parser = argparse.ArgumentParser("impulse-rl figures", description="Draw a sweep's figures as PNG and PDF.")
    parser.add_argument("directories", nargs="+", type=Path, metavar="SWEEP_DIR")
    parser.add_argument("--out", type=Path, help="default: figures/ in the first directory")
    options = parser.parse_args()
    print(*draw(options.directories, options.out or options.directories[0] / "figures"), sep="\n")


if __name__ == "__main__":
    sys.exit(exit_code(main))
