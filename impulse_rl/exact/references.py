"""Exact answers to measure a run against."""

from contextlib import suppress

from torch import Tensor

from impulse_rl.errors import Diverged
from impulse_rl.exact.chain import discretize
from impulse_rl.exact.hjb import solve_hjb
from impulse_rl.exact.qvi import FINE_NODES, solve_qvi
from impulse_rl.exact.radial import is_radial, solve_radial
from impulse_rl.fit import Fit
from impulse_rl.numerics import Function
from impulse_rl.numerics.interpolation import PiecewiseCubic
from impulse_rl.problem.coefficients import Coefficients
from impulse_rl.problem.randomization import Randomization
from impulse_rl.task import Task

RANDOMIZED_NODES = 641


def exact_fits(task: Task, law: Randomization | None) -> dict[str, Fit]:
    """Those of the `randomized` and the `classical` solution that can be had, and that converged."""
    coefficients, costs, fits = task.coefficients, task.costs, {}
    if coefficients is None:
        return {}
    if law is not None and law.classical:
        law = None
    if task.on_line:
        if law is not None:
            with suppress(Diverged):
                fits["randomized"] = solve_hjb(coefficients, costs, task.mesh, law, RANDOMIZED_NODES)
        fits["classical"] = solve_qvi(coefficients, costs, task.mesh, FINE_NODES)
    elif is_radial(coefficients, costs, task.scales):
        if law is not None and not law.landing_mean.any() and not law.landing_std.diff().any():
            fits["randomized"] = solve_radial(coefficients, costs, task.scales, law)
        fits["classical"] = solve_radial(coefficients, costs, task.scales, None)
    return {name: fit for name, fit in fits.items() if fit.converged}


def exact_cost(coefficients: Coefficients, task: Task, jump: Function, triggers: Tensor) -> Tensor:
    """What a policy costs from the reported states, by one linear solve on a grid through its triggers."""
    nodes = task.mesh.nodes(FINE_NODES)
    for trigger in triggers[(nodes[0] < triggers) & (triggers < nodes[-1])]:
        nodes[(nodes - trigger).abs().argmin()] = trigger
    xi = jump(nodes[:, None])
    chain = discretize(coefficients, task.costs, nodes)
    values = chain.policy_cost(xi[:, 0] != 0, nodes + xi[:, 0], task.costs.l(xi))
    return PiecewiseCubic(nodes, values)(task.scales.range.states)
