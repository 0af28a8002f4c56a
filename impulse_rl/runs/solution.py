"""A solved problem, as users hold it: the same for every solver, fresh or read back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from impulse_rl.config.schema import ModelSettings
from impulse_rl.errors import InputError
from impulse_rl.numerics import Function
from impulse_rl.policies.base import State, ValuePolicy
from impulse_rl.policies.kinds import load_policy, save_policy
from impulse_rl.problem.build import jump_cost, terminal_cost
from impulse_rl.problem.clock import SLACK, Clock
from impulse_rl.problem.coordinates import Coordinates, JumpCost
from impulse_rl.problem.formulas.expressions import clock_of
from impulse_rl.reports.summary import Summary, from_data, lead_periods, model_of, pending_count
from impulse_rl.reports.text import one_line
from impulse_rl.system.machine import usual_modes


@dataclass(frozen=True, repr=False)
class Solution:
    """`value`, `intensity` and `act` take a number, a NumPy array or a tensor, and answer in kind.

    States have shape `(..., dim)`; in one dimension the last axis may be left out. `t` is one time, or one for each.
    """

    _policy: ValuePolicy
    summary: Summary
    _python_l: Callable[..., Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        state = self._policy.state() if "forecast" in self.summary else save_policy(self._policy)
        return restore, (state, self.summary, self._python_l)

    def __repr__(self) -> str:
        return f"<Solution by {one_line(self.summary)}>"

    @property
    def dim(self) -> int:
        return _dim(self.summary)

    def value(self, x: Any, t: Any = 0) -> Any:
        """The expected cost from x, with nothing on order. For a long-run average, its excess over the lowest."""
        return self._apply(self._policy.value, x, t, at_horizon=self._terminal_cost)

    def intensity(self, x: Any, t: Any = 0) -> Any:
        """The rate of intervening. For a classical solver it is 0 where the policy waits and inf where it acts."""
        return self._apply(self._policy.intensity, x, t)

    def act(self, x: Any, pending: Any = None, t: Any = 0) -> Any:
        """The jump to make from x, 0 to wait: one number for a state in one dimension, else a vector.

        With a lead time, `pending` holds the amounts that arrive 1, 2, ... periods from now, along its last axis. In
        several dimensions its shape is `(..., dim, periods - 1)`. Where only their sum matters, that will do.
        """
        amounts, coordinates = self._on_order(pending, _as_tensor(x).numel() // self.dim), self._coordinates
        return self._apply(lambda state: coordinates.position(self._policy.act(state)).squeeze(1), x, t, amounts)

    def _terminal_cost(self, x: Tensor) -> Tensor:
        if str((model := _model(self.summary)).terminal_cost).startswith("<python"):
            raise InputError("At the horizon the value is model.terminal_cost, which was a Python function. Call that.")
        return terminal_cost(model)(x)

    @cached_property
    def _coordinates(self) -> Coordinates:
        return _coordinates(self.summary)

    def _on_order(self, pending: Any, states: int) -> Tensor:
        """With shape (states or 1, dim, periods)."""
        amounts, dim = torch.atleast_1d(_as_tensor([] if pending is None else pending)), self.dim
        columns, setting = pending_count(self.summary), _model(self.summary).setting("lead_time")
        if pending is None or not states:
            return amounts.new_zeros(1, dim, columns or 0)
        if dim > 1:
            amounts = amounts if amounts.shape[-2:] == (dim, columns) or amounts.ndim > 2 else amounts[..., None]
            if amounts.shape[-2] != dim:
                raise InputError(f"pending has shape {np.shape(pending)}, but needs (n, {dim}, {columns or 1}).")
        else:
            amounts = (amounts[:, None] if amounts.shape == (states,) and columns == 1 else amounts)[..., None, :]
        given, rows = amounts.shape[-1], amounts.shape[:-2].numel()
        check_pending(self.summary, given)
        if rows not in (1, states):
            raise InputError(
                f"pending has {rows} rows, but x has {states} states. Give a row for each, or one for all."
            )
        is_late = torch.arange(given) + 1 >= torch.tensor(self._coordinates.leads)[:, None]
        if columns and (amounts * is_late).any() and not _sum_is_enough(self.summary):
            raise InputError(f"pending has an amount that arrives later than {setting} lets an earlier jump arrive.")
        return amounts.reshape(rows, dim, given)

    @usual_modes()
    def _apply(
        self, function: Function, x: Any, t: Any, amounts: Tensor | None = None, at_horizon: Function | None = None
    ) -> Any:
        """`function` takes whole states. At the horizon it gives 0, unless `at_horizon` says otherwise."""
        dim, coordinates = self.dim, self._coordinates
        states = _as_tensor(x)
        if dim == 1 and (states.ndim < 2 or states.shape[-1] != 1):
            states = states[..., None]
        if states.shape[-1:] != (dim,):
            raise InputError(f"x has shape {tuple(states.shape)}, but states need shape (..., {dim}).")
        check_time(self.summary, _as_tensor(t))
        states, times, is_over = _at_times(states, _as_tensor(t), coordinates.clock)
        rows = states.reshape(-1, dim)
        own = rows.nan_to_num(0, 0, 0) if len(rows) else rows.new_zeros(1, dim)
        if amounts is not None and _sum_is_enough(self.summary):
            own, amounts = own + amounts.sum(-1), None
        pending = None if amounts is None else amounts.expand(len(own), -1, -1)
        result = function(coordinates.state(own, pending, times if len(rows) else None))[: len(rows)]
        if is_over.any():
            result[is_over] = at_horizon(own[is_over]) if at_horizon else 0.0
        result[~rows.isfinite().all(1)] = math.nan
        result = result.reshape(states.shape[:-1] + result.shape[1:])
        if isinstance(x, Tensor):
            return result.to(x.device, x.dtype if x.is_floating_point() else None)
        return result.numpy() if result.ndim else float(result)


def check_time(summary: Summary, t: Tensor) -> None:
    if (clock := _coordinates(summary).clock) is None:
        return
    end, limit = clock.length * (1 + SLACK), f" to model.horizon={clock.length:g}"
    if clock.is_cycle:
        end, limit = math.inf, ""
    if "forecast" in summary:
        end, limit = clock.length * (1 - SLACK), f" to {clock.length - clock.period:g}, or run again with newer data"
    for given in t[~((t >= 0) & (t < end))][:1].tolist():
        raise InputError(f"t={given:g} lies outside the problem's time. Give a time from 0{limit}.")


def _at_times(states: Tensor, t: Tensor, clock: Clock | None) -> tuple[Tensor, Tensor | None, Tensor]:
    """The states `(..., dim)` broadcast against t, then for each in a row what the clock shows, and if time is up."""
    try:
        states, t = torch.broadcast_tensors(states, t if t.shape == (*states.shape[:-1], 1) else t[..., None])
    except RuntimeError:
        raise InputError(f"t has shape {tuple(t.shape)}. Give one time, or one for each state.") from None
    t = t[..., :1].reshape(-1, 1)
    if clock is None:
        return states, None, t.new_zeros(len(t), dtype=torch.bool)
    t, has_lapped = clock.after(0 * t, (t / clock.period + SLACK).floor() * clock.period if clock.period else t)
    return states, t, has_lapped[:, 0] & (not clock.is_cycle)


def _sum_is_enough(summary: Summary) -> bool:
    """Whether the policy goes by the positions alone."""
    return not summary.get("chosen", {}).get("pipeline", _model(summary).has_pipeline)


def check_pending(summary: Summary, given: int) -> None:
    """Refuse that many pending amounts for each coordinate, unless it is one for each period, or a total will do."""
    needed = pending_count(summary)
    if needed in (None, given) or (given == 1 and needed and _sum_is_enough(summary)):
        return
    setting = _model(summary).setting("lead_time")
    if not needed:
        raise InputError(f"With {setting}, nothing is still on order at a decision. Give no pending amounts.")
    raise InputError(
        f"Got {given} pending amount(s), but {setting} needs {needed}: what arrives 1, 2, ... "
        "periods from now, with 0 for nothing. Count what arrived today in the state."
    )


def _as_tensor(numbers: Any) -> Tensor:
    if isinstance(numbers, Tensor):
        return numbers.detach().cpu().double()
    return torch.tensor(np.array(numbers, dtype=float))


@usual_modes()
def restore(state: State, summary: Summary, l: Callable[..., Any] | None = None) -> Solution:
    """The solution that a run has saved. `l` is the user's Python function, if it was one."""
    if "forecast" in summary:
        from impulse_rl.solvers.rolling.policy import PlannedPolicy  # with scipy

        return Solution(PlannedPolicy.load(state), summary)
    coordinates = _coordinates(summary)
    if _sum_is_enough(summary):
        coordinates = replace(coordinates, leads=(0,) * coordinates.dim)
    cost = coordinates.jump_cost(_jump_cost(summary, l))
    return Solution(load_policy(state, cost, summary.get("chosen", {})), summary, l)


def _model(summary: Summary) -> ModelSettings:
    """As it was solved, with what the data added. A key from after the run has its default."""
    own: dict[str, Any] = {"dim": _dim(summary)}
    if summary["data"]:
        own["period"] = summary["settings"]["data"]["dt"]
    return ModelSettings.model_construct(**model_of(summary) | own)


def _dim(summary: Summary) -> int:
    return len(from_data(summary, "names", ())) or summary["settings"]["model"]["dim"]


def _coordinates(summary: Summary) -> Coordinates:
    clock, dt = clock_of(_model(summary)), summary["settings"]["data"]["dt"]
    if "forecast" in summary:
        clock = Clock(summary["forecast"]["periods"] * dt, False, dt)
    return Coordinates(tuple(lead_periods(summary) or [0] * _dim(summary)), clock)


def _jump_cost(summary: Summary, given: Callable[..., Any] | None) -> JumpCost:
    def missing(xi: Tensor, x: Tensor) -> Tensor:
        raise InputError("This run's l was a Python function, which is not saved. Pass it: load(run_dir, l=...).")

    model = _model(summary)
    if given is None and str(model.l).startswith("<python"):
        return missing
    return jump_cost(model.model_copy(update={"l": given or model.l}))[0]
