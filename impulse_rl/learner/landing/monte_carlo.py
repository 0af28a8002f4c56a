"""Fresh draws from the landing law, as in the paper."""

import math

from impulse_rl.learner.frozen import Frozen, Sampled, Tabulated
from impulse_rl.learner.landing.base import LandingRule
from impulse_rl.learner.landing.quadrature import CELLS
from impulse_rl.numerics import Function
from impulse_rl.numerics.random import Random
from impulse_rl.problem.intervention import SampledOperator, intervention_value, jump_law
from impulse_rl.problem.randomization import Randomization


class MonteCarlo(LandingRule):
    def freeze(self, value: Function, law: Randomization, random: Random) -> Frozen:
        costs = self.environment.costs
        noise = random.normal(self.count, costs.dim)
        points = law.landing_mean.to(noise) + law.landing_std.to(noise) * noise
        log_weights = -value(points) / law.lambda2 - math.log(self.count)
        operator = SampledOperator(
            costs.l, points, log_weights.where(costs.bounds.contain(points), -math.inf), law.lambda2
        )
        if costs.dim > 1:
            return Sampled(operator)
        x = self.environment.region.nodes(CELLS + 1).to(noise)[:, None]  # far fewer than the states that need Mψ
        terms = operator.terms(x)
        return Tabulated(x[:, 0], value(x) - intervention_value(terms), jump_law(terms), points)
