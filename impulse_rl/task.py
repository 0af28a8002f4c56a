"""A problem that has been checked and measured, and is ready for a solver."""

from dataclasses import dataclass
from functools import cached_property

import torch

from impulse_rl.data.history import History
from impulse_rl.dynamics.base import PROBE_BRANCHES, Dynamics, Sources
from impulse_rl.dynamics.diffusion import Diffusion
from impulse_rl.dynamics.kinds import choose_dynamics
from impulse_rl.errors import InputError
from impulse_rl.numerics.random import Random
from impulse_rl.problem.coefficients import Coefficients, check_coefficients
from impulse_rl.problem.costs import Costs, build_costs, check_costs, given_range
from impulse_rl.scaling.mesh import Mesh, build_mesh
from impulse_rl.scaling.scales import Range, Scales, range_between
from impulse_rl.scaling.search import find_scales

NO_SPREAD = 1e-12  # of the width: steps that differ by less differ by rounding


@dataclass(frozen=True)
class Task:
    costs: Costs
    dynamics: Dynamics
    coefficients: Coefficients | None  # only a diffusion has them
    history: History | None  # the user's data
    scales: Scales
    given_range: Range | None
    device: torch.device
    seed: int

    @cached_property
    def mesh(self) -> Mesh:
        return build_mesh(self.scales, self.dynamics, self.costs)


def prepare_task(sources: Sources, device: torch.device, seed: int) -> Task:
    """Whatever is wrong with the problem itself is refused here, before any solver starts."""
    model = sources.model
    ends, costs, dynamics = given_range(model), build_costs(model), choose_dynamics(sources)
    coefficients = dynamics.coefficients if isinstance(dynamics, Diffusion) else None

    def check(reported: Range) -> Range:
        check_costs(model, costs, reported.states)
        if coefficients is not None:
            check_coefficients(model, coefficients, reported.states)
        return reported

    given = None if ends is None else check(range_between(ends, costs.bounds))
    scales = find_scales(dynamics, costs, given)
    check(scales.range)
    if sources.simulator is not None:
        _check_noise(dynamics, scales)
    return Task(costs, dynamics, coefficients, sources.history, scales, given, device, seed)


def _check_noise(dynamics: Dynamics, scales: Scales) -> None:
    center = scales.center[None]
    ends = dynamics.fork(center, center.new_tensor([1 / scales.rate]), PROBE_BRANCHES, Random(0))[0]
    if not (ends.std(0) > NO_SPREAD * scales.width).any():
        raise InputError("simulator gave all rows the same step, or not a finite one. Draw noise for each row of x.")
