"""overview.png of a run on a forecast: one series with its plan, or a fleet with its savings."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from impulse_rl.figures.backtest import draw_costs, draw_states
from impulse_rl.figures.canvas import BLUE, COLORS, GREEN, RED, Run, figure, legend_above, literal, time_axis
from impulse_rl.figures.fleet import LONGEST_NAME, POLICY_TEXT, draw_savings
from impulse_rl.reports.summary import from_data, lead_periods

PAST = 3  # times as many periods of the past are shown as of the future, or two seasons if that is more
WORST = 10


def draw_following(run: Run) -> None:
    summary, is_fleet = run.summary, "fleet" in run.summary
    backtest = summary.get("backtest")
    layout: Any = [["demand"] * 2] if is_fleet else [["demand", "plan"]]
    if backtest:
        layout = [["demand", "costs"], ["parts", "worst"]] if is_fleet else [*layout, ["stock", "costs"]]
    with figure((12, 0.4 + 3.6 * len(layout)), run.path / "overview.png", dpi=110) as drawing:
        name = (
            f"{summary['fleet']['solved']:,} series"
            if is_fleet
            else from_data(summary, "group", from_data(summary, "column"))
        )
        drawing.suptitle(
            literal(f"{name[: 2 * LONGEST_NAME]}. {backtest['verdict'] if backtest else 'There is no backtest.'}")
        )
        for key, axes in drawing.subplot_mosaic(layout).items():
            PANELS[key](axes, run)


def _demand(axes: Axes, run: Run) -> None:
    forecast = run.summary["forecast"]
    shown = forecast["periods"] + max(PAST * forecast["periods"], 2 * forecast["season"])
    table = {key: column[-shown:] for key, column in run.table("plan").items()}
    when = time_axis(axes, table, "t")
    axes.plot(when, table["demand"], ".-", color="dimgray", linewidth=0.8, markersize=3, label="history")
    axes.plot(when, table["forecast"], color=BLUE, label="forecast")
    if "low" in table:
        axes.fill_between(when, table["low"], table["high"], color=BLUE, alpha=0.2, linewidth=0, label="80% band")
    axes.set(title="Demand of all series" if "fleet" in run.summary else "Demand", ylabel="demand in a period")
    legend_above(axes, 0)


def _plan(axes: Axes, run: Run) -> None:
    table = run.table("plan")
    table = {key: column[table["t"] >= 0] for key, column in table.items()}
    when = time_axis(axes, table, "t")
    axes.plot(when, table["lower_target"], "o-", color=GREEN, markersize=3, label="raise it to")
    axes.plot(when, table["lower_trigger"], "v-", color=RED, markersize=3, label="if the stock is at or below")
    if np.isnan(table["lower_trigger"]).all():
        axes.text(0.5, 0.5, "No order pays.", ha="center", transform=axes.transAxes)
        axes.set_xlim(when[0], when[-1])
    has_lead = any(lead_periods(run.summary) or ())
    axes.set(title="The plan, with nothing on order" if has_lead else "The plan", ylabel="stock")
    legend_above(axes, min(0, axes.get_ylim()[0]))


def _parts(axes: Axes, run: Run) -> None:
    own, *rivals = run.summary["backtest"]["policies"].values()
    parts, places = own["cost_parts"], np.arange(len(own["cost_parts"]) + 1)
    for k, (rival, color) in enumerate(zip(rivals, COLORS[1:], strict=False)):
        saved = [*(rival["cost_parts"][key] - cost for key, cost in parts.items()), rival["extra_cost"]]
        bars = axes.bar(places + 0.4 * k - 0.2, saved, 0.38, color=color, label=f"against {rival['name']}")
        axes.bar_label(bars, [f"{part / (abs(rival['cost']) or 1):+z.1%}" for part in saved], fontsize=8)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set_xticks(places, [*parts, "in all"])
    axes.margins(y=0.1)
    axes.set(title="Where the savings come from", ylabel="cost saved, and its share of the rival's")
    legend_above(axes)


def _worst(axes: Axes, run: Run) -> None:
    table = run.table("policies", text=POLICY_TEXT)
    worst = (table["rival_cost"] - table["backtest_cost"]).argsort()[: min(WORST, run.summary["fleet"]["compared"])]
    draw_savings(axes, {key: column[worst] for key, column in table.items()}, table["rival"][worst[0]])
    if run.summary["fleet"]["compared"] > WORST:
        axes.set_title(f"The {WORST} series that did worst, in money")


PANELS = {"demand": _demand, "plan": _plan, "stock": draw_states, "costs": draw_costs, "parts": _parts, "worst": _worst}
