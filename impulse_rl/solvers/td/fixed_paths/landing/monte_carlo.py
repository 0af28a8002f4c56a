"""Fresh draws from the landing law, as in the paper."""

import math

from impulse_rl.numerics import Function
from impulse_rl.numerics.random import Random
from impulse_rl.problem.intervention import SampledOperator, intervention_value, jump_law
from impulse_rl.problem.randomization import Randomization
from impulse_rl.solvers.td.fixed_paths.frozen import Frozen, Sampled, Tabulated
from impulse_rl.solvers.td.fixed_paths.landing.base import LandingRule
from impulse_rl.solvers.td.fixed_paths.landing.quadrature import CELLS


class MonteCarlo(LandingRule):
    def freeze(self, value: Function, law: Randomization, random: Random) -> Frozen:
        problem = self.environment.problem
        noise = random.normal(self.count, problem.dim)
        points = law.landing_mean.to(noise) + law.landing_std.to(noise) * noise
        log_weights = -value(points) / law.lambda2 - math.log(self.count)
        operator = SampledOperator(
            problem.l, points, log_weights.where(problem.bounds.contain(points), -math.inf), law.lambda2
        )
        if problem.dim > 1:
            return Sampled(operator)
        x = self.environment.region.nodes(CELLS + 1).to(noise)[:, None]  # far fewer than the states that need Mψ
        terms = operator.terms(x)
        return Tabulated(x[:, 0], value(x) - intervention_value(terms), jump_law(terms), points)
