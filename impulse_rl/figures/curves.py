"""Sort runs into the curves of a figure, and draw a curve from its seeds."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from impulse_rl.figures.canvas import COLORS, EXACT, Run, literal

HANDLE_INCHES, LETTER_INCHES = 0.65, 0.07  # in a legend
LAMBDAS = ("lambda1", "lambda2")
SYMBOLS = {"lambda1": r"$\lambda$", "lambda2": r"$\lambda_2$", "model.sigma": r"$\sigma$"}


def setting(run: Run, key: str) -> Any:
    value = run.identity.get(key)
    return str(value) if isinstance(value, list) else value


def grouped(runs: Iterable[Run], key: str) -> dict[Any, list[Run]]:
    groups: dict[Any, list[Run]] = {}
    for run in runs:
        groups.setdefault(setting(run, key), []).append(run)
    return dict(sorted(groups.items(), key=lambda group: (not isinstance(group[0], int | float), group[0] or 0)))


def family(runs: list[Run], key: str, *free: str) -> list[Run]:
    """Of the sets of runs that differ only in the seed, `key` and `free`, that with the most values of `key`."""
    families: dict[str, list[Run]] = {}
    for run in runs:
        rest = {name: value for name, value in run.identity.items() if name not in (key, "seed", *free)}
        families.setdefault(str(rest), []).append(run)
    best = max(families.values(), key=lambda members: len(grouped(members, key)), default=[])
    return best if len(grouped(best, key)) > 1 else []


def band(axes: Axes, runs: list[Run], name: str, x: str, y: str, rows: Any = None, **style: Any) -> None:
    """The mean over `runs` and their range, on the longest of their grids. A finished curve stays at its last value."""
    tables = [run.table(name) for run in runs]
    pairs = [(t[x][rows(t)], t[y][rows(t)]) if rows else (t[x], t[y]) for t in tables]
    grid = max((pair[0] for pair in pairs), key=len)
    values = np.array([np.interp(grid, *pair) for pair in pairs])
    axes.plot(grid, values.mean(0), **style)
    axes.fill_between(grid, values.min(0), values.max(0), color=style["color"], alpha=0.25, linewidth=0)


def medians(
    axes: Axes, groups: dict[Any, list[Run]], measure: Callable[[Run], float], color: str, label: str
) -> np.ndarray:
    """The median of each group's `measure` against its key, in a band from the lowest to the highest."""
    low, middle, high = np.array([np.percentile(list(map(measure, runs)), [0, 50, 100]) for runs in groups.values()]).T
    axes.plot(list(groups), middle, "o-", color=color, label=label)
    axes.fill_between(list(groups), low, high, color=color, alpha=0.2, linewidth=0)
    return middle


def curves(
    axes: Axes,
    runs: list[Run],
    key: str,
    name: str,
    x: str,
    y: str,
    exact: str = "",
    twins: Iterable[Run] = (),
    rows: Any = None,
) -> None:
    """A band for each value of `key`, with its exact curve: the column `exact`, or a twin solved on a grid."""
    groups: dict[str, list[Run]] = {}
    for value, same in grouped(runs, key).items():
        for second, seeds in grouped(same, "lambda2").items():
            apart = key != "lambda2" and second != setting(seeds[0], "lambda1")
            label = f"{SYMBOLS.get(key, key)} = {literal(f'{value:g}' if isinstance(value, float) else str(value))}"
            groups[rf"{label}, $\lambda_2$ = {second}" if apart else label] = seeds
    for k, (label, same) in enumerate(groups.items()):
        band(axes, same, name, x, y, rows, color=COLORS[k % len(COLORS)], label=label, linewidth=2.2)
        problem = ("model", *LAMBDAS, "landing_mean", "landing_std")
        twin = [t for t in twins if all(t.summary["settings"][p] == same[0].summary["settings"][p] for p in problem)]
        if twin or exact in same[0].table(name):
            band(axes, twin[:1] or same[:1], name, x, y if twin else exact, rows, **EXACT, label="exact")


def legend(drawing: Figure, axes: Axes) -> None:
    entries = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    labels = sorted(entries, key=lambda label: "=" not in label)
    longest = max(len(re.sub(r"\\[a-z]+|[$_{}]", "", label)) for label in labels)
    columns = int(drawing.get_figwidth() / (HANDLE_INCHES + LETTER_INCHES * longest))
    drawing.legend([entries[label] for label in labels], labels, loc="outside lower center", ncols=max(columns, 1))
