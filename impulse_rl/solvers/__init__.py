"""The choices of `solver`. Each turns the settings into what its method needs, and nothing further down sees them."""

from impulse_rl.config.combinations import network_name
from impulse_rl.config.schema import Settings
from impulse_rl.solvers.base import Solver
from impulse_rl.solvers.baseline import Baseline
from impulse_rl.solvers.grids import Analytic, Hjb, Qvi
from impulse_rl.solvers.on_policy import OnPolicyTd
from impulse_rl.solvers.td import Td
from impulse_rl.task import Task

SOLVERS: dict[str, type[Solver]] = {"td": Td, "hjb": Hjb, "qvi": Qvi, "analytic": Analytic, "baseline": Baseline}


def choose_solver(settings: Settings, task: Task) -> Solver:
    is_on_policy = settings.solver.name == "td" and network_name(settings) == "hinges"
    return (OnPolicyTd if is_on_policy else SOLVERS[settings.solver.name])(settings, task)
