"""Rules for the integral over landing points in Mψ, by the name that `td.landing_rule` gives."""

from impulse_rl.learner.landing.base import LandingRule
from impulse_rl.learner.landing.importance import Importance
from impulse_rl.learner.landing.monte_carlo import MonteCarlo
from impulse_rl.learner.landing.quadrature import Quadrature

LANDING_RULES: dict[str, type[LandingRule]] = {
    "quadrature": Quadrature,
    "importance": Importance,
    "monte_carlo": MonteCarlo,
}
