"""The steps of a run that differ between one dimension, several, and a stock with its pipeline."""

from abc import ABC, abstractmethod
from dataclasses import replace

from torch import Tensor

from impulse_rl.exact.references import line_fits, radial_fits
from impulse_rl.fit import Fit
from impulse_rl.learner.on_policy.conclusion import ActorFit
from impulse_rl.numerics import Function
from impulse_rl.problem.bounds import DOWN, UP
from impulse_rl.problem.randomization import Randomization
from impulse_rl.scaling.growth import InfiniteCost, infinite_cost
from impulse_rl.scaling.scales import round_range
from impulse_rl.scaling.search import around_jumps, cheapest_state
from impulse_rl.scaling.tuning import survey
from impulse_rl.solution.actor import ActorController
from impulse_rl.solution.controller import Controller
from impulse_rl.solution.field import FieldController
from impulse_rl.solution.greedy import greedy_policy
from impulse_rl.solution.line import LineController
from impulse_rl.solution.line_policy import LinePolicy
from impulse_rl.solution.pipeline import PipelineController
from impulse_rl.solution.worth import exact_value
from impulse_rl.solvers.base import Solver
from impulse_rl.summary import PolicyReport
from impulse_rl.task import Task

MOST_TRIGGERS = 6  # those nearest home get the nodes
MOST_LOOKS, OUTER = 4, 0.9  # a rough solve is redone while it jumps this share of the way to the end of its region


class Space(ABC):
    def infinite_cost(self, task: Task) -> InfiniteCost | None:
        return None

    def sharpen(self, task: Task, solver: Solver) -> Task:
        """The task with better scales, if a rough solve can find them."""
        return task

    def exact_fits(self, task: Task, solver: Solver) -> dict[str, Fit]:
        """Those of the `randomized` and the `classical` solution that can be had, and that converged."""
        law = solver.law(task)
        if law is not None and (law.classical or solver.reference == "randomized"):
            law = None
        return {name: fit for name, fit in self._solve_exactly(task, law).items() if fit.converged}

    def first_state(self, task: Task) -> Tensor:
        """Of a backtest: the cheapest state. If a bound absorbs, that may be next to it, so then the centre."""
        costs = task.costs
        return costs.allowed.whole(task.scales.center if costs.bounds.absorbing else cheapest_state(task.stated))

    def exact_value(self, fit: Fit, task: Task) -> Function:
        return fit.value

    def optimal_policy(self, classical: Fit, task: Task) -> PolicyReport | None:
        return None

    @abstractmethod
    def controller(self, fit: Fit, task: Task) -> Controller: ...

    @abstractmethod
    def _solve_exactly(self, task: Task, law: Randomization | None) -> dict[str, Fit]: ...


class Line(Space):
    def infinite_cost(self, task: Task) -> InfiniteCost | None:
        return infinite_cost(task.dynamics, task.costs, task.scales)

    def sharpen(self, task: Task, solver: Solver) -> Task:
        """Put the nodes where a rough policy acts. A given λ on a given range needs no help: its value is smooth."""
        law = solver.law(task)
        if law is not None and not law.classical and task.given_range:
            return task
        for _ in range(MOST_LOOKS):
            fit = solver.solve_roughly(task)
            policy = greedy_policy(fit, task)
            pairs = sorted(policy.pairs(), key=lambda pair: abs(pair[0] - policy.home))[:MOST_TRIGGERS]
            task = replace(task, scales=around_jumps(task.scales, pairs, task.dynamics, task.costs, task.given_range))
            if not _wants_more_room(policy, fit, task):
                break
        return task

    def exact_value(self, fit: Fit, task: Task) -> Function:
        return exact_value(fit, task)

    def optimal_policy(self, classical: Fit, task: Task) -> PolicyReport:
        return greedy_policy(classical, task).describe()

    def controller(self, fit: Fit, task: Task) -> Controller:
        return LineController.from_fit(fit, task)

    def _solve_exactly(self, task: Task, law: Randomization | None) -> dict[str, Fit]:
        return line_fits(task, law)


def _wants_more_room(policy: LinePolicy, fit: Fit, task: Task) -> bool:
    """Whether any jump heads outwards and lands near an end of the region that is not a bound."""
    low, high = fit.region.nodes(2).tolist()
    ends = {DOWN: low, UP: high}
    return any(
        side * (target - trigger) >= OUTER * side * (ends[side] - trigger)
        for trigger, target in policy.pairs()
        for side in set(ends) - set(task.costs.bounds.finite)
    )


class Field(Space):
    """Several coordinates."""

    def sharpen(self, task: Task, solver: Solver) -> Task:
        """Tune the plain rules. A given λ has no use for them, unless there is a backtest."""
        law = solver.law(task)
        if law is not None and not law.classical and task.history is None:
            return task
        return replace(task, survey=survey(task.process, task.scales, task.scales.center, task.seed))

    def first_state(self, task: Task) -> Tensor:
        return task.costs.limits.whole(task.scales.center)

    def controller(self, fit: Fit, task: Task) -> Controller:
        return ActorController.from_fit(fit, task) if isinstance(fit, ActorFit) else FieldController.from_fit(fit, task)

    def _solve_exactly(self, task: Task, law: Randomization | None) -> dict[str, Fit]:
        return radial_fits(task, law)


class StockAndPipeline(Space):
    def sharpen(self, task: Task, solver: Solver) -> Task:
        """Tune the plain rules, and show the stock up to where their orders take it."""
        found = survey(task.process, task.scales, task.costs.allowed.whole(cheapest_state(task.costs)), task.seed)
        low, high = (found.center - found.width)[:1], (found.center + found.width)[-1:]
        reported = task.given_range or round_range((low + high) / 2, (high - low) / 2, task.costs)
        return replace(task, scales=replace(task.scales, range=reported), survey=found)

    def controller(self, fit: Fit, task: Task) -> Controller:
        assert isinstance(fit, ActorFit)
        return PipelineController.from_fit(fit, task)

    def _solve_exactly(self, task: Task, law: Randomization | None) -> dict[str, Fit]:
        return {}


def space_of(task: Task) -> Space:
    if task.has_pipeline:
        return StockAndPipeline()
    return Line() if task.on_line else Field()
