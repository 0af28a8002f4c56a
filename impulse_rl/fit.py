"""What every solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from impulse_rl.numerics import TINY, Function
from impulse_rl.problem.intervention import SampledOperator
from impulse_rl.problem.randomization import Randomization
from impulse_rl.scaling.region import Region

Interval = tuple[float, float]


@dataclass(frozen=True)
class Tabulation:
    nodes: Tensor
    values: Tensor
    advantage: Tensor | None  # ψ - Mψ, unless ψ already is the lower of the two


@dataclass(frozen=True)
class Fit:
    """A value function, before it is made into a policy."""

    value: Function  # (..., dim) -> (...). With a period, it is the value just after the decision
    region: Region  # where it is known
    converged: bool
    history: list[dict[str, float]] = field(default_factory=list)  # a row for each iteration
    diagnostics: dict[str, float] = field(default_factory=dict)
    law: Randomization | None = None  # None for the classical problem
    action: list[Interval] = field(default_factory=list)  # where to intervene, from a classical solver
    operator: SampledOperator | None = None  # Mψ, from a solver that sampled its landing points
    delay: float = 0.0  # `value` is that of waiting this long first, though decisions can be made at any moment
    average: float | None = None  # the long-run cost per unit of time, with model.r=0
    table: Tabulation | None = None  # from a dynamic program


def relative_error(value: Tensor, reference: Tensor) -> float:
    return float((value - reference).norm() / reference.norm().clamp(min=TINY))


def relative_errors(value: Tensor, references: Mapping[str, Tensor]) -> dict[str, float]:
    return {name: relative_error(value, reference) for name, reference in references.items()}


def grid_error(values: Tensor, others: Tensor) -> float:
    """The distance between two solutions on a mesh, over its middle half, where its ends do not show."""
    middle = slice(len(values) // 4, -len(values) // 4)
    return relative_error(values[middle], others[middle])
