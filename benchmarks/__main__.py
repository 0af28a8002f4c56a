"""`make bench`: one table of speed, memory and error. Run nothing else meanwhile.

Arguments choose sections, as in `make bench ARGS="data accounts"`; `all` runs every one.
"""

import sys
from collections.abc import Callable
from statistics import median

import torch

from benchmarks import clocks, data, following, one_dimension, orders, paper, ppo, several
from benchmarks.runs import Rows, floor

SECTIONS: dict[str, Callable[[], Rows]] = {
    section.__name__: section
    for topic in (paper, one_dimension, data, following, several, orders, clocks, ppo)
    for section in topic.SECTIONS
}


def main(names: list[str]) -> None:
    names = list(SECTIONS) if names == ["all"] else names or ["speed", "dimension", "family"]
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"No section {unknown.pop()}. Choose from all, {', '.join(SECTIONS)}.")
    torch.set_num_threads(1)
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
