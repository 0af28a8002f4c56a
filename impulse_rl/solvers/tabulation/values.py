"""From the value that a solver works with, to the one that the user asked for."""

import math
from dataclasses import replace

from torch import Tensor
from torch.nn.functional import softplus

from impulse_rl.numerics import Function
from impulse_rl.numerics.interpolation import PiecewiseCubic
from impulse_rl.problem.problem import Problem
from impulse_rl.problem.randomization import log_intensity
from impulse_rl.solvers.fit import Fit, Tabulation

LOWEST_NODES = 4097  # among which the lowest value is sought


def before_deciding(table: Tabulation, fit: Fit, problem: Problem) -> Tabulation:
    """A table of the value of waiting for one more step, less what the decision before it gains."""
    law, period = fit.law, problem.period
    if table.advantage is None or not (law is None or law.classical or period):
        return table
    if law is None or law.classical:
        return replace(table, values=table.values - table.advantage.clamp(min=0))
    log_odds = log_intensity(table.advantage, law.lambda1, law.rate) + math.log(period)
    return replace(table, values=table.values - law.lambda1 * softplus(log_odds))


def as_stated(value: Function, nodes: Tensor, problem: Problem) -> Function:
    """Add what a lead time costs before any jump arrives. For the long-run average, put the lowest value at 0."""
    value = problem.with_overhead(value)
    lowest = value(nodes[:, None]).min() if problem.gain_rate else 0
    return lambda x: value(x) - lowest


def exact_value(fit: Fit, problem: Problem) -> Function:
    """Of an exact solver's fit."""
    if not isinstance(fit.acting, Tabulation):
        return as_stated(fit.value, fit.region.nodes(LOWEST_NODES), problem)
    table = before_deciding(fit.acting, fit, problem)
    return as_stated(PiecewiseCubic(table.nodes, table.values), table.nodes, problem)
