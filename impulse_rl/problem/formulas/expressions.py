"""The functions of a model, each given as a number, a formula, a list of those, or a Python function."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from impulse_rl.config.formula import COSTS, FormulaText
from impulse_rl.config.schema import ModelSettings
from impulse_rl.errors import InputError
from impulse_rl.problem.clock import Clock, Timed, at
from impulse_rl.problem.formulas.callables import TIMES, UserFunction, needed_arguments, takes_time
from impulse_rl.problem.formulas.compiler import Formula, Scope, check_index, compile_formula

PROBES = 2.0 ** torch.arange(-20, 30, 0.25, dtype=torch.float64)  # states at which a Python function may show its x


TRIED_TIMES, CHECKED_TIMES = 16, 2**14  # at which it is tried, and at which an index must lie within its list
NO_CLOCK = "the problem has no time. Give model.horizon if it ends, or model.cycle if it repeats"


class Expression(NamedTuple):
    function: Callable[..., Tensor]  # `Timed`, if it changes with time
    uses_state: bool


def clock_of(model: ModelSettings) -> Clock | None:
    length = model.horizon or model.cycle
    return Clock(length, not model.horizon, model.period or 0.0) if length else None


def compile_expression(name: str, model: ModelSettings) -> Expression:
    """`model.<name>` as a function of x `(..., dim)`, or for l of xi and x.

    A cost gives `(..., 1)`, and a coefficient up to `(..., dim)`.
    """
    if callable(given := getattr(model, name)):
        return _python_function(name, given, model.dim, clock_of(model))
    formula = checked_formula(name, model)
    return Expression(Timed(lambda t: partial(formula, t=t)) if "t" in formula.used else formula, "x" in formula.used)


def checked_formula(name: str, model: ModelSettings, times: Sequence[float] = ()) -> Formula:
    """A list that it reads by the time must last for the `times`, or else for the model's clock."""
    source, clock = FormulaText.of(name, getattr(model, name), model.dim, model.params), clock_of(model)
    source.check()
    formula = compile_formula(source)
    if "t" in formula.used:
        if clock is None:
            source.refuse(f"t is the time, but {NO_CLOCK}")
        times = times or ([clock.length] if name == "terminal_cost" else clock.some_times(CHECKED_TIMES))
        t = torch.tensor(times, dtype=torch.float64)[:, None]
        for table, index in formula.lookups:
            check_index(source, table, index(Scope({"x": t}, t=t)), times)
    return formula


def _python_function(name: str, given: Callable[..., Any], dim: int, clock: Clock | None) -> Expression:
    user = UserFunction(f"model.{name}", given, 1 if name in COSTS else dim)
    needed = needed_arguments(given)[1:]
    if "t" in needed and clock is None:
        raise InputError(f"model.{name} takes the time t, but {NO_CLOCK}.")
    takes_state = name == "l" and len(set(needed) - {"t"}) == 1

    def call(first: Tensor, *state: Tensor, **time: float) -> Tensor:
        return user(*torch.broadcast_tensors(first, *state), **time) if takes_state else user(first, **time)

    function: Callable[..., Tensor] = call
    if clock and takes_time(given):
        is_last = name == "terminal_cost"
        function = Timed.piecewise(lambda t: partial(call, t=clock.length if is_last else t), clock, TIMES)
    if name in COSTS:
        return Expression(function, takes_state or name != "l")
    probes = torch.cat([-PROBES, PROBES])[:, None].expand(-1, dim)
    values = torch.stack([at(function, t)(probes) for t in (clock.some_times(TRIED_TIMES) if clock else [0])])
    return Expression(function, not (values == values[:, :1]).all())


def check_values(name: str, expression: Any, values: Tensor, points: Tensor, signed: bool = True) -> None:
    """Refuse a function whose `values` at the `points` are not finite, or are negative if it is not `signed`."""
    values = values.reshape(len(points), -1)
    bad = ~values.isfinite() | ((values < 0) & (not signed))
    if not bad.any():
        return
    if isinstance(expression, float):
        raise InputError(f"model.{name}={expression:g}: expected a positive number, or 0.")
    row, column = bad.nonzero()[0].tolist()
    place = ", ".join(f"{coordinate:.4g}" for coordinate in points[row, :4].tolist())
    wanted = "finite" if signed else "finite, and positive or 0"
    variable, advice = ("xi", "") if name == "l" else ("x", ", or set model.x_range or model.lower_bound")
    raise InputError(
        f"model.{name}={shown(expression)} is {values[row, column]:.4g} at {variable} = {place}, "
        f"but must be {wanted}. Change it{advice}."
    )


def shown(expression: Any) -> str:
    return "<function>" if callable(expression) else repr(expression)
