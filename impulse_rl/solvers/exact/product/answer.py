"""Solve on a product grid, and widen it until the policy keeps clear of its ends."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.numerics import TINY
from impulse_rl.numerics.grid import Grid
from impulse_rl.numerics.interpolation import SumOfCurves
from impulse_rl.numerics.random import Random
from impulse_rl.policies.base import Policy, ValuePolicy, widened
from impulse_rl.policies.grid import GridPolicy
from impulse_rl.policies.targets import region_report
from impulse_rl.policies.timed import TimedPolicy
from impulse_rl.problem.dynamics.periodic import Periodic
from impulse_rl.problem.problem import Problem
from impulse_rl.reports.summary import PolicyReport
from impulse_rl.scales.scales import Scales
from impulse_rl.solvers.exact.form import exact_problem
from impulse_rl.solvers.exact.product import layout
from impulse_rl.solvers.exact.product.iteration import (
    BackwardInduction,
    GridProgram,
    OutOfWork,
    PolicyIteration,
    Visits,
)
from impulse_rl.solvers.exact.product.transition import spanned
from impulse_rl.solvers.induction import Induced
from impulse_rl.solvers.result import Ending, Result

UNLIKELY = 1e-8  # the share of the periods in which a state may leave the grid, or a jump land near its end
CLEARANCE, GROWTH = 0.1, 0.3  # of the grid's length: kept beyond every landing, and added where the policy wants more
OFTEN = 1e-3  # if this share leaves, the policy is making use of the end
MOST_GRIDS = 16
QUICK_WORK = 2e8  # numbers in all sweeps together: a few seconds
SAMPLED, SHOWN = 4096, 1e-3  # jumps for the report, and the share of the states on each side that a picture leaves out


@dataclass(frozen=True)
class GridAnswer:
    program: GridProgram
    solved: Induced[Tensor]
    scales: Scales
    visits: Visits
    is_clear: bool  # of the grid's ends

    @property
    def has_every_state(self) -> bool:
        return _has_every_state(self.program.grid, self.program.problem, self.scales)

    def grid_error(self) -> float:
        """The share by which the cost moves on a grid with half the nodes along each axis."""
        grid, problem = self.program.grid, self.program.problem
        nodes = int(self.program.coordinates.own(grid.last - grid.first).max()) // 2
        coarser = layout.grid_over(grid.ends, problem, layout.units_of(problem, self.scales), nodes)
        program = type(self.program)(problem, coarser, math.inf)
        solved = program.solve(_first_values(program, self))
        cost = self._cost(self.program, self.solved.values[0], self.solved.average)
        return abs(self._cost(program, solved.values[0], solved.average) - cost) / (abs(cost) + TINY)

    def policy_cost(self, policy: Policy) -> float | None:
        """What any other policy costs, if the grid has every state that it can reach."""
        if not self.has_every_state:
            return None
        program, states, decisions = self.program, self.program.states, []
        for now, t in zip(program.periods, program.times, strict=False):
            xi = widened(now.coordinates.position(policy.act(program.problem.coordinates.dated(states, t))), states)
            decisions.append((program.minimum(now).landings_of(xi), now.jump(states, xi).cost))
        program.work_left = math.inf
        return self._cost(program, *program.price(decisions, self.solved.values[0], self.visits))

    def _cost(self, program: GridProgram, values: Tensor, average: float | None) -> float:
        if average is not None:
            return average
        problem, before = program.periods[0], program.transition.before
        at = problem.with_overhead(lambda x: before.interpolate(values, _amounts(x, problem)))
        return self.scales.range.mean(at, problem.start)

    @cached_property
    def result(self) -> Result:
        program, solved, problem = self.program, self.solved, self.program.problem
        coordinates = program.coordinates
        lives, states = torch.cat(self.visits.at_last), program.states.repeat(len(solved.kept), 1)
        xi = program.grid.points(torch.cat(solved.kept)) - coordinates.amounts(states)
        levels = Random(0, "jumps").stratified(SAMPLED) * (often := lives * xi.any(-1)).sum()
        seen = torch.searchsorted(often.cumsum(0), levels)[: SAMPLED * bool(often.sum() > UNLIKELY)]
        report = region_report(states[seen], xi[seen], problem, self.scales.center)
        stages: list[ValuePolicy] = [self._stage(k, report) for k in range(len(solved.kept))]
        times, policy = lives.new_tensor(program.times), stages[0]
        if problem.clock:
            policy = TimedPolicy(times, stages, 0 * times[:-1], problem.dim, None)
        ending = Ending(solved.converged and self.is_clear, solved.history, {}, solved.average)
        shown = spanned(coordinates.own(torch.cat([states, states + xi])), lives.repeat(2) / lives.sum(), SHOWN)
        return Result(policy, ending, plane=shown)

    def _stage(self, k: int, report: PolicyReport) -> GridPolicy:
        program, now, values = self.program, self.program.periods[k], self.solved.values
        gain = (self.solved.average or 0) * now.period
        table = (values[k] if now.lead_time else program.transition.waiting(values[k + 1], k) - gain) - self._lowest
        overhead = now.overhead if isinstance(now.overhead, SumOfCurves) else None
        jumps = self.solved.kept[k], now.state_l, now.state_feasible
        return GridPolicy(now.coordinates, program.grid, table, *jumps, overhead, report)

    @cached_property
    def _lowest(self) -> float:
        """For the long-run average, the lowest value with nothing on order counts as 0."""
        problem, states, coordinates = self.program.problem, self.program.states, self.program.coordinates
        if not problem.gain_rate:
            return 0.0
        is_bare = ~(coordinates.amounts(states) * coordinates.is_pending).any(-1)
        before = problem.overhead(states) if problem.overhead else 0
        return min(float((values + before)[is_bare].min()) for values in self.solved.values)


def solve_on_grid(problem: Problem, scales: Scales, nodes: int | None, work: float = math.inf) -> GridAnswer:
    """With about so many `nodes` along each axis, or as many as suit. With limited `work`, only on every state."""
    units, box, answer = layout.units_of(problem, scales), layout.first_box(problem, scales), None
    starts = scales.range.states if problem.start is None else problem.start.expand_as(scales.range.states)
    starts = _amounts(torch.cat([starts, scales.range.states]), problem.at(0))
    for _ in range(MOST_GRIDS):
        layout.check_room(grid := layout.grid_over(box, problem, units, nodes), problem)
        if work < math.inf and not (layout.is_small(grid, problem) and _has_every_state(grid, problem, scales)):
            raise OutOfWork
        program = (BackwardInduction if problem.clock else PolicyIteration)(problem, grid, work)
        solved = program.solve(_first_values(program, answer))
        visits = program.visits(solved.kept, program.transition.before.nearest(starts), scales.rate)
        wanted = layout.within_limits(_wanted_box(program, solved.kept, visits), problem)
        box, work = torch.stack([box[0].minimum(wanted[0]), box[1].maximum(wanted[1])]), program.work_left
        answer = GridAnswer(program, solved, scales, visits, Grid.over(box, grid.steps).shape == grid.shape)
        if answer.is_clear:
            break
    assert answer is not None
    return answer


def _has_every_state(grid: Grid, problem: Problem, scales: Scales) -> bool:
    return torch.equal(problem.at(0).coordinates.own(grid.steps), layout.units_of(problem, scales))


def _amounts(x: Tensor, problem: Problem) -> Tensor:
    """Of the user's states, with nothing on order."""
    return problem.coordinates.amounts(problem.coordinates.state(x))


