"""The choices of `solver`. Each turns the settings into what its method needs, and nothing further down sees them."""

from impulse_rl.solvers.base import Solver
from impulse_rl.solvers.baseline import Baseline
from impulse_rl.solvers.grids import Analytic, Hjb, Qvi
from impulse_rl.solvers.td import Td

SOLVERS: dict[str, type[Solver]] = {"td": Td, "hjb": Hjb, "qvi": Qvi, "analytic": Analytic, "baseline": Baseline}
