"""The CSV files of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from impulse_rl.data.history import History
from impulse_rl.numerics.interpolation import evenly
from impulse_rl.policies.base import DENSITY_POINTS
from impulse_rl.problem.coordinates import Coordinates
from impulse_rl.problem.feasible import FeasibleSet
from impulse_rl.reports.summary import LevelsAt
from impulse_rl.scales.scales import Range
from impulse_rl.simulation.backtest import Backtest
from impulse_rl.solvers.result import Randomized, Result
from impulse_rl.system.files import write_columns, write_csv

MOST_ROWS = 20_000  # in backtest.csv and series.csv; a longer table is thinned
PERIODS, TIMES, PLANES = 32, 10, 4  # the most times in a table: on the line with a period and without, and off it
SUMMARY_TIMES = 8
PLANE = 61  # states along each side of the slice that shows a policy
SHOWN_OFFSET = 2 / 3  # μ* is shown from the middle of the range, and from this share of the way to each end
PAPER_OFFSET = 2.0  # or from the paper's states, -2, 0 and 2


def shown_times(coordinates: Coordinates) -> list[float]:
    """Evenly spread from 0. A problem with no clock has just that."""
    if (clock := coordinates.clock) is None:
        return [0.0]
    most = PERIODS if coordinates.dim == 1 and clock.period else TIMES if coordinates.dim == 1 else PLANES
    count = clock.periods if clock.period else most
    return [k * clock.length / count for k in range(0, count, -(-count // most))]


def shown_states(x: Tensor, coordinates: Coordinates) -> Tensor:
    """With nothing on order, at each of the shown times."""
    return torch.cat([coordinates.state(x, t=t) for t in shown_times(coordinates)])


def write_values(directory: Path, states: Tensor, coordinates: Coordinates, values: Mapping[str, Tensor]) -> None:
    _write(directory / "value.csv", _placed(states, coordinates) | dict(values))


def write_policy(directory: Path, result: Result, coordinates: Coordinates, reported: Range, paper: bool) -> None:
    """`paper` says that the model is the paper's."""
    policy, states = result.policy, shown_states(reported.states, coordinates)
    if coordinates.dim == 1:
        xi = coordinates.position(policy.act(states))
        _write(directory / "policy.csv", _placed(states, coordinates) | {"xi": xi})
    else:
        ends = reported.ends if result.plane is None else result.plane
        plane = shown_states(_plane(ends, reported.feasible), coordinates)
        x, xi = coordinates.own(plane)[:, :2], coordinates.position(policy.act(plane))[:, :2]
        _write(directory / "plane.csv", _placed(plane, coordinates) | {"x": x, "value": policy.value(plane), "xi": xi})
    if targets := policy.describe().get("targets"):
        write_csv(directory / "targets.csv", targets)
    if result.randomized:
        _write(directory / "intensity.csv", _placed(states, coordinates) | {"intensity": policy.intensity(states)})
        _write(directory / "mu_star.csv", _jump_laws(result.randomized, coordinates, reported, paper))


def write_levels(directory: Path, levels: list[LevelsAt]) -> list[LevelsAt]:
    """Return those at a few times, for the summary."""
    write_csv(directory / "levels.csv", levels)
    times = np.unique([row["t"] for row in levels])
    few = {times[np.abs(times - t).argmin()] for t in np.linspace(0, times[-1], SUMMARY_TIMES)}
    return [row for row in levels if row["t"] in few]


def _placed(states: Tensor, coordinates: Coordinates) -> dict[str, Tensor]:
    """The columns that say where, and when if that matters."""
    t = coordinates.time(states)
    return ({} if t is None else {"t": t}) | {"x": coordinates.own(states)}


def write_progress(directory: Path, history: list[dict[str, float]], trace: Tensor) -> None:
    write_csv(directory / "history.csv", history)
    _write(directory / "path.csv", {"time": trace[:, 0], "x": trace[:, 1:]})


def write_backtest(directory: Path, backtest: Backtest) -> None:
    """After a ruin, the state stays where it last was."""
    rows, columns = _thinned(backtest.report["rows"], backtest.dates)
    for name, replay in backtest.replays.items():
        lived = rows.clip(max=len(replay.states) - 1)
        series = {"state": replay.states[lived], "jump": replay.jumps[lived] * torch.from_numpy(rows == lived)[:, None]}
        series["cost"] = backtest.costs[name].cumsum(0)[rows]
        columns |= _columns({f"{name}_{what}": values for what, values in series.items()})
    write_columns(directory / "backtest.csv", columns)


def write_series(directory: Path, history: History) -> None:
    rows, columns = _thinned(len(history.moves), history.dates)
    series = {"move": history.moves[rows]} | ({} if history.levels is None else {"level": history.levels[rows]})
    columns |= {"held_out": (rows >= history.split).astype(int).tolist(), **_columns(series)}
    write_columns(directory / "series.csv", columns)


def _thinned(count: int, dates: np.ndarray | None) -> tuple[np.ndarray, dict[str, Any]]:
    """The rows to write, and the columns that say which they are."""
    rows = np.unique(np.linspace(0, count - 1, min(count, MOST_ROWS)).round().astype(int))
    columns = {"row": rows.tolist()}
    return rows, columns if dates is None else columns | {"date": np.datetime_as_string(dates[rows], "auto").tolist()}


def _plane(ends: Tensor, feasible: FeasibleSet) -> Tensor:
    """A grid over the first two coordinates, with the others halfway between their `ends`. Counts stay whole."""
    x = ends.mean(0).repeat(PLANE**2, 1)
    x[:, :2] = torch.cartesian_prod(*(evenly(low, high, PLANE) for low, high in ends.T[:2]))
    return feasible.whole(x)


def _jump_laws(randomized: Randomized, coordinates: Coordinates, reported: Range, paper: bool) -> dict[str, Tensor]:
    middle, offset = float(reported.middle[0]), SHOWN_OFFSET * float(reported.half_width[0])
    if paper and abs(middle) + PAPER_OFFSET <= reported.half_width[0]:
        middle, offset = 0.0, PAPER_OFFSET
    x = reported.middle.repeat(3, 1)
    x[:, 0] = x.new_tensor([middle - offset, middle, middle + offset])
    states = shown_states(x, coordinates)
    xi, density = map(torch.cat, zip(*map(randomized.jump_density, states), strict=True))
    placed = _placed(states.repeat_interleave(DENSITY_POINTS, 0), coordinates)
    return placed | {"x": placed["x"][:, 0], "xi": xi, "density": density}


def _write(path: Path, tensors: Mapping[str, Tensor]) -> None:
    write_columns(path, _columns(tensors))


def _columns(tensors: Mapping[str, Tensor]) -> dict[str, list[float]]:
    """A tensor `(n, k)` with several columns gives name0, name1, ..."""
    columns: dict[str, list[float]] = {}
    for name, tensor in tensors.items():
        parts = tensor.reshape(len(tensor), -1).T.tolist()
        columns |= {name: parts[0]} if len(parts) == 1 else {f"{name}{k}": part for k, part in enumerate(parts)}
    return columns
