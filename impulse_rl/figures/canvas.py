"""What all figures share: reading a run, the look, and saving."""

import csv
import io
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from impulse_rl.reports.summary import LEVELS, Summary, given_names
from impulse_rl.runs.identity import identity, read_summary
from impulse_rl.system.files import write_bytes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
EXACT: dict[str, Any] = {"color": "black", "linestyle": (0, (4, 3)), "linewidth": 0.9}
TICK_GAP = 3  # pixels
SHOWN_COORDINATES, LABEL_LETTERS = 3, 14

STYLE: Any = {
    "axes.prop_cycle": f"cycler(color={[color[1:] for color in COLORS]})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.xmargin": 0.01,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.8,
    "pdf.fonttype": 42,
    "text.usetex": False,
}


@dataclass(frozen=True)
class Run:
    path: Path

    @cached_property
    def summary(self) -> Summary:
        return read_summary(self.path)

    @cached_property
    def identity(self) -> dict[str, Any]:
        return identity(self.summary["settings"])

    def has(self, name: str) -> bool:
        return (self.path / f"{name}.csv").exists()

    def table(self, name: str, text: Collection[str] = ("date",)) -> dict[str, np.ndarray]:
        with (self.path / f"{name}.csv").open(encoding="utf-8", newline="") as file:
            header, *rows = csv.reader(file)
        if header[0] == "t" and name not in ("levels", "plan"):  # a figure shows these at time 0
            rows = [row for row in rows if row[0] == rows[0][0]]
        columns = zip(header, zip(*rows, strict=True), strict=True)
        return {
            key: np.array(cells) if key in text else np.array([c or "nan" for c in cells], float)
            for key, cells in columns
        }

    def coordinates(self, table: dict[str, np.ndarray], column: str) -> dict[str | None, np.ndarray]:
        """The first few of a table's `column`0, `column`1, ..., by their labels. In one dimension there is no label."""
        if column in table:
            return {None: table[column]}
        return {self.label(k): table[f"{column}{k}"] for k in range(SHOWN_COORDINATES) if f"{column}{k}" in table}

    def label(self, coordinate: int) -> str:
        names = given_names(self.summary)
        return literal(names[coordinate][:LABEL_LETTERS]) if names else f"x{coordinate}"


@contextmanager
def figure(
    size: tuple[float, float], *paths: Path, dpi: int = 200, layout: Literal["constrained"] | None = "constrained"
) -> Iterator[Figure]:
    """A figure that is saved to each of `paths` when the block ends."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a header in a script that the font lacks
        drawing = Figure(figsize=size, layout=layout)
        yield drawing
        for path in paths:
            content, undated = io.BytesIO(), {"CreationDate": None} if path.suffix == ".pdf" else None
            drawing.savefig(content, format=path.suffix[1:], dpi=dpi, metadata=undated)
            write_bytes(path, content.getvalue())


def draw_band(axes: Axes, levels: Sequence[float | None]) -> None:
    """The triggers and targets, in the order of `LEVELS`, as horizontal lines."""
    kinds = {"trigger": (RED, "-"), "target": (GREEN, "--")}
    lines = {}
    for name, level in zip(LEVELS, levels, strict=True):
        if level is not None:
            kind = name.partition("_")[2]
            color, style = kinds[kind]
            lines[kind] = axes.axhline(level, color=color, linestyle=style, linewidth=1)
    if lines:
        for kind, line in lines.items():
            line.set_label(kind)
        legend_above(axes)


def time_axis(axes: Axes, table: dict[str, np.ndarray], otherwise: str = "row") -> np.ndarray:
    """Where the table's rows go along the x axis: at their dates, or else at the column `otherwise`."""
    if "date" not in table:
        axes.set_xlabel(otherwise)
        return table[otherwise]
    axes.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=2, maxticks=6))  # far apart, so that any span fits
    axes.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
    return table["date"].astype("datetime64[s]")


def legend_above(axes: Axes, low: float | None = None) -> None:
    """In a strip of its own. The y axis is made to start at `low`."""
    bottom, high = axes.get_ylim()
    low = bottom if low is None else low
    axes.set_ylim(low, high + 0.15 * (high - low))
    axes.legend(loc="upper right", ncols=4, borderpad=0)


def thin_ticks(axes: Axes) -> None:
    """Show every second label of the x axis, or fewer, until no two touch."""
    low, high = sorted(axes.get_xlim())
    labels = [label for label in axes.get_xticklabels() if low <= label.get_position()[0] <= high and label.get_text()]
    boxes = [label.get_window_extent().padded(TICK_GAP) for label in labels if not label.get_rotation()]
    stride = 1
    while any(left.overlaps(right) for left, right in pairwise(boxes[::stride])):
        stride += 1
    for k, label in enumerate(labels):
        label.set_visible(k % stride == 0)


def literal(text: str) -> str:
    """The user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")