def _first_values(program: GridProgram, earlier: GridAnswer | None) -> Tensor:
    points = program.transition.before.points()
    if earlier is None:
        return torch.zeros_like(points[:, 0])
    return earlier.program.transition.before.interpolate(earlier.solved.values[0], points)


def _wanted_box(program: GridProgram, landings: list[Tensor], visits: Visits) -> Tensor:
    """It holds the states that the policy meets, and leaves room beyond its landings in the way that they go."""
    grid, coordinates, transition = program.grid, program.coordinates, program.transition
    outward, length, before = torch.tensor([[-1], [1]]), grid.ends[1] - grid.ends[0], transition.before.points()
    near_an_end = torch.zeros_like(grid.ends)
    for points, mass in zip(map(grid.points, landings), visits.all_along, strict=True):
        is_near = outward[:, None] * (points - grid.ends[:, None]) >= -CLEARANCE * length
        near_an_end += mass @ (is_near & (outward[:, None] * (points - before) > 0)).double()
    is_pressed = (near_an_end > UNLIKELY) | (outward * (transition.reached(visits.moved, OFTEN) - grid.ends) > 0)
    grown = grid.ends + outward * is_pressed * (GROWTH * length).maximum(2 * grid.steps)
    box = outward * (outward * grown).maximum(outward * transition.reached(visits.moved, UNLIKELY))
    # An order is pending for several periods, and needs the same room in each.
    return box.where(~coordinates.is_pending, coordinates.state(coordinates.position(box)))


@lru_cache(maxsize=1)
def quick_answer(problem: Problem, scales: Scales) -> GridAnswer | None:
    """The exact solution, if that takes only a few seconds."""
    if problem.line is not None or not isinstance(problem.dynamics, Periodic):
        return None
    try:
        if not layout.is_small(layout.first_grid(problem.simplest, scales, None), problem.simplest):
            return None
        answer = solve_on_grid(exact_problem(problem, scales), scales, None, QUICK_WORK)
    except (OutOfWork, InputError):
        return None
    return answer if answer.result.ending.converged else None
