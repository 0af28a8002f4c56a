"""One step back in time on the line, for the solvers that know the model."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from impulse_rl.numerics.interpolation import PiecewiseCubic
from impulse_rl.numerics.reuse import reused
from impulse_rl.problem.intervention import GridOperator, Jumps, best_jumps
from impulse_rl.problem.problem import Problem
from impulse_rl.problem.randomization import Randomization
from impulse_rl.scales.mesh import Mesh
from impulse_rl.solvers.backward import Follower
from impulse_rl.solvers.exact import hjb, program, qvi
from impulse_rl.solvers.exact.chain import discretize
from impulse_rl.solvers.fit import Fit, Tabulation
from impulse_rl.solvers.result import Ending

Stepped = tuple[Tensor, tuple[Fit, Tabulation]]


class ExactStepper(Follower):
    tolerance: float
    halvings = 4

    def __init__(self, mesh: Mesh, nodes: int) -> None:
        self.mesh, self.nodes = mesh, mesh.nodes(nodes)
        self._chain: Callable[[Problem], Any] = reused(self._discretized, Problem.waiting_parts)

    @abstractmethod
    def _discretized(self, now: Problem) -> Any: ...

    @abstractmethod
    def earlier(self, now: Problem, later: Tensor, rate: float) -> Stepped: ...


class ProgramStepper(ExactStepper):
    tolerance = 1e-7

    def __init__(self, mesh: Mesh, nodes: int) -> None:
        super().__init__(mesh, nodes)
        self._jumps = reused(lambda now: Jumps(now, self.nodes, self.nodes, self.nodes), Problem.jumping_parts)

    def _discretized(self, now: Any) -> program.PeriodChain:
        return program.PeriodChain(now.dynamics.exact_moves(self.nodes[:, None]), now, self.nodes)

    def earlier(self, now: Problem, later: Tensor, rate: float) -> Stepped:
        x, value = self.nodes, self._chain(now).waiting(later)
        waiting = value(x[:, None])
        intervene, _ = best_jumps(now, self._jumps(now), x, waiting, value, program.ROUNDS)
        table = Tabulation(x, waiting, program.advantage_of(waiting, intervene, now))
        return waiting.minimum(intervene), (Fit(value, self.mesh, table, Ending(True)), table)

    def follow(self, now: Problem, later: Tensor, rate: float, xi: Tensor) -> Tensor:
        landed, paid, last_cost, alive = now.jump(self.nodes[:, None], xi)
        alive = alive.where(xi[:, 0] != 0, 1)
        return paid + last_cost * (1 - alive) + alive * self._chain(now).waiting(later)(landed)


class QviStepper(ExactStepper):
    tolerance = 1e-4  # its time steps have a greater error

    def __init__(self, mesh: Mesh, nodes: int) -> None:
        super().__init__(mesh, nodes)
        self._minimum = reused(lambda now: qvi.GridMinimum(now, self.nodes), Problem.jumping_parts)

    def _discretized(self, now: Any) -> Any:
        return discretize(now.dynamics.coefficients, now, self.nodes)

    def earlier(self, now: Problem, later: Tensor, rate: float) -> Stepped:
        history: list[dict[str, float]] = []
        chain, x = self._chain(now).ending(rate, later), self.nodes
        values, action = qvi.iterate_policies(chain, self._minimum(now), now, later, history)
        fit = Fit(PiecewiseCubic(x, values), self.mesh, action, Ending(history[-1]["change"] < qvi.CONVERGED))
        return values, (fit, Tabulation(x, values, None))

    def follow(self, now: Problem, later: Tensor, rate: float, xi: Tensor) -> Tensor:
        chain, x = self._chain(now).ending(rate, later), self.nodes
        return chain.policy_cost(xi[:, 0] != 0, x + xi[:, 0], now.l(xi, x[:, None]))


class HjbStepper(QviStepper):
    def __init__(self, mesh: Mesh, nodes: int, law: Randomization) -> None:
        super().__init__(mesh, nodes)
        self._law, self._operator = law, reused(lambda now: GridOperator(now, self.nodes), Problem.jumping_parts)

    def earlier(self, now: Problem, later: Tensor, rate: float) -> Stepped:
        operator, law = self._operator(now), self._law
        values, changes = hjb.newton(self._chain(now).ending(rate, later), operator, law, later, hjb.TOLERANCE)
        fit = Fit(PiecewiseCubic(self.nodes, values), self.mesh, law, Ending(len(changes) < hjb.MAX_ITERATIONS))
        return values, (fit, Tabulation(self.nodes, values, values - operator(values, law)[0]))
