"""The classical problem on a grid, by policy iteration on the quasi-variational inequality

    min((L - r)ψ + f, Mψ - ψ) = 0.

An iteration moves a trigger outwards by one node at most, so each grid starts from a coarser one.
"""

import math

import torch
from torch import Tensor

from impulse_rl.problem.model import Coefficients, Costs
from impulse_rl.simulation.regions import Mesh, interpolate
from impulse_rl.solvers.fit import Fit
from impulse_rl.solvers.grid import discretize
from impulse_rl.solvers.intervention import GridMinimum
from impulse_rl.solvers.table import Table

MAX_ITERATIONS = 300


def solve_qvi(coefficients: Coefficients, costs: Costs, mesh: Mesh, nodes: int) -> Fit:
    grids = [mesh.nodes(nodes)]
    while len(grids[-1]) > 200:
        grids.append(torch.cat([grids[-1][:-1:2], grids[-1][-1:]]))
    history: list[dict[str, float]] = []
    x = grids[-1]
    acts = torch.zeros_like(x, dtype=torch.bool)
    values = discretize(coefficients, costs, x).policy_cost(acts, x, x)
    for grid in reversed(grids):
        coarse = values = Table(x, values)(grid[:, None])
        acts, x = interpolate(x, acts.double(), grid) == 1, grid
        chain, minimum, target = discretize(coefficients, costs, x), GridMinimum(costs.l, x), None
        for iteration in range(MAX_ITERATIONS):
            intervene, target = minimum(values, target)
            wait = values + chain.residual(values) / (chain.up + chain.down + chain.r)
            if iteration or not acts.any():
                acts = intervene < wait
            acts &= values[target] < values  # so that jumps cannot go round in a circle
            before, values = values, chain.policy_cost(acts, x[target], costs.l((x[target] - x)[:, None]))
            change = float(((values - before).abs() / (values.abs() + values.abs().median() + 1e-300)).max())
            history.append({"nodes": len(x), "change": change})
            if iteration and change < 1e-10:
                break
    middle = slice(nodes // 4, -nodes // 4)
    grid_error = float((values - coarse)[middle].norm() / (values[middle].norm() + 1e-300))
    gap = intervene - values
    acts = without_shallow_gaps(acts, gap, values, costs)
    action = [(_trigger(x, gap, first, -1), _trigger(x, gap, last, 1)) for first, last in runs(acts)]
    return Fit(Table(x, values), mesh, change < 1e-7, history, action=action, facts={"grid_error": grid_error})


def runs(acts: Tensor) -> list[tuple[int, int]]:
    """The first and last index of each run of true. A mesh's ends distort its last cells: they follow the next."""
    edge = max(3, len(acts) // 50)
    acts = acts[torch.arange(len(acts)).clamp(edge, len(acts) - 1 - edge)]
    edges = torch.nn.functional.pad(acts.int(), (1, 1)).diff().nonzero().reshape(-1, 2)
    return [(first, after - 1) for first, after in edges.tolist()]


def without_shallow_gaps(acts: Tensor, gap: Tensor, values: Tensor, costs: Costs) -> Tensor:
    """Act also in the waiting regions where `gap` = Mψ - ψ stays small.

    Slivers of waiting open up wherever the best target switches, and are worth next to nothing. Far out,
    the gap is also a small difference of large numbers.
    """
    acts, shallow = acts.clone(), gap < 0.1 * costs.fixed_costs().min() + 0.01 * (values - values.min())
    for first, last in runs(~acts) if acts.any() else ():
        acts[first : last + 1] |= shallow[first : last + 1].all()
    return acts


def _trigger(x: Tensor, gap: Tensor, node: int, side: int) -> float:
    """Mψ - ψ leaves zero as a parabola, so its vertex places the trigger between nodes."""
    if node in (0, len(x) - 1):
        return side * math.inf
    near, far = (x[node + side * k] - x[node] for k in (1, 2))
    slope_near, slope_far = gap[node + side] / near, gap[node + 2 * side] / far
    vertex = (near - slope_near * (far - near) / (slope_far - slope_near)) / 2
    return float(x[node] + vertex.nan_to_num(0).clamp(-near.abs(), near.abs()))
