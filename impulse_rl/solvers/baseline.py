"""The paper's model-based baseline: fit a constant drift and volatility, and solve that model on a grid."""

from dataclasses import replace
from functools import cached_property

import torch

from impulse_rl.config.schema import CONTINUOUS_NODES, Settings
from impulse_rl.exact.qvi import ROUGH_NODES, solve_qvi
from impulse_rl.fit import Fit
from impulse_rl.learner.transitions import Environment
from impulse_rl.numerics.random import Random
from impulse_rl.problem.coefficients import Coefficients
from impulse_rl.solvers.base import Solver, Trainer
from impulse_rl.solvers.memory import check_grid, check_paths
from impulse_rl.solvers.planning import plan_learning
from impulse_rl.task import Task, under_diffusion


class Baseline(Solver):
    policy_name = "baseline"

    def __init__(self, settings: Settings, task: Task) -> None:
        super().__init__(settings, task)
        self._task, self._paths = task, replace(plan_learning(settings, task).paths, starts="uniform")
        self.nodes = check_grid(settings.solver.nodes or CONTINUOUS_NODES, dense=False)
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
        steps = environment.simulate(self._paths, Random(task.seed, "paths", device=task.device), confined=False)
        moves, time = steps.after[..., 0] - steps.x, steps.dt.sum()
        return float(steps.mean(moves).sum() / time), float((steps.mean(moves**2).sum() / time).sqrt())


def solve_constant(drift: float, sigma: float, task: Task, nodes: int) -> Fit:
    fitted = Coefficients(lambda x: torch.full_like(x, drift), lambda x: torch.full_like(x, sigma), constant=True)
    gaussian = under_diffusion(task, fitted)  # its band can be far from the true one, so it gets its own mesh
    fit = solve_qvi(fitted, gaussian.costs, gaussian.mesh, nodes)
    edges = task.costs.allowed.whole(torch.tensor(fit.action, dtype=torch.float64)).tolist()
    diagnostics = fit.diagnostics | {"fitted_drift": drift, "fitted_sigma": sigma}
    return replace(fit, action=[(low, high) for low, high in edges], diagnostics=diagnostics)
