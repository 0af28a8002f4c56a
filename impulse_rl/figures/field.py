"""The panels of an overview that show a policy in several dimensions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from impulse_rl.figures.canvas import BLUE, GREEN, ORANGE, RED, Run

MOST_LABELS = 12


def draw_plane(axes: Axes, run: Run) -> None:
    table = run.table("plane")
    side = round(len(table["value"]) ** 0.5)
    x0, x1, value, xi0, xi1 = (table[key].reshape(side, side) for key in ("x0", "x1", "value", "xi0", "xi1"))
    axes.figure.colorbar(axes.contourf(x0, x1, value, 14, cmap="Blues"), label="value")
    acts = (xi0 != 0) | (xi1 != 0)
    if acts.any() and not acts.all():
        axes.contour(x0, x1, acts, [0.5], colors=RED)
    sparse = np.zeros_like(acts)
    sparse[3::9, 3::9] = True
    if (at := acts & sparse).any():
        axes.quiver(
            x0[at],
            x1[at],
            xi0[at],
            xi1[at],
            angles="xy",
            scale_units="xy",
            scale=4,
            color=ORANGE,
            width=0.006,
        )
    cut = " (slice)" if len(run.summary["chosen"]["x_range"]) > 2 else ""
    title = "Trigger, and jumps at ¼ scale" if acts.any() else "Value; no jumps here"
    axes.set(title=title + cut, xlabel=run.label(0), ylabel=run.label(1))


def draw_targets(axes: Axes, run: Run) -> None:
    targets = run.summary["policy"].get("targets", [])
    places = np.array([t["coordinate"] + (0.1 if t["direction"] == "down" else 0) for t in targets])
    axes.vlines(places, [t["low_target"] for t in targets], [t["high_target"] for t in targets], color=GREEN)
    axes.plot(places, [t["usual_target"] for t in targets], "o", color=GREEN, markersize=4, label="to")
    axes.plot(places, [t["usual_state"] for t in targets], "x", color=RED, markersize=4, label="from")
    dim = len(run.summary["chosen"]["x_range"])
    if dim <= MOST_LABELS:
        axes.set_xticks(range(dim), [run.label(k) for k in range(dim)], rotation=30)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("coordinate")
    axes.margins(x=0.08, y=0.2)
    axes.set(title="The usual jump", ylabel="state x")
    axes.legend(ncols=2, loc="upper center", borderpad=0)


def draw_rules(axes: Axes, run: Run) -> None:
    evaluation = run.summary["evaluation"]
    rules, size = list(evaluation["rules"].values()), abs(evaluation["cost"]) or 1
    for k, rule in enumerate(rules):
        extra = rule["extra_cost"] / size
        axes.barh(k, extra, 0.4, color=BLUE if extra > 0 else RED)
        axes.plot(np.array(rule["extra_cost_interval"]) / size, [k, k], color="black", linewidth=1)
        axes.text(0.02, k - 0.25, f"{rule['name']}: {extra:+.1%}", transform=axes.get_yaxis_transform(), fontsize=9)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(title="Extra cost of the tuned plain rules", yticks=[], ylim=(len(rules) - 0.5, -0.6))
