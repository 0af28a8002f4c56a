"""The paper's figures, and their like for any sweep: the mean over seeds with its range, and the exact curve dashed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from impulse_rl.figures.canvas import COLORS, EXACT, PURPLE, Run, figure, literal
from impulse_rl.figures.curves import LAMBDAS, band, curves, family, grouped, legend, medians, setting

PANEL = (4.2, 3.2)
L2 = r"relative $L^2$ distance"


class Studies:
    """Draws into `out` whichever figures the runs allow."""

    def __init__(self, runs: list[Run], out: Path) -> None:
        self.runs, self.out = runs, out
        self.written: list[Path] = []

    def draw(self) -> list[Path]:
        lines = [run for run in self.runs if setting(run, "model.dim") == 1]
        by_solver = grouped(lines, "solver.name")
        exact, randomized = by_solver.get("hjb", []), by_solver.get("td") or by_solver.get("hjb", [])
        randomized = [run for run in randomized if setting(run, "lambda1") != "auto"]
        plain = [run for run in randomized if not setting(run, "td.accelerate")]
        randomized = [run for run in randomized if run not in plain] or plain
        if by_lambda := family(randomized, "lambda1", "lambda2"):
            self.values(by_lambda, "lambda1", by_solver.get("baseline", []))
            if "td" in by_solver:
                self.convergence(family(plain, "lambda1", "lambda2") or by_lambda)
            self.bias(family(exact, "lambda1", "lambda2") or by_lambda)
        if by_sigma := family(randomized, "model.sigma", *LAMBDAS):
            rows = {
                key: runs
                for key, runs in grouped(by_sigma, "lambda1").items()
                if family(runs, "model.sigma", "lambda2")
            }
            self.volatility(rows, exact)
            self.jump_laws(rows, exact)
        if by_count := family(
            [run for run in randomized if run.summary["transitions"]], "paths.count", "paths.branches"
        ):
            self.sample_size(by_count)
        if not self.written and lines:  # a sweep over something else
            key = max((k for k in lines[0].identity if k != "seed"), key=lambda k: len(grouped(lines, k)))
            self.values(
                family(lines, key, *LAMBDAS) or lines, key if len(grouped(lines, key)) > 1 else "solver.name", []
            )
        if by_dimension := family(self.runs, "model.dim", *LAMBDAS):
            self.dimension(by_dimension)
        return self.written

    @contextmanager
    def _figure(self, name: str, rows: int, columns: int, **options: Any) -> Iterator[tuple[Figure, Any]]:
        paths = [self.out / f"{name}.{suffix}" for suffix in ("png", "pdf")]
        with figure((max(PANEL[0] * columns, 5.6), max(PANEL[1] * rows, 3.8)), *paths) as drawing:
            yield drawing, drawing.subplots(rows, columns, **options)
        self.written += paths

    def values(self, runs: list[Run], key: str, baselines: list[Run]) -> None:
        with self._figure(f"value_by_{key.rpartition('.')[2].removesuffix('1')}", 1, 1) as (drawing, axes):
            curves(axes, runs, key, "value", "x", "value", exact="randomized")
            table = runs[0].table("value")
            if "classical" in table and key in LAMBDAS:
                axes.plot(
                    table["x"], table["classical"], color="black", linewidth=2.6, label=r"classical $\psi$", zorder=1
                )
            if same := [
                run for run in baselines if run.summary["settings"]["model"] == runs[0].summary["settings"]["model"]
            ]:
                band(axes, same, "value", "x", "value", color=PURPLE, linestyle=":", linewidth=2, label="baseline")
            axes.set(
                xlabel="$x$",
                ylabel=r"$\psi^\lambda(x)$",
                title=f"$\\sigma$ = {literal(str(setting(runs[0], 'model.sigma')))}" if key in LAMBDAS else "",
            )
            legend(drawing, axes)

    def convergence(self, runs: list[Run]) -> None:
        titles = {"error_classical": r"From the classical $\psi$", "error_randomized": r"From the exact $\psi^\lambda$"}
        if not set(titles) <= set(runs[0].table("history")):
            return
        with self._figure("error_by_iteration", 1, 2) as (drawing, panels):
            for axes, (column, title) in zip(panels, titles.items(), strict=True):
                curves(axes, runs, "lambda1", "history", "iteration", column)
                axes.set(yscale="log", xlabel="outer iteration $n$", ylabel=L2, title=title)
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            for bias in biases(runs).values():
                panels[0].axhline(bias, **EXACT, label="exact")
            if setting(runs[0], "td.accelerate"):
                drawing.suptitle("Accelerated iterations; td.accelerate=false gives the paper's own")
            else:
                drawing.suptitle(r"The paper's fixed-point iteration, at a fixed $\lambda$")
                for color, (level, same) in zip(COLORS, grouped(runs, "lambda1").items(), strict=False):
                    ratio = geometric_ratio(same[0].table("history")["error_randomized"])
                    panels[1].plot([], [], color=color, label=rf"$\lambda$ = {level:g}: × {ratio:.2f} a step")
                handles, labels = panels[1].get_legend_handles_labels()
                count = len(grouped(runs, "lambda1"))
                panels[1].legend(handles[-count:], labels[-count:], loc="upper right")
            legend(drawing, panels[0])

    def sample_size(self, runs: list[Run]) -> None:
        if not all("randomized" in run.summary["errors"] for run in runs):
            return
        kinds = {
            "paths that never fork": [run for run in runs if run.summary["chosen"]["paths"]["branches"] == 1],
            "forked paths": [run for run in runs if run.summary["chosen"]["paths"]["branches"] > 1],
        }
        with self._figure("error_by_transitions", 1, 1) as (drawing, axes):
            for color, (label, same) in zip(COLORS, kinds.items(), strict=False):
                sizes: dict[float, list[Run]] = {}
                for run in sorted(same, key=lambda run: run.summary["transitions"]):
                    sizes.setdefault(run.summary["transitions"], []).append(run)
                if not sizes:
                    continue
                errors = medians(axes, sizes, lambda run: 100 * run.summary["errors"]["randomized"], color, label)
                if "sampling_error" in same[0].summary["diagnostics"]:
                    counts = np.array(list(sizes))
                    stated = [
                        np.median([r.summary["diagnostics"]["sampling_error"] for r in s]) for s in sizes.values()
                    ]
                    axes.plot(counts, 100 * np.array(stated), ":", color=color, label="their stated 90% bound")
                    level = np.exp(np.mean(np.log(errors * np.sqrt(counts))))
                    axes.plot(counts, level / np.sqrt(counts), **EXACT, label=r"$1/\sqrt{n}$")
            axes.set(xscale="log", yscale="log", xlabel="transitions $n$", xmargin=0.04)
            axes.set(ylabel=r"distance from the exact $\psi^\lambda$ (%)", title="Median over seeds, and range")
            legend(drawing, axes)

    def bias(self, runs: list[Run]) -> None:
        if points := biases(runs):
            with self._figure("bias", 1, 1) as (_, axes):
                axes.loglog(list(points), 100 * np.array(list(points.values())), "o", **EXACT)
                axes.set(
                    xlabel=r"$\lambda$",
                    ylabel=r"$\|\psi^\lambda - \psi\|_2\ /\ \|\psi\|_2$ (%)",
                    title="The exact bias of randomization",
                )
                axes.margins(x=0.04)
                axes.set_xticks(list(points), [f"{value:g}" for value in points])
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axes.minorticks_off()

    def volatility(self, rows: dict[float, list[Run]], exact: list[Run]) -> None:
        with self._figure("value_and_intensity_by_sigma", len(rows), 2, squeeze=False) as (drawing, panels):
            for (value, intensity), (level, runs) in zip(panels, rows.items(), strict=True):
                curves(value, runs, "model.sigma", "value", "x", "value", exact="randomized")
                curves(intensity, runs, "model.sigma", "intensity", "x", "intensity", twins=exact)
                value.set(xlabel="$x$", ylabel=r"$\psi^\lambda(x)$", title=rf"Value, $\lambda$ = {level:g}")
                intensity.set(xlabel="$x$", ylabel=r"$\pi^*(x)$", title=rf"Intensity, $\lambda$ = {level:g}")
            legend(drawing, panels[0, 0])

    def jump_laws(self, rows: dict[float, list[Run]], exact: list[Run]) -> None:
        level, runs = next(iter(rows.items()))
        states = np.unique(runs[0].table("mu_star")["x"])
        with self._figure("jump_law_by_sigma", 1, 3) as (drawing, panels):
            for k, (axes, x) in enumerate(zip(panels, states, strict=True)):

                def at_state(table: dict[str, np.ndarray], k: int = k) -> np.ndarray:
                    return table["x"] == np.unique(table["x"])[k]

                curves(axes, runs, "model.sigma", "mu_star", "xi", "density", twins=exact, rows=at_state)
                for color, same in zip(COLORS, grouped(runs, "model.sigma").values(), strict=False):
                    jump = classical_jump(same[0], x)
                    axes.plot(jump, 0, "^", color=color, markeredgecolor="black", markersize=8, clip_on=False, zorder=5)
                table = runs[-1].table("mu_star")
                visible = table["xi"][
                    at_state(table) & (table["density"] > 1e-2 * table["density"][at_state(table)].max())
                ]
                axes.set(
                    xlim=(visible[0], visible[-1]), ylim=(0, None), xlabel=r"jump $\xi$", ylabel=r"density of $\mu^*_x$"
                )
                axes.set_title(rf"$x$ = {x:.4g}, $\lambda$ = {level:g}")
            panels[0].plot([], [], "^", color="white", markeredgecolor="black", label="classical jump")
            legend(drawing, panels[0])

    def dimension(self, runs: list[Run]) -> None:
        measures: dict[str, Callable[[Run], float]] = {
            r"distance from the exact $\psi^\lambda$ (%)": lambda run: (
                100 * run.summary["errors"].get("randomized", np.nan)
            ),
            "seconds": lambda run: run.summary["seconds"] or np.nan,
        }
        with self._figure("error_and_time_by_dimension", 1, 2) as (drawing, panels):
            for axes, (label, measure) in zip(panels, measures.items(), strict=True):
                for color, (level, same) in zip(COLORS, grouped(runs, "lambda1").items(), strict=False):
                    medians(axes, grouped(same, "model.dim"), measure, color, rf"$\lambda$ = {level}")
                dims = list(grouped(runs, "model.dim"))
                axes.set(xscale="log", xlabel="dimension $d$", ylabel=label, ylim=(0, None), xmargin=0.04)
                axes.set_xticks(dims, map(str, dims))
                axes.minorticks_off()
            legend(drawing, panels[0])


def geometric_ratio(errors: np.ndarray) -> float:
    """The median ratio of each error to the last, while they are well above their final level."""
    falling = errors[: max(2, int((errors > 10 * errors[-1]).sum()))]
    return float(np.median(falling[1:] / falling[:-1]))


def biases(runs: list[Run]) -> dict[float, float]:
    """The distance from the exact randomized value to the classical one, for each λ."""
    found = {}
    for level, (run, *_) in grouped(runs, "lambda1").items():
        table = run.table("value")
        exact = table["value"] if setting(run, "solver.name") == "hjb" else table.get("randomized")
        if exact is not None and "classical" in table:
            found[level] = float(np.linalg.norm(exact - table["classical"]) / np.linalg.norm(table["classical"]))
    return found


def classical_jump(run: Run, x: float) -> float:
    """The optimal classical jump from x: 0 where it waits, and NaN if it is not known."""
    if "optimal_policy" not in run.summary:
        return np.nan
    for region in run.summary["optimal_policy"]["action_regions"]:
        if (region["from"] is None or region["from"] <= x) and (region["to"] is None or x <= region["to"]):
            return np.nan if region["target"] is None else region["target"] - x
    return 0.0
