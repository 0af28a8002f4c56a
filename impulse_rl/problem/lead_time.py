"""Reduce a problem with a lead time to one on the line.

If moves do not depend on the state and no bound cuts them off, the stock after the lead time is the position now
(the stock plus what is on order) plus the moves until then. So a solver controls the position, and pays now the
discounted mean of the f that will then be due.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.numerics import Function
from impulse_rl.numerics.atoms import FINE, Atoms
from impulse_rl.numerics.interpolation import PiecewiseCubic, evenly
from impulse_rl.numerics.random import Random
from impulse_rl.problem.problem import Problem

STEPS, BRANCHES = 64, 2**16  # a lead time in continuous time is cut into steps, and each step is sampled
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


def on_position(problem: Problem, center: float, move: Atoms | None = None) -> Problem:
    """From the law of a period's `move` if that is given, and else from simulated steps alone.

    In continuous time f is asked for often, so it is tabulated around `center`.
    """
    dynamics, r = problem.dynamics, 0 if problem.gain_rate else problem.r
    setting = f"model.lead_time={problem.lead_time:g}"
    if problem.l_uses_state:
        raise InputError(f"{setting} cannot go with an x in model.l. Leave one of them out.")
    if not dynamics.ignores_state():
        raise InputError(f"{setting} needs moves that do not depend on the state, and these may. Leave it out.")
    steps = problem.coordinates.lead_periods or STEPS
    dt, x = problem.period or problem.lead_time / steps, problem.reference[None]
    move = move or dynamics.moves(x, x.new_tensor([dt]), BRANCHES, FINE, Random(0, "lead time"))
    wait, line = Stretch.of_steps(move, math.exp(-r * dt), steps), replace(problem, lead_time=0.0, reduced=None)
    laws = [law.plus(move) if problem.charge == "closing" else law for law in (wait.moved, wait.meanwhile)]
    due, before = _expected(problem.f, laws[0], wait.discount), _expected(problem.f, laws[1], wait.weight * dt)
    if problem.period:
        return replace(line, f=due, overhead=before, charge="opening")
    if spread := float(wait.moved.variance.sqrt()):
        nodes = center - float(wait.moved.mean) + spread * evenly(-TABLE_FOLDS, TABLE_FOLDS, TABLE_NODES).sinh()
        due = PiecewiseCubic(nodes, due(nodes[:, None]))
    return replace(line, f=due, overhead=lambda x: before(x) + dt * (due(x) - problem.f(x)) / 2)  # the trapezoid rule


def _expected(f: Function, moves: Atoms, factor: float) -> Function:
    def mean(x: Tensor) -> Tensor:
        law = moves.to(x)
        parts = x.reshape(-1, 1).split(max(1, BLOCK // law.values.numel()))
        means = [f((part + law.values)[..., None]) @ law.weights[0] for part in parts]
        return factor * torch.cat(means).view(x.shape[:-1])

    return mean
