"""backtest.png: the policy on the held-out rows, and how the others compare."""

import numpy as np

from impulse_rl.figures.canvas import COLORS, RED, Run, date_axis, draw_band, figure, literal
from impulse_rl.reports.summary import from_data
from impulse_rl.reports.text import number


def draw_backtest(run: Run) -> None:
    table, results = run.table("backtest"), run.summary["backtest"]["policies"]
    (own, *rivals), dated = results, "date" in table
    when = table["date"].astype("datetime64[s]") if dated else table["row"]
    with figure((12, 6.5), run.path / "backtest.png", dpi=110) as drawing:
        drawing.suptitle(run.summary["backtest"]["verdict"])
        panels = drawing.subplot_mosaic([["path", "path"], ["cost", "extra"]])
        path, cost, extra = panels.values()
        jumps = run.coordinates(table, f"{own}_jump")
        for k, (label, states) in enumerate(run.coordinates(table, f"{own}_state").items()):
            acts = jumps[label] != 0
            path.plot(when, states, linewidth=0.8, label=label)
            path.plot(when[acts], states[acts], ".", color=RED, markersize=4, label=None if k else "intervention")
        path.set(title=f"Under the {own} policy of the earlier rows", ylabel=_state_name(run))
        draw_band(path, results[own]["levels"])
        if path.get_legend() is None:
            path.margins(y=0.15)
            path.legend(loc="upper right", ncols=4, borderpad=0)
        for name, color in zip(results, COLORS, strict=False):
            cost.plot(when, table[f"{name}_cost"], color=color, label=results[name]["name"])
        # Doing nothing can cost so much that the others would merge into one line.
        contenders = [
            name for name in results if results[name]["cost"] <= results[own]["cost"] + 3 * abs(results[own]["cost"])
        ]
        shown = np.concatenate([table[f"{name}_cost"] for name in contenders])
        cost.set_ylim(min(shown.min(), 0), max(1.15 * shown.max(), 1e-300))
        cost.set(title="Cumulative cost", ylabel="cost")
        cost.legend(loc="best")
        for axes in (path, cost):
            axes.set_xlabel("date" if dated else "row")
            if dated:
                date_axis(axes)
        for k, (name, color) in enumerate(zip(rivals, COLORS[1:], strict=False)):
            if name in contenders:
                extra.plot(results[name]["extra_cost_interval"], [k, k], color=color)
                extra.plot(results[name]["extra_cost"], k, "o", color=color)
            else:
                text = f"{number(results[name]['extra_cost'], sign='+')}, off the scale →"
                extra.text(1, k, text, color=color, ha="right", va="center", transform=extra.get_yaxis_transform())
        extra.axvline(0, color="black", linewidth=0.8)
        extra.set_yticks(range(len(rivals)), [results[name]["name"] for name in rivals])
        extra.margins(x=0.08)
        extra.set(
            title=f"Extra cost over the {own} policy, with 95% intervals", xlabel="cost", ylim=(len(rivals) - 0.5, -0.5)
        )


def _state_name(run: Run) -> str:
    names = {"demand": "stock", "flows": "balance"}
    return names.get(run.summary["settings"]["data"]["kind"]) or literal(from_data(run.summary, "column", "")[:40])
