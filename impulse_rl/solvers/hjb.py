"""The randomized equation on a grid:

    (L - r)ψ + f - λ₁π = 0,    π = rate · exp((ψ - Mψ) / λ₁).

Newton's method on it is policy iteration on π and μ* together.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from impulse_rl.errors import Diverged
from impulse_rl.problem.model import Coefficients, Costs
from impulse_rl.simulation.regions import Mesh
from impulse_rl.solvers.fit import Fit, Randomization, relative_error
from impulse_rl.solvers.grid import Chain, discretize
from impulse_rl.solvers.intervention import Quadrature
from impulse_rl.solvers.table import Table

Operator = Callable[[Tensor, Randomization], tuple[Tensor, Tensor]]  # ψ -> Mψ and μ*
Discretization = Callable[[int], tuple[Chain, Operator]]  # from a number of nodes

MAX_ITERATIONS = 200


def solve_hjb(coefficients: Coefficients, costs: Costs, mesh: Mesh, randomization: Randomization, nodes: int) -> Fit:
    def on_grid(count: int) -> tuple[Chain, Operator]:
        grid = mesh.nodes(count)
        return discretize(coefficients, costs, grid), Quadrature(costs.l, grid)

    return solve_extrapolated(on_grid, mesh, randomization, nodes, float(costs.fixed_costs().min()))


def solve_extrapolated(
    on_grid: Discretization, mesh: Mesh, randomization: Randomization, nodes: int, cost: float
) -> Fit:
    """Solve on three grids, each started from the last, and cancel the h² error between the finer two."""
    tables: list[Table] = []
    history: list[dict[str, float]] = []
    for count in ((nodes + 3) // 4, (nodes + 1) // 2, nodes):
        chain, operator = on_grid(count)
        if tables:
            values = tables[-1](chain.nodes[:, None])
        else:  # come down from a λ at which the equation is mild
            values = torch.zeros_like(chain.nodes)
            for stage in range(5):
                values, _ = newton(chain, operator, randomization.warmed(cost, stage / 5), values, 1e-2)
        values, changes = newton(chain, operator, randomization, values, 1e-4)
        history += [{"nodes": count, "change": change} for change in changes]
        tables.append(Table(chain.nodes, values))
    correction = (values - tables[-2](chain.nodes[:, None])) / 3
    middle = slice(nodes // 4, -nodes // 4)
    facts = {"grid_error": relative_error((values + correction)[middle], values[middle])}
    return Fit(
        Table(chain.nodes, values + correction),
        mesh,
        len(changes) < MAX_ITERATIONS,
        history,
        randomization,
        facts=facts,
    )


def newton(
    chain: Chain, operator: Operator, randomization: Randomization, values: Tensor, tolerance: float
) -> tuple[Tensor, list[float]]:
    """Iterate until no value moves by more than `tolerance` λ₁. Return ψ and each iteration's relative change."""
    temperature, rate, base = randomization.lambda1, randomization.rate, chain.matrix()
    ceiling = torch.log1p((chain.f - chain.f.min()) / (temperature * rate))
    changes: list[float] = []
    while len(changes) < MAX_ITERATIONS:
        intervene, gibbs = operator(values, randomization)
        wanted = (values - intervene) / temperature
        # From too high a π Newton comes down by only a factor e a step, so let π rise gently.
        log_pi = (wanted.minimum(ceiling) + (wanted - ceiling).clamp(min=0).log1p()).clamp(min=-200)
        ceiling = log_pi.maximum(ceiling.minimum(log_pi + 3)).clamp(min=0)
        pi = rate * log_pi.exp()
        # π is read where the equation sits, unless it is so large that the process would not get there.
        lead = chain.lead / (1 + (4 * chain.lead * pi / (chain.up + chain.down + chain.r)) ** 2)
        gain = temperature * pi * (1 + wanted.clamp(min=-200) - log_pi)
        residual = chain.residual(values) - chain.lean(gain[:, None], lead)[:, 0]
        jacobian = base + chain.lean(pi.diag() - pi[:, None] * gibbs, lead)
        scale = jacobian.diagonal()
        step = torch.linalg.solve_ex(jacobian / scale[:, None], residual / scale)[0]
        if not step.isfinite().all():
            raise Diverged("The grid solver for the randomized equation diverged. Raise solver.nodes.")
        values = values + step
        changes.append(float((step.abs() / (values.abs() + temperature)).max()))
        if (step.abs() <= tolerance * temperature + 1e-9 * values.abs()).all():
            break
    return values, changes
