"""The paper's model-based baseline: fit a constant drift and volatility, and solve that model on a grid."""

from dataclasses import replace
from functools import cached_property

import torch

from impulse_rl.config.schema import Settings
from impulse_rl.dynamics.diffusion import Diffusion
from impulse_rl.exact.qvi import FINE_NODES, ROUGH_NODES, solve_qvi
from impulse_rl.fit import Fit
from impulse_rl.learner.transitions import Environment
from impulse_rl.numerics.random import Random
from impulse_rl.problem.coefficients import Coefficients
from impulse_rl.scaling.mesh import build_mesh
from impulse_rl.scaling.search import find_scales
from impulse_rl.solvers.base import Solver, Trainer
from impulse_rl.solvers.memory import check_grid, check_paths
from impulse_rl.solvers.planning import plan_learning
from impulse_rl.task import Task


class Baseline(Solver):
    policy_name = "baseline"

    def __init__(self, settings: Settings, task: Task) -> None:
        super().__init__(settings, task)
        self._task, self._paths = task, replace(plan_learning(settings, task).paths, starts="uniform")
        self.nodes = check_grid(settings.solver.nodes or FINE_NODES, dense=False)
        self.transitions = self._paths.transitions
        check_paths(self._paths, task)

    def solve(self, task: Task, train: Trainer) -> Fit:
        return solve_constant(*self._estimates, task, self.nodes)

    def solve_roughly(self, task: Task) -> Fit:
        return solve_constant(*self._estimates, task, ROUGH_NODES)

    @cached_property
    def _estimates(self) -> tuple[float, float]:
        """drift = ΣΔX / ΣΔt and σ² = ΣΔX² / ΣΔt."""
        task = self._task
        if task.history is not None:
            return task.history.drift_and_sigma()
        environment = Environment(task.dynamics, task.costs, task.scales, task.mesh)
        steps = environment.simulate(self._paths, Random(task.seed, "paths", device=task.device))
        moves, time = steps.after[..., 0] - steps.x, steps.dt.sum()
        return float((moves @ steps.weights).sum() / time), float(((moves**2 @ steps.weights).sum() / time).sqrt())


def solve_constant(drift: float, sigma: float, task: Task, nodes: int) -> Fit:
    fitted = Coefficients(lambda x: torch.full_like(x, drift), lambda x: torch.full_like(x, sigma))
    process = Diffusion(fitted, 1)  # its band can be far from that of the true process, so it gets its own mesh
    mesh = build_mesh(find_scales(process, task.costs, task.scales.range), process, task.costs)
    fit = solve_qvi(fitted, task.costs, mesh, nodes)
    return replace(fit, diagnostics=fit.diagnostics | {"fitted_drift": drift, "fitted_sigma": sigma})
