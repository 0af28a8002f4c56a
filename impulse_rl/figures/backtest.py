"""The policy on the held-out rows, and how the others compare: backtest.png, and panels of other pictures."""

import numpy as np
from matplotlib.axes import Axes

from impulse_rl.figures.canvas import COLORS, RED, Run, draw_band, figure, legend_above, literal, time_axis
from impulse_rl.reports.summary import from_data
from impulse_rl.reports.text import number

OFF_THE_SCALE = 3  # times the policy's cost: doing nothing can cost so much more that the others would merge into one


def draw_backtest(run: Run) -> None:
    with figure((12, 6.5), run.path / "backtest.png", dpi=110) as drawing:
        drawing.suptitle(run.summary["backtest"]["verdict"])
        panels = drawing.subplot_mosaic([["states", "states"], ["costs", "extra"]])
        for draw, axes in zip((draw_states, draw_costs, _extra_costs), panels.values(), strict=True):
            draw(axes, run)


def draw_states(axes: Axes, run: Run) -> None:
    table, (own, result) = run.table("backtest"), next(iter(run.summary["backtest"]["policies"].items()))
    when, jumps = time_axis(axes, table), run.coordinates(table, f"{own}_jump")
    for k, (label, states) in enumerate(run.coordinates(table, f"{own}_state").items()):
        acts = jumps[label] != 0
        axes.plot(when, states, linewidth=0.8, label=label)
        axes.plot(when[acts], states[acts], ".", color=RED, markersize=4, label=None if k else "intervention")
    axes.set(title=f"In the backtest, under the {own} policy", ylabel=_state_name(run))
    draw_band(axes, result["levels"])
    if axes.get_legend() is None:
        legend_above(axes)


def draw_costs(axes: Axes, run: Run) -> None:
    table = run.table("backtest")
    when = time_axis(axes, table)
    for (key, result), color in zip(run.summary["backtest"]["policies"].items(), COLORS, strict=False):
        axes.plot(when, table[f"{key}_cost"], color=color, label=result["name"])
    shown = np.concatenate([table[f"{key}_cost"] for key in _contenders(run)])
    axes.set_ylim(min(shown.min(), 0), max(1.15 * shown.max(), 1e-300))
    axes.set(title="Cumulative cost" + " of the fleet" * ("fleet" in run.summary), ylabel="cost")
    axes.legend()


def _extra_costs(axes: Axes, run: Run) -> None:
    (own, _), *rivals = run.summary["backtest"]["policies"].items()
    for k, ((key, result), color) in enumerate(zip(rivals, COLORS[1:], strict=False)):
        if key in _contenders(run):
            axes.plot(result["extra_cost_interval"], [k, k], color=color)
            axes.plot(result["extra_cost"], k, "o", color=color)
        else:
            text = f"{number(result['extra_cost'], sign='+')}, off the scale →"
            axes.text(1, k, text, color=color, ha="right", va="center", transform=axes.get_yaxis_transform())
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rivals)), [result["name"] for _, result in rivals])
    axes.margins(x=0.08)
    axes.set(
        title=f"Extra cost over the {own} policy, with 95% intervals", xlabel="cost", ylim=(len(rivals) - 0.5, -0.5)
    )


def _contenders(run: Run) -> list[str]:
    costs = {key: result["cost"] for key, result in run.summary["backtest"]["policies"].items()}
    own = next(iter(costs.values()))
    return [key for key, cost in costs.items() if cost <= own + OFF_THE_SCALE * abs(own)]


def _state_name(run: Run) -> str:
    names = {"demand": "stock", "flows": "balance"}
    return names.get(run.summary["settings"]["data"]["kind"]) or literal(from_data(run.summary, "column", "")[:40])
