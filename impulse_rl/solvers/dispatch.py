"""Hand a task to the solver that its settings name."""

from collections.abc import Callable
from dataclasses import replace

from impulse_rl.simulation.extent import build_mesh
from impulse_rl.simulation.scales import find_scales
from impulse_rl.simulation.simulators import Diffusion, Random
from impulse_rl.simulation.transitions import simulate
from impulse_rl.solvers.baseline import constant_coefficients, moment_estimates, row_estimates
from impulse_rl.solvers.fit import Fit
from impulse_rl.solvers.hjb import solve_hjb
from impulse_rl.solvers.learning import choose_randomization, learn, rough_settings
from impulse_rl.solvers.qvi import solve_qvi
from impulse_rl.solvers.task import Task
from impulse_rl.solvers.td import Learner

ROUGH_NODES = 1025


def solve_task(task: Task, train: Callable[[Learner], None] | None = None) -> Fit:
    settings, costs, nodes = task.settings, task.costs, task.settings.solver.nodes or 8193
    if settings.solver.name == "td":
        return learn(settings, task.simulator, costs, task.scales, task.device, train)
    if settings.solver.name == "baseline":
        return solve_baseline(task, nodes)
    assert task.coefficients is not None
    if settings.solver.name == "hjb":
        return solve_hjb(task.coefficients, costs, task.mesh, choose_randomization(settings, task.scales), nodes)
    if settings.solver.name == "qvi":
        return solve_qvi(task.coefficients, costs, task.mesh, nodes)
    from impulse_rl.solvers.analytic import solve_analytic  # scipy.optimize is slow to import

    return solve_analytic(task.coefficients, costs, task.mesh)


def solve_roughly(task: Task) -> Fit:
    """The classical problem, coarsely, from no more than the chosen solver may know."""
    if task.settings.solver.name == "baseline":
        return solve_baseline(task, ROUGH_NODES)
    if task.settings.solver.name == "td":
        settings = rough_settings(task.settings, task.simulator)
        return learn(settings, task.simulator, task.costs, task.scales, task.device)
    assert task.coefficients is not None
    return solve_qvi(task.coefficients, task.costs, task.mesh, ROUGH_NODES)


def solve_baseline(task: Task, nodes: int) -> Fit:
    if task.history is not None:
        drift, sigma = row_estimates(task.history.training_moves, task.history.dt)
    else:
        paths = task.settings.paths.model_copy(update={"starts": "uniform"})
        random = Random(task.settings.seed, "paths", device=task.device)
        drift, sigma = moment_estimates(simulate(task.simulator, task.costs, task.scales, task.mesh, paths, random))
    fitted = constant_coefficients(drift, sigma)
    process = Diffusion(fitted, 1)  # its band can be far from that of the true process, so it gets its own mesh
    mesh = build_mesh(find_scales(process, task.costs, task.scales.x_range), process, task.costs)
    fit = solve_qvi(fitted, task.costs, mesh, nodes)
    return replace(fit, facts=fit.facts | {"fitted_drift": drift, "fitted_sigma": sigma})
