"""Exact answers to measure a run against."""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cache, lru_cache

from torch import Tensor

from impulse_rl.config.schema import CONTINUOUS_NODES, DATA_NODES, PERIOD_NODES
from impulse_rl.errors import Diverged
from impulse_rl.exact.chain import discretize
from impulse_rl.exact.hjb import solve_hjb
from impulse_rl.exact.program import PeriodChain, solve_program
from impulse_rl.exact.qvi import ROUGH_NODES, coarse_to_fine, solve_qvi
from impulse_rl.exact.radial import is_radial, solve_radial
from impulse_rl.fit import Fit
from impulse_rl.numerics import Function
from impulse_rl.numerics.interpolation import PiecewiseCubic
from impulse_rl.problem.coefficients import Coefficients
from impulse_rl.problem.randomization import Randomization
from impulse_rl.task import MoveLaw, Task

RANDOMIZED_NODES = 641


class Yardstick(ABC):
    """The classical problem on the line, for a task whose law of motion is known."""

    fine_nodes: int  # for a reference
    rough_nodes: int  # for a first look

    def __init__(self, task: Task) -> None:
        self.task, self.solve = task, cache(self._solve)  # a run of solver=qvi is its own reference

    @abstractmethod
    def _solve(self, nodes: int) -> Fit: ...

    @abstractmethod
    def _follow(self, jump: Function, triggers: Tensor) -> tuple[Function, float | None]:
        """A policy's value, and its long-run average cost if that is asked for."""

    def policy_cost(self, jump: Function, triggers: Tensor) -> float:
        """What a policy costs, by one linear solve."""
        value, average = self._follow(jump, triggers)
        return self.task.from_starts(self.task.exact_costs.with_overhead(value)) if average is None else average


class Continuous(Yardstick):
    fine_nodes, rough_nodes = CONTINUOUS_NODES, ROUGH_NODES

    def __init__(self, task: Task, coefficients: Coefficients) -> None:
        super().__init__(task)
        self._coefficients = coefficients

    def _solve(self, nodes: int) -> Fit:
        return solve_qvi(self._coefficients, self.task.costs, self.task.mesh, nodes)

    def _follow(self, jump: Function, triggers: Tensor) -> tuple[Function, float | None]:
        """The grid goes through the triggers."""
        costs, nodes = self.task.costs, self.task.mesh.nodes(self.fine_nodes)
        for trigger in triggers[(nodes[0] < triggers) & (triggers < nodes[-1])]:
            nodes[1 + (nodes[1:-1] - trigger).abs().argmin()] = trigger
        xi, chain = jump(nodes[:, None]), discretize(self._coefficients, costs, nodes)
        values = chain.policy_cost(xi[:, 0] != 0, nodes + xi[:, 0], costs.l(xi, nodes[:, None]))
        return PiecewiseCubic(nodes, values), chain.average(values)


class Program(Yardstick):
    rough_nodes = 112

    def __init__(self, task: Task, moves: MoveLaw) -> None:
        super().__init__(task)
        self._moves, self._chains = moves, cache(self._discretize)
        self.fine_nodes = PERIOD_NODES if task.history is None else DATA_NODES

    def _discretize(self, nodes: int) -> list[PeriodChain]:
        task, grids = self.task, coarse_to_fine(self.task.mesh.nodes(nodes))
        return [PeriodChain(self._moves(x[:, None]), task.exact_costs, task.dynamics.period, x) for x in grids]

    def _solve(self, nodes: int) -> Fit:
        return solve_program(self._chains(nodes), self.task.mesh, self.task.scales.jumps, nodes != self.rough_nodes)

    def _follow(self, jump: Function, triggers: Tensor) -> tuple[Function, float | None]:
        chain = self._chains(self.fine_nodes)[-1]
        values = chain.policy_cost(jump(chain.nodes[:, None])[:, 0])
        return PiecewiseCubic(chain.nodes, values), chain.average(values)


@lru_cache(maxsize=1)
def yardstick(task: Task) -> Yardstick | None:
    if not task.on_line:
        return None
    if task.exact_moves is not None:
        return Program(task, task.exact_moves)
    return None if task.coefficients is None else Continuous(task, task.coefficients)


def line_fits(task: Task, law: Randomization | None) -> dict[str, Fit]:
    fits, exact = {}, yardstick(task)
    if law is not None and task.coefficients is not None:
        with suppress(Diverged):
            fits["randomized"] = solve_hjb(task.coefficients, task.costs, task.mesh, law, RANDOMIZED_NODES)
    return fits if exact is None else fits | {"classical": exact.solve(exact.fine_nodes)}


def radial_fits(task: Task, law: Randomization | None) -> dict[str, Fit]:
    """In several dimensions there are exact answers only where the radius alone matters."""
    coefficients = task.coefficients
    if coefficients is None or not is_radial(coefficients, task.costs, task.scales):
        return {}
    fits = {}
    if law is not None and not law.landing_mean.any() and not law.landing_std.diff().any():
        fits["randomized"] = solve_radial(coefficients, task.costs, task.scales, law)
    return fits | {"classical": solve_radial(coefficients, task.costs, task.scales, None)}
