"""The density of the optimal jump μ*, on an even grid."""

import torch
from torch import Tensor

from impulse_rl.problem.model import Costs
from impulse_rl.solution.field_policy import FieldPolicy
from impulse_rl.solution.solution import Parts
from impulse_rl.solvers.fit import Fit

POINTS = 801


def jump_density(fit: Fit, parts: Parts, costs: Costs, x: Tensor) -> tuple[Tensor, Tensor]:
    """ξ and its density from the state x `(dim,)`. In several dimensions, a kernel estimate for ξ's first entry."""
    law = fit.randomization
    assert law is not None
    if isinstance(parts.policy, FieldPolicy):
        operator = parts.policy.operator
        weights, jumps = operator.law(x[None])[1][0], operator.points[:, 0].double() - x[0]
        mean = weights @ jumps
        spread = (weights @ (jumps - mean) ** 2).sqrt().clamp(min=1e-3 * jumps.std())
        xi = mean + 6 * spread * torch.linspace(-1, 1, POINTS, dtype=torch.float64)
        bandwidth = spread * weights.square().sum() ** 0.2
        density = (-(((xi[:, None] - jumps) / bandwidth) ** 2) / 2).exp() @ weights
        return xi, density / torch.trapezoid(density, xi)

    def log_density(xi: Tensor) -> Tensor:
        y = (x + xi)[:, None]
        return law.log_density(y) - (parts.value(y) + costs.l(xi[:, None])) / law.lambda2

    xi = fit.region.nodes(4097) - x
    rough = log_density(xi)
    support = (rough > rough.max() - 20).nonzero()[:, 0]
    low, high = xi[max(int(support[0]) - 1, 0)], xi[min(int(support[-1]) + 1, len(xi) - 1)]
    xi = torch.linspace(low, high, POINTS, dtype=torch.float64)
    density = log_density(xi).softmax(0)
    return xi, density / torch.trapezoid(density, xi)
