"""A problem that has been checked and measured, and is ready for a solver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from impulse_rl.config.schema import Settings
from impulse_rl.errors import InputError
from impulse_rl.problem.model import (
    Coefficients,
    Costs,
    build_coefficients,
    build_costs,
    check_values,
    given_range,
)
from impulse_rl.simulation.extent import build_mesh
from impulse_rl.simulation.growth import reached_bounds
from impulse_rl.simulation.regions import Mesh
from impulse_rl.simulation.scales import Scales, find_scales
from impulse_rl.simulation.simulators import BlackBox, Diffusion, Random, Simulator, branch
from impulse_rl.solvers.sizes import check_memory, choose_device, with_sizes

if TYPE_CHECKING:
    from impulse_rl.data.history import History


@dataclass(frozen=True)
class Task:
    settings: Settings  # with sizes filled in
    costs: Costs
    simulator: Simulator
    coefficients: Coefficients | None  # None for data and for a black box
    scales: Scales
    device: torch.device
    history: "History | None" = None  # the user's data
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def mesh(self) -> Mesh:
        return build_mesh(self.scales, self.simulator, self.costs)

    @cached_property
    def report_states(self) -> Tensor:
        return self.scales.report_states(self.costs)


def prepare_task(settings: Settings, step: Callable[..., Any] | None = None, noise_dim: int | None = None) -> Task:
    """Everything that can be refused is refused here, before any solver starts."""
    _check_options(settings, step is not None)
    model, coefficients, history, warnings = settings.model, None, None, []
    device, x_range, costs = choose_device(settings.device), given_range(model), build_costs(model)
    simulator: Simulator
    if settings.data.path is not None:
        from impulse_rl.data.history import read_history  # pandas is slow to import

        history = read_history(settings.data)
        simulator = history.simulator()
    elif step is not None:
        simulator = BlackBox(step, model.dim, noise_dim)
    else:
        coefficients = build_coefficients(model)
        simulator = Diffusion(coefficients, model.dim)
    settings = with_sizes(settings, simulator)
    check_memory(settings)
    if x_range is not None:
        width = (x_range[1] - x_range[0]) / 2
        check_values(model, costs, coefficients, Scales(x_range.mean(0), width, 0, 0, x_range).report_states(costs))
    scales = find_scales(simulator, costs, x_range)
    check_values(model, costs, coefficients, scales.report_states(costs))
    if step is not None:
        ends = branch(simulator, scales.center[None], scales.center.new_tensor([1 / scales.rate]), 1024, Random(0))[0]
        if not (ends.std(0) > 1e-12 * scales.width).any():
            raise InputError(
                "simulator gave all rows the same step, or not a finite one. Draw noise for each row of x."
            )
    if history is not None and model.name == "cash" and settings.model_file is None:
        warnings.append("The costs are those of model=cash, the paper's example. Give your own with model_file.")
    if history is None:
        warnings += [
            f"The process does reach {key}, which is meant for an end that it never reaches. It is reflected there."
            for key in reached_bounds(simulator, costs, scales)
        ]
    return Task(settings, costs, simulator, coefficients, scales, device, history, warnings)


def _check_options(settings: Settings, black_box: bool) -> None:
    """Refuse options that do not go together."""
    model, solver, data, td = settings.model, settings.solver.name, settings.data, settings.td
    one_dimensional = {
        f"solver={solver}": solver != "td",
        "network=spline": settings.network.name == "spline",
        "td.landing_rule=quadrature": td.landing_rule == "quadrature",
        f"model.directions={model.directions}": model.directions != "both",
        f"model.lower_bound={model.lower_bound}": model.lower_bound is not None,
        f"model.upper_bound={model.upper_bound}": model.upper_bound is not None,
        "evaluation.band": settings.evaluation.band is not None,
        "data.path": data.path is not None,
    }
    for option in (option for option, used in one_dimensional.items() if used and model.dim > 1):
        raise InputError(f"{option} works in one dimension only, and model.dim={model.dim}. Leave it out.")
    if black_box and data.path is not None:
        raise InputError("simulator and data.path both give the dynamics. Keep one.")
    if (black_box or data.path is not None) and solver not in ("td", "baseline"):
        source = "a simulator" if black_box else "data.path"
        raise InputError(f"solver={solver} needs drift and sigma. With {source}, use solver=td or solver=baseline.")
    for key in ("column", "kind"):
        if data.path is None and getattr(data, key) is not None:
            raise InputError(f"data.{key}={getattr(data, key)} describes a file, but there is none. Give data.path.")
    if data.path is not None and settings.paths.dt != "auto":
        raise InputError(f"paths.dt={settings.paths.dt} cannot apply to data. Give the length of a row as data.dt.")
    if data.path is not None and settings.paths.steps != 1:
        raise InputError(
            f"paths.steps={settings.paths.steps} cannot apply to data, nor can experiment=paper. Leave it out."
        )
    if td.steps == 0 and not td.least_squares:
        raise InputError("td.steps=0 with td.least_squares=false leaves no way to learn. Change one.")
