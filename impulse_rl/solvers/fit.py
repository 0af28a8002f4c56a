"""A value function, before it is made into a policy."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from impulse_rl.numerics import TINY, Function
from impulse_rl.problem.randomization import Randomization
from impulse_rl.scales.region import Region
from impulse_rl.solvers.result import Ending

Interval = tuple[float, float]


@dataclass(frozen=True)
class Tabulation:
    nodes: Tensor
    values: Tensor
    advantage: Tensor | None  # ψ - Mψ, unless ψ already is the lower of the two


@dataclass(frozen=True)
class Fit:
    value: Function  # (..., dim) -> (...). With a period, it is the value just after the decision
    region: Region  # where it is known
    acting: list[Interval] | Tabulation | Randomization  # where to act: as intervals, by a table, or by M at this λ
    ending: Ending

    @property
    def law(self) -> Randomization | None:
        """None for the classical problem."""
        return self.acting if isinstance(self.acting, Randomization) else None


def relative_error(value: Tensor, reference: Tensor) -> float:
    return float((value - reference).norm() / reference.norm().clamp(min=TINY))


def relative_errors(value: Tensor, references: Mapping[str, Tensor]) -> dict[str, float]:
    return {name: relative_error(value, reference) for name, reference in references.items()}


def grid_error(values: Tensor, others: Tensor) -> float:
    """The distance between two solutions on a mesh, over its middle half, where its ends do not show."""
    middle = slice(len(values) // 4, -len(values) // 4)
    return relative_error(values[middle], others[middle])
