"""Exact answers to measure a run against."""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cache, lru_cache

from impulse_rl.config.solvers import CONTINUOUS_NODES, qvi_nodes
from impulse_rl.errors import Diverged
from impulse_rl.numerics import Function
from impulse_rl.numerics.interpolation import PiecewiseCubic
from impulse_rl.policies.base import Policy
from impulse_rl.policies.intervals import IntervalPolicy
from impulse_rl.problem.dynamics.coefficients import Coefficients
from impulse_rl.problem.dynamics.diffusion import Diffusion
from impulse_rl.problem.dynamics.observed import Observed
from impulse_rl.problem.dynamics.periodic import Periodic
from impulse_rl.problem.problem import Problem
from impulse_rl.problem.randomization import Randomization
from impulse_rl.scales.mesh import Mesh, build_mesh
from impulse_rl.scales.scales import Scales
from impulse_rl.solvers.exact.chain import discretize
from impulse_rl.solvers.exact.form import exact_problem
from impulse_rl.solvers.exact.hjb import solve_hjb
from impulse_rl.solvers.exact.program import PeriodChain, solve_program
from impulse_rl.solvers.exact.qvi import ROUGH_NODES, coarse_to_fine, solve_qvi
from impulse_rl.solvers.exact.radial import is_radial, solve_radial
from impulse_rl.solvers.fit import Fit

RANDOMIZED_NODES = 641


class Yardstick(ABC):
    """The classical problem on the line, where the law of motion is known."""

    fine_nodes: int  # for a reference
    rough_nodes: int  # for a first look

    def __init__(self, line: Problem, scales: Scales, mesh: Mesh) -> None:
        self.line, self.scales, self.mesh = line, scales, mesh
        self.solve = cache(self._solve)  # a run of solver=qvi is its own reference

    @abstractmethod
    def _solve(self, nodes: int) -> Fit: ...

    @abstractmethod
    def _follow(self, policy: IntervalPolicy) -> tuple[Function, float | None]:
        """A policy's value, and its long-run average cost if that is asked for."""

    def policy_cost(self, policy: Policy) -> float | None:
        """What a policy costs, by one linear solve, if it has plain triggers."""
        if not isinstance(policy, IntervalPolicy):
            return None
        value, average = self._follow(policy)
        return self.scales.range.mean(self.line.with_overhead(value), self.line.start) if average is None else average


class Continuous(Yardstick):
    fine_nodes, rough_nodes = CONTINUOUS_NODES, ROUGH_NODES

    def __init__(self, line: Problem, scales: Scales, mesh: Mesh, coefficients: Coefficients) -> None:
        super().__init__(line, scales, mesh)
        self._coefficients = coefficients

    def _solve(self, nodes: int) -> Fit:
        return solve_qvi(self._coefficients, self.line, self.mesh, nodes)

    def _follow(self, policy: IntervalPolicy) -> tuple[Function, float | None]:
        """The grid goes through the triggers."""
        nodes, triggers = self.mesh.nodes(self.fine_nodes), policy.triggers
        for trigger in triggers[(nodes[0] < triggers) & (triggers < nodes[-1])]:
            nodes[1 + (nodes[1:-1] - trigger).abs().argmin()] = trigger
        xi, chain = policy.act(nodes[:, None]), discretize(self._coefficients, self.line, nodes)
        values = chain.policy_cost(xi[:, 0] != 0, nodes + xi[:, 0], self.line.l(xi, nodes[:, None]))
        return PiecewiseCubic(nodes, values), chain.average(values)


class Program(Yardstick):
    rough_nodes = 112

    def __init__(self, line: Problem, scales: Scales, mesh: Mesh, dynamics: Periodic) -> None:
        super().__init__(line, scales, mesh)
        self._moves, self._chains = dynamics.exact_moves, cache(self._discretize)
        self.fine_nodes = qvi_nodes(has_period=True, has_data=isinstance(dynamics, Observed))

    def _discretize(self, nodes: int) -> list[PeriodChain]:
        return [PeriodChain(self._moves(x[:, None]), self.line, x) for x in coarse_to_fine(self.mesh.nodes(nodes))]

    def _solve(self, nodes: int) -> Fit:
        return solve_program(self._chains(nodes), self.mesh, self.scales.jumps, nodes != self.rough_nodes)

    def _follow(self, policy: IntervalPolicy) -> tuple[Function, float | None]:
        chain = self._chains(self.fine_nodes)[-1]
        values = chain.policy_cost(policy.act(chain.nodes[:, None])[:, 0])
        return PiecewiseCubic(chain.nodes, values), chain.average(values)


@lru_cache(maxsize=1)
def yardstick(problem: Problem, scales: Scales) -> Yardstick | None:
    line, dynamics = problem.line, problem.dynamics
    if line is None or problem.clock or not isinstance(dynamics, Periodic | Diffusion):
        return None
    mesh = build_mesh(scales, line)
    if isinstance(dynamics, Diffusion):
        return Continuous(line, scales, mesh, dynamics.coefficients)
    if problem.lead_time:  # the moves during it come from their law here, and not from a sample
        line = exact_problem(problem, scales)
    return Program(line, scales, mesh, dynamics)


def exact_fits(problem: Problem, scales: Scales, law: Randomization | None) -> dict[str, Fit]:
    """Those that can be had of the `randomized` solution at `law` and the `classical` one, if they converged."""
    fits, dynamics, exact = {}, problem.dynamics, yardstick(problem, scales)
    if exact is not None:
        if law is not None and isinstance(dynamics, Diffusion):
            with suppress(Diverged):
                fits["randomized"] = solve_hjb(dynamics.coefficients, exact.line, exact.mesh, law, RANDOMIZED_NODES)
        fits["classical"] = exact.solve(exact.fine_nodes)
    elif isinstance(dynamics, Diffusion) and not problem.clock and is_radial(dynamics.coefficients, problem, scales):
        if law is not None and not law.landing_mean.any() and not law.landing_std.diff().any():
            fits["randomized"] = solve_radial(dynamics.coefficients, problem, scales, law)
        fits["classical"] = solve_radial(dynamics.coefficients, problem, scales, None)
    return {name: fit for name, fit in fits.items() if fit.ending.converged}
