"""From the user's model to a `Problem`. What is wrong with any one of its parts is refused here."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import ModelSettings
from impulse_rl.errors import InputError
from impulse_rl.numerics import Function
from impulse_rl.problem.allowed import Condition
from impulse_rl.problem.bounds import DOWN, NAMES, UP, Bounds, one_if_equal
from impulse_rl.problem.clock import at, wrapped
from impulse_rl.problem.coordinates import JumpCost
from impulse_rl.problem.dynamics.base import Sources
from impulse_rl.problem.dynamics.kinds import choose_dynamics
from impulse_rl.problem.feasible import FeasibleSet
from impulse_rl.problem.formulas.expressions import check_values, checked_formula, clock_of, compile_expression, shown
from impulse_rl.problem.problem import NO_COST_DIGITS, Problem
from impulse_rl.reports.summary import plain_names

LATER_STATES = 16  # at which the functions are checked after time 0


def build_problem(sources: Sources, start: float | Sequence[float] | None = None) -> Problem:
    """Its units, walls and gain rate are yet to be measured."""
    model, history = sources.model, sources.history
    for name in ("x", "xi"):
        if name in model.params:
            raise InputError(f"model.params.{name}: {name} is the formulas' variable; choose another name.")
    clock, running = clock_of(model), state_cost("f", model)
    l, l_uses_state = jump_cost(model)
    feasible, ones = feasible_set(model), torch.ones(model.dim, dtype=torch.float64)
    bounds = feasible.bounds
    if model.allowed is not None:
        checked_formula("allowed", model)
        feasible = replace(feasible, condition=Condition(model.allowed, model.params, list(range(model.dim))))
    is_demand = history is not None and history.report.get("kind") == "demand"
    problem = Problem(
        dynamics=choose_dynamics(replace(sources, bounds=bounds)),
        f=running,
        l=l,
        r=model.r,
        feasible=feasible,
        reference=bounds.clamp(ones, ones.clamp(max=bounds.span / 2)),
        charge=(model.charge or ("closing" if is_demand else "opening")) if sources.period else "trapezoid",
        l_uses_state=l_uses_state,
        lead_times=tuple(_listed(model, "lead_time")) if any(model.lead_times) else (),
        x_range=_given_range(model, bounds),
        start=None if start is None else _start_state(start, model.dim, bounds),
        names=_names(model, history.report.get("names") if history else None),
        clock=clock,
        terminal=terminal_cost(model) if model.horizon else None,
        end_rate=1 / model.horizon if model.horizon else 0.0,
    )
    _check_fixed_cost(model, problem)
    return problem if problem.effective_r else problem.averaged(1.0)


def state_cost(name: str, model: ModelSettings) -> Function:
    return wrapped(compile_expression(name, model).function, lambda now: lambda x: now(x)[..., 0])


def terminal_cost(model: ModelSettings) -> Function:
    return at(state_cost("terminal_cost", model), model.horizon)


def jump_cost(model: ModelSettings) -> tuple[JumpCost, bool]:
    """All that a jump costs, for a solver and for a saved policy alike, and whether that depends on the state."""
    (function, uses_state), one_way = compile_expression("l", model), feasible_set(model).one_way

    def directed(now: JumpCost) -> JumpCost:
        if not one_way.any():
            return lambda xi, x: now(xi, x)[..., 0]
        return lambda xi, x: now(xi, x)[..., 0].masked_fill((one_way.to(xi) * xi).amin(-1) < 0, math.inf)

    return wrapped(function, directed), uses_state


def check_functions(model: ModelSettings, problem: Problem, x: Tensor) -> None:
    """At the states x, and at many times if there is a clock."""
    if problem.terminal:
        check_values("terminal_cost", model.terminal_cost, problem.terminal(x), x)
    for t in problem.some_times():
        try:
            _check_at(model, problem.at(t), x[:: 1 + len(x) // LATER_STATES] if t else x)
        except InputError as error:
            raise InputError(f"At t = {t:.4g}: {error}" if problem.clock else str(error)) from None


def _check_at(model: ModelSettings, problem: Problem, x: Tensor) -> None:
    """Check f and the dynamics at the states x, and l for the jumps to and from the first and the last of them."""
    first, last = x[0].expand_as(x), x[-1].expand_as(x)
    starts = torch.cat([first, x, last])
    jumps = problem.feasible.nearest(starts, torch.cat([x, first, x]) - starts)
    check_values("f", model.f, problem.f(x), x)
    if (made := jumps.any(-1)).any():
        check_values("l", model.l, problem.l(jumps[made], starts[made]), jumps[made])
    _check_fixed_cost(model, problem)
    problem.dynamics.check(model, x)


def _check_fixed_cost(model: ModelSettings, problem: Problem) -> None:
    """Only a period keeps a policy that has none from acting all the time."""
    cost = round(problem.fixed_cost, NO_COST_DIGITS)
    if not (problem.fixed_costs.isfinite().all() and (cost > 0 or (cost == 0 and problem.period))):
        place = f" at x = {float(problem.reference[0]):.4g}" if problem.l_uses_state else ""
        raise InputError(
            f"model.l={shown(model.l)} has no fixed cost{place}: a vanishing jump costs {cost:.3g}. Add a positive "
            f"constant, as in 2 + 0.5 * abs(xi){', or give model.period' if cost == 0 else ''}."
        )


def _names(model: ModelSettings, groups: list[str] | None) -> tuple[str, ...]:
    if model.names is None:
        return tuple(groups or plain_names(model.dim))
    if groups:
        raise InputError(f"{model.setting('names')}: with data.groups=joint, the file names them. Leave it out.")
    if len(model.names) != model.dim or len({name.strip() for name in model.names} - {""}) != model.dim:
        raise InputError(f"{model.setting('names')}: give a different name to each of the {model.dim} coordinates.")
    return tuple(model.names)


def feasible_set(model: ModelSettings) -> FeasibleSet:
    ways = _listed(model, "directions")
    lots, caps = _by_coordinate(model, "lot", 0), _by_coordinate(model, "max_jump", math.inf)
    lower, upper = _by_coordinate(model, "lower_bound", -math.inf), _by_coordinate(model, "upper_bound", math.inf)
    if set(ways) == {"none"}:
        raise InputError(f"model.directions={model.directions} leaves nothing to decide. Let one coordinate jump.")
    for lot, cap, low, high in zip(lots, caps, lower, upper, strict=True):
        if low >= high:
            raise InputError(f"model.lower_bound={low:g} must be below model.upper_bound={high:g}.")
        if lot > cap:
            raise InputError(f"model.lot={lot:g} is above model.max_jump={cap:g}, so no jump is allowed.")
    below, above = (one_if_equal(_by_coordinate(model, f"{name}_cost", 0)) for name in ("lower", "upper"))
    absorbing = tuple(side for side, rule in ((DOWN, model.at_lower), (UP, model.at_upper)) if rule == "absorb")
    bounds = Bounds(one_if_equal(lower), one_if_equal(upper), (below, above), absorbing)
    rise, fall = (caps.where(torch.tensor([way in (side, "both") for way in ways]), 0) for side in ("up", "down"))
    return FeasibleSet(rise, fall, lots, torch.zeros_like(lots), bounds)


def _by_coordinate(model: ModelSettings, key: str, blank: float) -> Tensor:
    """A setting that is one number for all coordinates or a list, with `blank` in the place of null."""
    values = [blank if value is None else value for value in _listed(model, key)]
    return torch.tensor(values, dtype=torch.float64)


def _listed(model: ModelSettings, key: str) -> list[Any]:
    given = getattr(model, key)
    if isinstance(given, list) and len(given) != model.dim:
        raise InputError(f"model.{key}={given}: give one for all, or one for each of the {model.dim} coordinates.")
    return given if isinstance(given, list) else [given] * model.dim


def _given_range(model: ModelSettings, bounds: Bounds) -> Tensor | None:
    """`model.x_range` with shape (2, dim), or None for auto."""
    if model.x_range == "auto":
        return None
    ends = torch.tensor(model.x_range, dtype=torch.float64).reshape(-1, 2).T
    setting = f"model.x_range={ends.T.squeeze(0).tolist()}"
    if ends.shape[1] not in (1, model.dim):
        raise InputError(f"{setting}: give one [low, high], or one for each of the {model.dim} coordinates.")
    if (ends[0] >= ends[1]).any():
        raise InputError(f"{setting} is reversed or empty: write [low, high] with low below high.")
    for side, bound in bounds.finite.items():
        if (side * (ends - bound) > 0).any():
            name = f"{NAMES[side]}_bound"
            given = f"{bound:g}" if isinstance(bound, float) else getattr(model, name)
            raise InputError(f"{setting} reaches past model.{name}={given}: narrow it, or set it to auto.")
    return ends.expand(2, model.dim).clone()


def _start_state(start: float | Sequence[float], dim: int, bounds: Bounds) -> Tensor:
    x = torch.tensor(start, dtype=torch.float64).reshape(-1)
    if len(x) not in (1, dim):
        raise InputError(f"evaluation.start={start}: give one number, or one for each of the {dim} coordinates.")
    stopped = bounds.stop(x := x.expand(dim).clone())
    if not (stopped.alive and torch.equal(stopped.x, x)):
        raise InputError(
            f"evaluation.start={start} lies past a bound, or on one that absorbs. Start within the bounds."
        )
    return x
