"""A lead time that needs no extra state.

If moves do not depend on the state and no bound cuts them off, the stock after the lead time is the position now
(the stock plus what is on order) plus the moves until then. So a solver controls the position, and pays now the
discounted mean of the f that will then be due.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from impulse_rl.numerics import Function
from impulse_rl.numerics.atoms import Atoms
from impulse_rl.numerics.interpolation import PiecewiseCubic, evenly
from impulse_rl.problem.costs import Costs

BLOCK = 2**19  # values of f at a time
TABLE_NODES, TABLE_FOLDS = 4097, 22  # a table's cells are about 1% of the distance from its centre


@dataclass(frozen=True)
class Stretch:
    """Some steps of the uncontrolled state."""

    moved: Atoms  # by their end
    meanwhile: Atoms  # by the start of each, weighted by its discount
    weight: float  # the sum of those discounts
    discount: float  # at their end

    @classmethod
    def of_steps(cls, move: Atoms, discount: float, steps: int) -> "Stretch":
        if steps == 1:
            return cls(move, Atoms.of(move.values.new_zeros(1, 1)), 1.0, discount)
        half = cls.of_steps(move, discount, steps // 2)
        return half.then(half).then(cls.of_steps(move, discount, 1)) if steps % 2 else half.then(half)

    def then(self, later: "Stretch") -> "Stretch":
        weight = self.weight + self.discount * later.weight
        meanwhile = self.meanwhile.mixed(self.moved.plus(later.meanwhile), 1 - self.weight / weight)
        return Stretch(self.moved.plus(later.moved), meanwhile, weight, self.discount * later.discount)


def after_periods(costs: Costs, move: Atoms, period: float, periods: int, r: float) -> Costs:
    """The costs on the position, when jumps take that many periods."""
    wait = Stretch.of_steps(move, math.exp(-r * period), periods)
    due, before = (law.plus(move) if costs.closing else law for law in (wait.moved, wait.meanwhile))
    f, overhead = _expected(costs.f, due, wait.discount), _expected(costs.f, before, wait.weight * period)
    return replace(costs, f=f, overhead=overhead, closing=False)


def after_time(costs: Costs, move: Atoms, dt: float, steps: int, r: float, center: float) -> Costs:
    """The same in continuous time, from short steps. f is asked for often there, so it is tabulated around `center`."""
    wait = Stretch.of_steps(move, math.exp(-r * dt), steps)
    due, before = _expected(costs.f, wait.moved, wait.discount), _expected(costs.f, wait.meanwhile, wait.weight)
    if spread := float(wait.moved.variance.sqrt()):
        nodes = center - float(wait.moved.mean) + spread * evenly(-TABLE_FOLDS, TABLE_FOLDS, TABLE_NODES).sinh()
        due = PiecewiseCubic(nodes, due(nodes[:, None]))
    return replace(costs, f=due, overhead=lambda x: dt * (before(x) + (due(x) - costs.f(x)) / 2))  # the trapezoid rule


def _expected(f: Function, moves: Atoms, factor: float) -> Function:
    def mean(x: Tensor) -> Tensor:
        law = moves.to(x)
        parts = x.reshape(-1, 1).split(max(1, BLOCK // law.values.numel()))
        means = [f((part + law.values)[..., None]) @ law.weights[0] for part in parts]
        return factor * torch.cat(means).view(x.shape[:-1])

    return mean
