"""A problem that has been checked and measured, and is ready for a solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from impulse_rl.data.history import History
from impulse_rl.dynamics.base import Dynamics, Sources
from impulse_rl.dynamics.diffusion import Diffusion
from impulse_rl.dynamics.kinds import choose_dynamics
from impulse_rl.dynamics.periodic import Periodic
from impulse_rl.dynamics.process import Pipeline, Process, longest_tick
from impulse_rl.errors import InputError
from impulse_rl.numerics import Function
from impulse_rl.numerics.atoms import FINE, Atoms
from impulse_rl.numerics.random import Random
from impulse_rl.problem.coefficients import Coefficients
from impulse_rl.problem.costs import Costs, build_costs, check_costs, given_range
from impulse_rl.problem.lead_time import after_periods, after_time
from impulse_rl.scaling.meaning import check_drifts, check_meaning
from impulse_rl.scaling.mesh import Mesh, build_mesh
from impulse_rl.scaling.scales import Range, Scales, range_between
from impulse_rl.scaling.search import cheapest_state, find_scales
from impulse_rl.scaling.settling import settle_field, settle_line
from impulse_rl.scaling.tuning import Survey

LEAD_STEPS, LEAD_BRANCHES = 64, 2**16  # a lead time in continuous time is cut into steps, and each step is sampled

MoveLaw = Callable[[Tensor], Atoms]


@dataclass(frozen=True, eq=False)
class Task:
    stated: Costs  # as the user gave them
    costs: Costs  # what a solver minimises. With a lead time, they are on the stock plus what is on order
    dynamics: Dynamics
    lead_time: float
    history: History | None  # the user's data
    scales: Scales
    given_range: Range | None
    start: Tensor | None  # (dim,), the one state from which policies are priced
    device: torch.device
    seed: int
    has_pipeline: bool = False  # each pending jump is part of the state, and `costs` are those stated
    survey: Survey | None = None  # the tuned plain rules, where there is no exact answer

    @property
    def on_line(self) -> bool:
        """Whether one number says all that a policy needs to know."""
        return self.costs.dim == 1 and not self.has_pipeline

    @property
    def names(self) -> list[str]:
        """Of the coordinates."""
        given = None if self.history is None else self.history.report.get("names")
        return given or [f"x{k}" if self.costs.dim > 1 else "x" for k in range(self.costs.dim)]

    def process(self, dt: float) -> Process:
        """The controlled process, with decisions about `dt` apart."""
        if self.has_pipeline:
            return Pipeline(self.dynamics, self.costs, dt, self.lead_periods)
        return Process(self.dynamics, self.costs, dt, self._longest_tick)

    @cached_property
    def _longest_tick(self) -> float:
        return longest_tick(self.dynamics, self.costs, self.scales.center, self.scales.width)

    @property
    def coefficients(self) -> Coefficients | None:
        """Only a diffusion in continuous time has them."""
        return self.dynamics.coefficients if isinstance(self.dynamics, Diffusion) else None

    @property
    def exact_moves(self) -> MoveLaw | None:
        """On the line."""
        return self.dynamics.exact_moves if isinstance(self.dynamics, Periodic) else None

    @property
    def lead_periods(self) -> int:
        return round(self.lead_time / self.dynamics.period) if self.dynamics.period else 0

    @cached_property
    def exact_costs(self) -> Costs:
        """`costs`, with the moves during a lead time taken from their law and not from a sample."""
        if not self.lead_periods or self.exact_moves is None:
            return self.costs
        move = self.exact_moves(self.scales.center[None]).condensed(FINE)
        return after_periods(self.stated, move, self.dynamics.period, self.lead_periods, self.costs.r)

    @cached_property
    def mesh(self) -> Mesh:
        return build_mesh(self.scales, self.dynamics, self.costs)

    def from_starts(self, function: Function) -> float:
        """The mean of a function over the states from which policies are priced."""
        if self.start is not None:
            return float(function(self.start[None]))
        return self.scales.range.mean(function(self.scales.range.states))


def prepare_task(
    sources: Sources, device: torch.device, seed: int, start: float | Sequence[float] | None = None
) -> Task:
    """Whatever is wrong with the problem itself is refused here, before any solver starts."""
    model = sources.model
    ends, stated, dynamics = given_range(model), build_costs(model, sources.closing), choose_dynamics(sources)
    first = None if start is None else _start_state(start, stated)

    def check(costs: Costs, x: Tensor) -> None:
        check_costs(model, costs, x)
        dynamics.check(model, x)

    given = None if ends is None else range_between(ends, stated)
    if given and stated.limits.movable.all():
        check(stated, given.states)
    if stated.dim > 1:
        costs, scales = settle_field(dynamics, stated, given, first)
        check_whole = check_drifts
    else:
        solved = stated if model.has_pipeline else on_position(stated, dynamics, model.lead_time, model.r)
        costs, scales = settle_line(dynamics, solved, given, first)
        check_whole = check_meaning
    stated = replace(costs, f=stated.f, closing=stated.closing, overhead=None)
    check(stated, scales.range.states)
    dynamics.check_noise(scales.center, scales.width, scales.rate)
    check_whole(dynamics, costs, scales)
    given, history = None if given is None else scales.range, sources.history
    return Task(
        stated, costs, dynamics, model.lead_time, history, scales, given, first, device, seed, model.has_pipeline
    )


def under_diffusion(task: Task, coefficients: Coefficients) -> Task:
    """The same costs and range, if the state were that diffusion and could be moved at any moment."""
    dynamics, stated = Diffusion(coefficients, 1), task.stated
    stated = replace(stated, closing=False, allowed=replace(stated.allowed, unit=0.0))
    costs = on_position(stated, dynamics, task.lead_time, stated.r)
    scales = find_scales(dynamics, costs, task.scales.range)
    return replace(task, stated=stated, costs=costs, dynamics=dynamics, scales=scales)


def on_position(costs: Costs, dynamics: Dynamics, lead_time: float, r: float) -> Costs:
    """Fold a lead time into f, from simulated steps alone."""
    if not lead_time:
        return costs
    if costs.l_uses_state:
        raise InputError(f"model.lead_time={lead_time:g} cannot go with an x in model.l. Leave one of them out.")
    if not dynamics.ignores_state():
        raise InputError(
            f"model.lead_time={lead_time:g} needs moves that do not depend on the state, and these may. Leave it out."
        )
    dt = dynamics.period or lead_time / LEAD_STEPS
    move = dynamics.moves(costs.home[None], costs.home.new_tensor([dt]), LEAD_BRANCHES, FINE, Random(0, "lead time"))
    if dynamics.period:
        return after_periods(costs, move, dt, round(lead_time / dt), r)
    return after_time(costs, move, dt, LEAD_STEPS, r, float(cheapest_state(costs)))


def _start_state(start: float | Sequence[float], costs: Costs) -> Tensor:
    x = costs.home.new_tensor(start).reshape(-1)
    if len(x) not in (1, costs.dim):
        raise InputError(f"evaluation.start={start}: give one number, or one for each of the {costs.dim} coordinates.")
    stopped = costs.bounds.stop(x := x.expand(costs.dim).clone())
    if not (stopped.alive and torch.equal(stopped.x, x)):
        raise InputError(
            f"evaluation.start={start} lies past a bound, or on one that absorbs. Start within the bounds."
        )
    return x
