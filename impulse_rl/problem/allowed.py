"""`model.allowed`: a condition that every jump must meet, and how to resize one that does not."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from impulse_rl.config.formula import FormulaText
from impulse_rl.numerics.rounding import with_total
from impulse_rl.problem.clock import Time, as_time
from impulse_rl.problem.formulas.compiler import Formula, compile_formula

FACTORS = [2.0**power for power in range(-4, 6)]  # by which a size is tried
STEPS = (-2, -1, 1, 2)  # and the steps that it is moved by
HALVINGS = 12  # of the gap between a size that meets the condition and one that does not
DIGITS = 4  # of a size that has no lot or unit: a step is in the last of them

Rounding = Callable[[Tensor, Tensor], Tensor]  # like `FeasibleSet.rounded`


@dataclass(frozen=True, eq=False)
class Condition:
    """It is plain data, so that a policy can keep it."""

    text: str
    params: dict[str, Any]
    own: list[int]  # where the user's x lies in a state. The user's jump is always at the end
    clock: int | None = None  # where the time lies in a state
    t: Time = 0.0  # or the time itself, if it does not

    def entries(self, x: Tensor, xi: Tensor) -> Tensor:
        """Whether it holds: for the jump as a whole `(..., 1)`, or for each of its coordinates."""
        t = as_time(self.t if self.clock is None else x[..., self.clock, None]) if self.uses("t") else None
        x = x[..., self.own] if self.uses("x") else x
        return self._formula(xi[..., -len(self.own) :], x, t=t).abs() > 0

    def uses(self, name: str) -> bool:
        return name in self._formula.used

    @property
    def uses_state(self) -> bool:
        return self.uses("x") or (self.uses("t") and self.clock is not None)

    @cached_property
    def is_by_coordinate(self) -> bool:
        return self._source.is_vector()

    @cached_property
    def numbers(self) -> list[float | Tensor]:
        """Those that it mentions. A size that meets it is often one of them, or a multiple."""
        found: list[Any] = []
        for node in ast.walk(self._source.parse()):
            value = node.value if isinstance(node, ast.Constant) else self.params.get(getattr(node, "id", ""), [])
            found += value if isinstance(value, list) else [value]
        by_row = [number.abs() for number in found if isinstance(number, Tensor)]
        return [*sorted({abs(number) for number in found if not isinstance(number, Tensor)} - {0}), *by_row]

    @cached_property
    def _source(self) -> FormulaText:
        return FormulaText("allowed", self.text, len(self.own), self.params)

    @cached_property
    def _formula(self) -> Formula:
        return compile_formula(self._source)


def resized(condition: Condition, x: Tensor, xi: Tensor, grains: Tensor, rounded: Rounding, as_a_whole: bool) -> Tensor:
    """Jumps `(..., size)` in the nearest size that is found to meet the condition. Where there is none, they stay.

    A jump is scaled `as_a_whole`, or else each coordinate by itself. It keeps to the `grains` that are not 0.
    """
    xi = xi[None]  # the sizes that are tried go along this axis
    wanted, grain = (xi.abs().sum(-1, keepdim=True), grains.amax(-1, True)) if as_a_whole else (xi.abs(), grains)
    step = grain.where(grain > 0, 10 ** (wanted.log10().floor() + 1 - DIGITS))

    def attempt(sizes: Tensor) -> tuple[Tensor, Tensor]:
        sizes = sizes.where(grain == 0, (sizes / grain).round() * grain).nan_to_num(0).clamp(min=0)
        trials = rounded(x, with_total(xi, sizes, grains) if sizes.shape[-1] < xi.shape[-1] else xi.sign() * sizes)
        holds = condition.entries(x, trials)
        if as_a_whole:
            return trials, holds.all(-1, keepdim=True) & trials.any(-1, keepdim=True)
        return trials, pad(holds, (xi.shape[-1] - holds.shape[-1], 0)) & (trials != 0)

    countings = (torch.ones_like, torch.floor, torch.ceil)
    multiples = [number * count(wanted / number) for count in countings for number in condition.numbers]
    scaled = [step * (factor * wanted / step).round() for factor in FACTORS]
    sizes = torch.cat([wanted, *multiples, *scaled, *(wanted + steps * step for steps in STEPS)])
    trials, holds = attempt(sizes)
    gap, best = (sizes - wanted).abs().where(holds, torch.inf).min(0, keepdim=True)
    nearest = trials.gather(0, best.expand_as(xi)).where(gap.isfinite(), xi)
    good, bad = sizes.gather(0, best).where(gap.isfinite(), wanted), wanted
    for halving in range(HALVINGS):  # first one step back: most sizes are on the edge of the condition already
        if not (is_open := (bad - good).abs() > 1.5 * step).any():
            break
        size = step * ((good + bad) / 2 / step).round() if halving else good + (bad - good).sign() * step
        trials, holds = attempt(size)
        holds &= is_open
        nearest = trials.where(holds, nearest)
        good, bad = size.where(holds, good), bad.where(holds, size.where(is_open, good))
    return nearest[0]
