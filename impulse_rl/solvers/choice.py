"""The choices of `solver`. Each turns the settings into what its method needs, and nothing further down sees them."""

from collections.abc import Callable

from impulse_rl.config.schema import Settings
from impulse_rl.errors import InputError
from impulse_rl.problem.problem import Problem
from impulse_rl.scales.scales import Scales
from impulse_rl.solvers.base import Solver
from impulse_rl.solvers.baseline import Baseline
from impulse_rl.solvers.grids import Analytic, Hjb, Qvi
from impulse_rl.solvers.learning import learning_solver

SOLVERS: dict[str, Callable[[Settings, Problem, Scales], Solver]] = {
    "td": learning_solver,
    "hjb": Hjb,
    "qvi": Qvi,
    "analytic": Analytic,
    "baseline": Baseline,
}


def choose_solver(settings: Settings, problem: Problem, scales: Scales) -> Solver:
    if (name := settings.solver.name) not in SOLVERS:
        raise InputError(f"solver.name={name}: expected one of {', '.join(SOLVERS)}.")
    return SOLVERS[name](settings, problem, scales)
