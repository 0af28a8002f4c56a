"""A problem that has been checked and measured, and is ready for a solver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.combinations import check_combination
from impulse_rl.config.schema import Settings
from impulse_rl.data.history import History, read_history
from impulse_rl.errors import InputError
from impulse_rl.machine import choose_device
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
from impulse_rl.solvers.sizes import check_memory, with_sizes


@dataclass(frozen=True)
class Task:
    settings: Settings  # with sizes filled in
    costs: Costs
    simulator: Simulator
    coefficients: Coefficients | None  # None for data and for a black box
    scales: Scales
    device: torch.device
    history: History | None = None  # the user's data
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def mesh(self) -> Mesh:
        return build_mesh(self.scales, self.simulator, self.costs)

    @cached_property
    def report_states(self) -> Tensor:
        return self.scales.report_states(self.costs)


def prepare_task(
    settings: Settings,
    step: Callable[..., Any] | None = None,
    noise_dim: int | None = None,
    history: History | None = None,
    data_digest: str | None = None,
) -> Task:
    """Everything that can be refused is refused here, before any solver starts."""
    check_combination(settings, step is not None)
    model, coefficients, warnings = settings.model, None, []
    device, x_range, costs = choose_device(settings.device), given_range(model), build_costs(model)
    simulator: Simulator
    if settings.data.path is not None:
        history = history or read_history(settings.data, data_digest)
        simulator = history.simulator()
    elif step is not None:
        simulator = BlackBox(step, model.dim, noise_dim)
    else:
        coefficients = build_coefficients(model)
        simulator = Diffusion(coefficients, model.dim)
    settings = with_sizes(settings, simulator)
    check_memory(settings, device)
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
