"""overview.png: one run at a glance."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, MaxNLocator

from impulse_rl.figures.backtest import draw_backtest
from impulse_rl.figures.canvas import (
    BLUE,
    COLORS,
    EXACT,
    ORANGE,
    RED,
    Run,
    draw_band,
    figure,
    literal,
    thin_ticks,
    time_axis,
)
from impulse_rl.figures.field import draw_plane, draw_rules, draw_targets
from impulse_rl.figures.fleet import draw_fleet
from impulse_rl.figures.following import draw_following
from impulse_rl.figures.levels import draw_levels
from impulse_rl.reports.summary import LEVELS, is_average

Panel = Callable[[Axes, Run], None]

MOST_TICKS, SHOWN_JUMPS = 5, 12
STATE = "state x"  # labels here are plain text, as typesetting mathematics takes a quarter of a second


def draw_overview(directory: Path) -> None:
    run = Run(directory)
    settings = run.summary["settings"]
    if "fleet" in run.summary or "forecast" in run.summary:
        (draw_following if "forecast" in run.summary else draw_fleet)(run)
        return
    if run.has("backtest"):
        draw_backtest(run)
    panels = _panels(run)
    if is_timed := run.has("levels"):  # the path then has the top row
        panels = [panel for panel in panels if panel is not _path]
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = -(-len(panels) // columns) + is_timed
    with figure((4.4 * columns, 3.4 * rows + 0.3), directory / "overview.png", dpi=110, layout=None) as drawing:
        name = Path(settings["model_file"] or settings["model"]["name"]).name
        status = run.summary["status"].replace("_", " ")
        drawing.suptitle(literal(f"{name}, solver={settings['solver']['name']}: {status}"))
        if is_timed:
            draw_levels(drawing.add_subplot(rows, 1, 1), run)
        for k, panel in enumerate(panels, 1 + columns * is_timed):
            panel(axes := drawing.add_subplot(rows, columns, k), run)
            if is_timed and panel in AT_ONE_TIME:
                axes.set_title(f"{axes.get_title('left')}, at t = 0")
            if type(axes.xaxis.get_major_locator()) is AutoLocator:  # long numbers would run into each other
                axes.locator_params("x", nbins=MOST_TICKS)
        drawing.tight_layout()
        for axes in drawing.axes:
            thin_ticks(axes)
        drawing.set_layout_engine(None)  # or saving would go through the whole drawing once more


def _panels(run: Run) -> list[Panel]:
    """Those that the run has the tables for."""
    if run.summary["status"] == "infinite_cost":
        return [_verdict]
    panels: list[Panel] = [_value, _jumps, _path] if run.has("policy") else [draw_plane, _radii, _path]
    has_iterated = "change" in run.table("history")
    if "targets" in run.summary["policy"]:  # any π and μ* only served to explore
        panels = [_jumps, _value, _path] if run.has("policy") else [draw_plane, draw_targets, _path]
        panels += [draw_rules] if "rules" in run.summary["evaluation"] else []
        return panels + [_convergence] * has_iterated + [_series] * run.has("series")
    if run.has("series"):
        panels.insert(0, _series)
    if run.has("intensity"):
        panels += [_intensity, _jump_law] if len(panels) == 3 else [_intensity]
    if has_iterated and (len(panels) != 4 or not run.has("series")):
        panels.append(_convergence)
    return panels


def _verdict(axes: Axes, run: Run) -> None:
    axes.axis("off")
    axes.text(0.5, 0.5, str(run.summary["message"]), ha="center", va="center", wrap=True)


def _series(axes: Axes, run: Run) -> None:
    table, data = run.table("series"), run.summary["data"]
    assert data is not None
    when = time_axis(axes, table)
    has_levels, sign = "level" in table or "level0" in table, -1 if data.get("kind") == "demand" else 1
    values = _total(table, "level") if has_levels else sign * _total(table, "move")
    for held_out, label, color in ((0, "earlier rows", BLUE), (1, "backtest", ORANGE)):
        if (rows := table["held_out"] == held_out).any():
            axes.plot(when[rows], values[rows], color=color, linewidth=0.6, label=label)
    what = "The data, in total" if "names" in data else "The data"
    axes.set(title=f"{what}, by the {data.get('period', 'row')}", ylabel=literal(data["column"][:30]))
    axes.margins(y=0.15)
    axes.legend(ncols=2, loc="upper center", borderpad=0)


def _total(table: dict[str, np.ndarray], name: str) -> np.ndarray:
    """Of the columns `name`, or `name`0, `name`1, ..."""
    return np.sum([column for key, column in table.items() if key.startswith(name)], axis=0)


def _value_label(run: Run) -> str:
    if is_average(run.summary):
        return "extra cost over the best state"
    return "expected discounted cost" if run.summary["settings"]["model"]["r"] else "expected cost"


def _value(axes: Axes, run: Run) -> None:
    table = run.table("value")
    axes.plot(table["x"], table["value"], label=run.summary["settings"]["solver"]["name"], linewidth=2.4)
    _exact_values(axes, table, table["x"])
    axes.set(title="Value", xlabel=STATE, ylabel=_value_label(run))
    axes.legend()


def _exact_values(axes: Axes, table: dict[str, np.ndarray], x: np.ndarray) -> None:
    order = x.argsort()
    if "randomized" in table:
        axes.plot(x[order], table["randomized"][order], label="exact, randomized", **EXACT)
    if "classical" in table:
        axes.plot(x[order], table["classical"][order], color=ORANGE, linewidth=1.2, label="exact, classical")


def _jumps(axes: Axes, run: Run) -> None:
    table = run.table("policy")
    waits = table["xi"] == 0
    state = STATE
    if run.summary["settings"]["model"].get("lead_time"):
        state += ", with nothing on order" if run.summary["policy"]["shape"] == "region" else " plus what is on order"
    axes.plot(table["x"], np.where(waits, 0, np.nan), color=BLUE, label="wait")
    if not waits.all():
        axes.plot(table["x"], np.where(waits, np.nan, table["xi"]), ".", markersize=2.5, color=RED, label="jump")
    axes.set(title="Policy", xlabel=state, ylabel="jump ξ")
    axes.legend(markerscale=3)


def _path(axes: Axes, run: Run) -> None:
    table = run.table("path")
    time = table.pop("time")
    frequency = run.summary["evaluation"]["interventions_per_time"]
    shown = time <= (SHOWN_JUMPS / frequency if frequency else np.inf)
    for label, states in run.coordinates(table, "x").items():
        axes.plot(time[shown], states[shown], linewidth=0.8, label=label)
    axes.set(title="A controlled path", xlabel="time", ylabel=STATE)
    draw_band(axes, [run.summary["policy"][name] for name in LEVELS])
    if len(table) > 1:
        axes.margins(y=0.15)
        axes.legend(ncols=3, loc="upper center", borderpad=0)


def _radius(run: Run, table: dict[str, np.ndarray]) -> np.ndarray:
    middle = np.mean(run.summary["chosen"]["x_range"], axis=1)
    return np.linalg.norm([table[f"x{k}"] - center for k, center in enumerate(middle)], axis=0)


def _intensity(axes: Axes, run: Run) -> None:
    table = run.table("intensity")
    if "x" in table:
        axes.plot(table["x"], table["intensity"])
        axes.set_xlabel(STATE)
    else:
        axes.plot(_radius(run, table), table["intensity"], ".", markersize=2)
        axes.set_xlabel("distance from the centre")
    if run.summary["settings"]["lambda1"] == "auto":
        axes.set_yscale("symlog", linthresh=10 ** np.round(np.log10(run.summary["chosen"]["rate"])))
        axes.set_ylim(bottom=0)
    axes.set(title="Intensity", ylabel="π*(x), per unit of time")


def _jump_law(axes: Axes, run: Run) -> None:
    table, index = run.table("mu_star"), "0" if run.has("plane") else ""
    for x, color in zip(np.unique(table["x"]), COLORS, strict=False):
        rows = table["x"] == x
        axes.plot(table["xi"][rows], table["density"][rows], color=color, label=f"x{index} = {x:,.4g}")
    axes.set(title="Law of the jump", xlabel=f"jump ξ{index}", ylabel="density of μ*")
    axes.set_ylim(0, 1.35 * table["density"].max())
    axes.legend(ncols=3, loc="upper center", columnspacing=0.8, handlelength=1)


def _convergence(axes: Axes, run: Run) -> None:
    table = run.table("history")
    names = {
        "error_randomized": "from the randomized value",
        "error_classical": "from the classical value",
        "change": "from the last iterate",
    }
    for (key, label), color in zip(names.items(), (BLUE, ORANGE, "grey"), strict=True):
        if key in table:
            axes.semilogy(table["iteration"], table[key].clip(min=1e-12), color=color, label=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.set(title="Convergence", xlabel="outer iteration", ylabel="relative distance")
    axes.legend()


def _radii(axes: Axes, run: Run) -> None:
    table = run.table("value")
    radius = _radius(run, table)
    axes.plot(radius, table["value"], ".", markersize=3, label=run.summary["settings"]["solver"]["name"])
    _exact_values(axes, table, radius)
    axes.set(title="Value", xlabel="distance from the centre", ylabel=_value_label(run))
    axes.legend(markerscale=3)


AT_ONE_TIME = (_value, _jumps, _radii, _intensity, _jump_law, draw_plane)
