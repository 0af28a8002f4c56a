"""overview.png of a fleet: its backtest against the textbook rule."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from impulse_rl.figures.backtest import draw_costs
from impulse_rl.figures.canvas import BLUE, RED, Run, figure, literal

NAMED = 25  # groups: with more, the bars have no room for names
LONGEST_NAME = 24
POLICY_TEXT = ("group", "status", "shape", "rival", "message")  # the columns of policies.csv that are no numbers


def draw_fleet(run: Run) -> None:
    table = run.table("policies", text=POLICY_TEXT)
    backtest = run.summary.get("backtest")
    with figure((13, 4.6), run.path / "overview.png", dpi=110) as drawing:
        if backtest is None:
            drawing.suptitle("The levels of each group. There is no backtest.")
            _levels(drawing.add_subplot(), table)
            return
        own, rival = backtest["policies"]
        names = [backtest["policies"][key]["name"] for key in (own, rival)]
        table = {key: column[table["rival"] == names[1]] for key, column in table.items()}
        has_service = np.isfinite(table["demand_met"]).any()
        panels = drawing.subplots(1, 3 if has_service else 2)
        drawing.suptitle(f"{len(table['group']):,} series. {backtest['verdict']}")
        draw_costs(panels[0], run)
        draw_savings(panels[1], table, names[1])
        if has_service:
            _service(panels[2], table, names)


def draw_savings(axes: Axes, table: dict[str, np.ndarray], rival: str) -> None:
    saved = (table["rival_cost"] - table["backtest_cost"]) / np.abs(table["rival_cost"]).clip(min=1e-300)
    order, is_named = saved.argsort(), len(saved) <= NAMED
    places = np.arange(len(saved))
    if is_named:
        axes.barh(places, saved[order], color=np.where(saved[order] < 0, RED, BLUE))
        axes.set_yticks(places, [literal(name[:LONGEST_NAME]) for name in table["group"][order]])
    else:
        for part, color in ((saved[order].clip(min=0), BLUE), (saved[order].clip(max=0), RED)):
            axes.fill_betweenx(places, part, color=color, linewidth=0)
        axes.set_ylabel("series, in order of saving")
    axes.axvline(0, color="black", linewidth=0.8)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.locator_params("x", nbins=5)
    axes.set(title="Saving of each series", xlabel=f"share of the cost under {rival}")


def _service(axes: Axes, table: dict[str, np.ndarray], names: list[str]) -> None:
    axes.plot(table["rival_demand_met"], table["demand_met"], "o", markersize=5 if len(table["group"]) <= NAMED else 2)
    axes.axline((1, 1), slope=1, color="black", linewidth=0.8)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=1))
    axes.locator_params(nbins=5)
    axes.margins(0.08)
    axes.set(title="Demand met", xlabel=f"under {names[1]}", ylabel=f"under the {names[0]} policy")


def _levels(axes: Axes, table: dict[str, np.ndarray]) -> None:
    places = np.arange(len(table["group"]))
    for key, style, color in (("trigger", "v", RED), ("target", "o", BLUE)):
        axes.plot(
            np.tile(places, 2), np.append(table[f"lower_{key}"], table[f"upper_{key}"]), style, color=color, label=key
        )
    if len(places) <= NAMED:
        axes.set_xticks(places, [literal(name[:LONGEST_NAME]) for name in table["group"]], rotation=30, ha="right")
    axes.margins(x=0.05)
    axes.set(xlabel="group", ylabel="level")
    axes.legend()
