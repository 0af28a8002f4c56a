"""The CSV files of a run."""

from pathlib import Path

import torch
from torch import Tensor

from impulse_rl.runs.files import write_columns, write_csv
from impulse_rl.solution.jump_law import jump_density
from impulse_rl.solution.solution import Parts
from impulse_rl.solvers.fit import Fit
from impulse_rl.solvers.task import Task

PLANE = 61  # states along each side of the slice that shows several dimensions


def coordinates(x: Tensor, name: str = "x") -> dict[str, list[float]]:
    names = [name] if x.shape[1] == 1 else [f"{name}{k}" for k in range(x.shape[1])]
    return dict(zip(names, x.T.tolist(), strict=True))


def write_values(directory: Path, task: Task, parts: Parts, references: dict[str, Tensor]) -> None:
    columns = {"value": parts.value(task.report_states)} | references
    write_columns(
        directory / "value.csv", coordinates(task.report_states) | {k: v.tolist() for k, v in columns.items()}
    )


def write_details(directory: Path, task: Task, fit: Fit, parts: Parts, trace: Tensor) -> None:
    x, (low, high) = task.report_states, task.scales.x_range
    write_csv(directory / "history.csv", [{"iteration": n} | row for n, row in enumerate(fit.history or [{}])])
    write_columns(directory / "path.csv", {"time": trace[:, 0].tolist()} | coordinates(trace[:, 1:]))
    if fit.randomization is not None:
        write_columns(directory / "intensity.csv", coordinates(x) | {"intensity": parts.intensity(x).tolist()})
        _write_jump_laws(directory, task, fit, parts)
    if parts.dim == 1:
        write_columns(directory / "policy.csv", coordinates(x) | coordinates(parts.policy.jump(x), "xi"))
    else:
        plane = ((low + high) / 2).repeat(PLANE**2, 1)
        sides = [torch.linspace(low[k], high[k], PLANE, dtype=torch.float64) for k in (0, 1)]
        plane[:, :2] = torch.cartesian_prod(*sides)
        columns = coordinates(plane[:, :2]) | {"value": parts.value(plane).tolist()}
        write_columns(directory / "plane.csv", columns | coordinates(parts.policy.jump(plane)[:, :2], "xi"))


def _write_jump_laws(directory: Path, task: Task, fit: Fit, parts: Parts) -> None:
    low, high = task.scales.x_range
    middle, offset = float(low[0] + high[0]) / 2, float(high[0] - low[0]) / 3
    if task.settings.model.name == "cash" and task.history is None and low[0] <= -2 and high[0] >= 2:
        middle, offset = 0.0, 2.0  # the paper's states
    columns: dict[str, list[float]] = {"x": [], "xi": [], "density": []}
    for first in (middle - offset, middle, middle + offset):
        state = torch.cat([low.new_tensor([first]), (low + high)[1:] / 2])
        xi, density = jump_density(fit, parts, task.costs, state)
        for name, values in zip(columns, (torch.full_like(xi, first), xi, density), strict=True):
            columns[name] += values.tolist()
    write_columns(directory / "mu_star.csv", columns)
