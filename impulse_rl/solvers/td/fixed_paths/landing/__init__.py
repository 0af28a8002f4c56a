"""Rules for the integral over landing points in Mψ, by the name that `td.landing_rule` gives."""

from impulse_rl.solvers.td.fixed_paths.landing.base import LandingRule
from impulse_rl.solvers.td.fixed_paths.landing.importance import Importance
from impulse_rl.solvers.td.fixed_paths.landing.monte_carlo import MonteCarlo
from impulse_rl.solvers.td.fixed_paths.landing.quadrature import Quadrature

LANDING_RULES: dict[str, type[LandingRule]] = {
    "quadrature": Quadrature,
    "importance": Importance,
    "monte_carlo": MonteCarlo,
}
