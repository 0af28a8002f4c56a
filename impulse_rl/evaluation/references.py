"""Exact answers to measure a run against. They need the model's coefficients, so no learner sees them."""

from contextlib import suppress

import torch
from torch import Tensor

from impulse_rl.errors import Diverged
from impulse_rl.problem.model import Coefficients, Costs
from impulse_rl.simulation.regions import Mesh
from impulse_rl.simulation.scales import Scales
from impulse_rl.solution.line_policy import LinePolicy
from impulse_rl.solvers.fit import Fit, Randomization
from impulse_rl.solvers.grid import discretize
from impulse_rl.solvers.hjb import solve_hjb
from impulse_rl.solvers.qvi import solve_qvi
from impulse_rl.solvers.radial import is_radial, solve_radial
from impulse_rl.solvers.table import Table


def exact_fits(
    coefficients: Coefficients, costs: Costs, scales: Scales, mesh: Mesh | None, law: Randomization | None
) -> dict[str, Fit]:
    """Those of the `classical` and the `randomized` solution that can be had, and that converged."""
    fits = {}
    if mesh is not None:
        fits["classical"] = solve_qvi(coefficients, costs, mesh, 8193)
        if law is not None:
            with suppress(Diverged):
                fits["randomized"] = solve_hjb(coefficients, costs, mesh, law, 641)
    elif is_radial(coefficients, costs, scales):
        fits["classical"] = solve_radial(coefficients, costs, scales, None)
        if law is not None and not law.landing_mean.any() and not law.landing_std.diff().any():
            fits["randomized"] = solve_radial(coefficients, costs, scales, law)
    return {name: fit for name, fit in fits.items() if fit.converged}


def exact_cost(coefficients: Coefficients, costs: Costs, mesh: Mesh, policy: LinePolicy, x: Tensor) -> Tensor:
    """What following `policy` costs from the states `(n, 1)`, by one linear solve on a grid through its triggers."""
    nodes = mesh.nodes(8193)
    for trigger in policy.triggers:
        if nodes[0] < trigger < nodes[-1]:
            nodes[(nodes - trigger).abs().argmin()] = trigger
    jump = policy.jump(nodes[:, None])
    values = discretize(coefficients, costs, nodes).policy_cost(jump[:, 0] != 0, nodes + jump[:, 0], costs.l(jump))
    return Table(nodes, values)(x)


def range_mean(values: Tensor) -> float:
    """The mean over the range, of values on its even grid."""
    return float(torch.trapezoid(values) / (len(values) - 1))
