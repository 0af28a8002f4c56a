"""The solvers that take the model's own law of motion."""

from impulse_rl.config.schema import Settings
from impulse_rl.errors import InputError
from impulse_rl.exact.hjb import solve_hjb
from impulse_rl.exact.qvi import ROUGH_NODES, solve_qvi
from impulse_rl.exact.references import RANDOMIZED_NODES, Yardstick, yardstick
from impulse_rl.fit import Fit
from impulse_rl.problem.randomization import SHARP_LAMBDAS, Randomization
from impulse_rl.solvers.base import Solver, Trainer, randomization
from impulse_rl.solvers.memory import check_grid
from impulse_rl.task import Task


class ModelSolver(Solver):
    def __init__(self, settings: Settings, task: Task) -> None:
        super().__init__(settings, task)
        if task.coefficients is None:
            name = settings.solver.name
            raise InputError(f"solver={name} needs drift and sigma, and these dynamics have none. Use solver=td.")
        self.coefficients = task.coefficients

    def solve_roughly(self, task: Task) -> Fit:
        return solve_qvi(self.coefficients, task.costs, task.mesh, ROUGH_NODES)


class Qvi(Solver):
    reference = "classical"

    def __init__(self, settings: Settings, task: Task) -> None:
        super().__init__(settings, task)
        self.nodes = check_grid(settings.solver.nodes or self._exact(task).fine_nodes, dense=task.dynamics.period > 0)

    def solve(self, task: Task, train: Trainer) -> Fit:
        return self._exact(task).solve(self.nodes)

    def solve_roughly(self, task: Task) -> Fit:
        exact = self._exact(task)
        return exact.solve(exact.rough_nodes)

    @staticmethod
    def _exact(task: Task) -> Yardstick:
        exact = yardstick(task)
        if exact is None:
            raise InputError(
                "solver=qvi needs a model or data, and these dynamics can only be simulated. Use solver=td."
            )
        return exact


class Hjb(ModelSolver):
    reference = "randomized"

    def __init__(self, settings: Settings, task: Task) -> None:
        super().__init__(settings, task)
        self.nodes = check_grid(settings.solver.nodes or RANDOMIZED_NODES, dense=True)

    def law(self, task: Task) -> Randomization:
        return randomization(self.settings, task, SHARP_LAMBDAS)

    def solve(self, task: Task, train: Trainer) -> Fit:
        return solve_hjb(self.coefficients, task.costs, task.mesh, self.law(task), self.nodes)


class Analytic(ModelSolver):
    def solve(self, task: Task, train: Trainer) -> Fit:
        from impulse_rl.exact.analytic import solve_analytic  # scipy.optimize is slow to import

        return solve_analytic(self.coefficients, task.costs, task.mesh)
