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


def line_fits(coefficients: Coefficients, task: Task, law: Randomization | None) -> dict[str, Fit]:
    fits = {}
    if law is not None:
        with suppress(Diverged):
            fits["randomized"] = solve_hjb(coefficients, task.costs, task.mesh, law, RANDOMIZED_NODES)
    return fits | {"classical": solve_qvi(coefficients, task.costs, task.mesh, FINE_NODES)}


def radial_fits(coefficients: Coefficients, task: Task, law: Randomization | None) -> dict[str, Fit]:
    """In several dimensions there are exact answers only where the radius alone matters."""
    if not is_radial(coefficients, task.costs, task.scales):
        return {}
    fits = {}
    if law is not None and not law.landing_mean.any() and not law.landing_std.diff().any():
        fits["randomized"] = solve_radial(coefficients, task.costs, task.scales, law)
    return fits | {"classical": solve_radial(coefficients, task.costs, task.scales, None)}


def exact_cost(coefficients: Coefficients, task: Task, jump: Function, triggers: Tensor) -> Tensor:
    """What a policy costs from the reported states, by one linear solve on a grid through its triggers."""
    nodes = task.mesh.nodes(FINE_NODES)
    for trigger in triggers[(nodes[0] < triggers) & (triggers < nodes[-1])]:
        nodes[(nodes - trigger).abs().argmin()] = trigger
    xi = jump(nodes[:, None])
    chain = discretize(coefficients, task.costs, nodes)
    values = chain.policy_cost(xi[:, 0] != 0, nodes + xi[:, 0], task.costs.l(xi))
    return PiecewiseCubic(nodes, values)(task.scales.range.states)
