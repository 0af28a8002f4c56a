"""The steps of a run that differ between one dimension and several."""

from abc import ABC, abstractmethod
from dataclasses import replace

from impulse_rl.exact.references import line_fits, radial_fits
from impulse_rl.fit import Fit
from impulse_rl.problem.coefficients import Coefficients
from impulse_rl.problem.randomization import Randomization
from impulse_rl.scaling.growth import InfiniteCost, infinite_cost
from impulse_rl.scaling.search import around_jumps
from impulse_rl.solution.controller import Controller
from impulse_rl.solution.field import FieldController
from impulse_rl.solution.greedy import greedy_policy
from impulse_rl.solution.line import LineController
from impulse_rl.solvers.base import Solver
from impulse_rl.summary import PolicyReport
from impulse_rl.task import Task

MOST_TRIGGERS = 6  # those nearest home get the nodes


class Space(ABC):
    def infinite_cost(self, task: Task) -> InfiniteCost | None:
        return None

    def sharpen(self, task: Task, solver: Solver) -> Task:
        """The task with better scales, if a rough solve can find them."""
        return task

    def exact_fits(self, task: Task, solver: Solver) -> dict[str, Fit]:
        """Those of the `randomized` and the `classical` solution that can be had, and that converged."""
        if task.coefficients is None:
            return {}
        law = solver.law(task)
        if law is not None and (law.classical or solver.reference == "randomized"):
            law = None
        return {name: fit for name, fit in self._solve_exactly(task.coefficients, task, law).items() if fit.converged}

    def optimal_policy(self, classical: Fit, task: Task) -> PolicyReport | None:
        return None

    @abstractmethod
    def controller(self, fit: Fit, task: Task) -> Controller: ...

    @abstractmethod
    def _solve_exactly(self, coefficients: Coefficients, task: Task, law: Randomization | None) -> dict[str, Fit]: ...


class Line(Space):
    def infinite_cost(self, task: Task) -> InfiniteCost | None:
        return infinite_cost(task.dynamics, task.costs, task.scales)

    def sharpen(self, task: Task, solver: Solver) -> Task:
        """Put the nodes where a rough policy acts. A given λ on a given range needs no help: its value is smooth."""
        law = solver.law(task)
        if law is not None and not law.classical and task.given_range:
            return task
        policy = greedy_policy(solver.solve_roughly(task), task.costs)
        pairs = sorted(policy.pairs(), key=lambda pair: abs(pair[0] - policy.home))[:MOST_TRIGGERS]
        return replace(task, scales=around_jumps(task.scales, pairs, task.dynamics, task.costs, task.given_range))

    def optimal_policy(self, classical: Fit, task: Task) -> PolicyReport:
        return greedy_policy(classical, task.costs).describe()

    def controller(self, fit: Fit, task: Task) -> Controller:
        return LineController.from_fit(fit, task)

    def _solve_exactly(self, coefficients: Coefficients, task: Task, law: Randomization | None) -> dict[str, Fit]:
        return line_fits(coefficients, task, law)


class Field(Space):
    def controller(self, fit: Fit, task: Task) -> Controller:
        return FieldController.from_fit(fit, task)

    def _solve_exactly(self, coefficients: Coefficients, task: Task, law: Randomization | None) -> dict[str, Fit]:
        return radial_fits(coefficients, task, law)


def space_of(task: Task) -> Space:
    return Line() if task.costs.dim == 1 else Field()
