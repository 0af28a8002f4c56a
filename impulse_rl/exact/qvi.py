"""The classical problem on a grid, by policy iteration on the quasi-variational inequality

    min((L - r)ψ + f, Mψ - ψ) = 0.

An iteration moves a trigger outwards by one node at most, so each grid starts from a coarser one.
"""

import math

import torch
from torch import Tensor

from impulse_rl.exact.chain import discretize
from impulse_rl.fit import Fit, grid_error
from impulse_rl.numerics import TINY, Function
from impulse_rl.numerics.interpolation import PiecewiseCubic
from impulse_rl.problem.action import action_stretches
from impulse_rl.problem.coefficients import Coefficients
from impulse_rl.problem.costs import DOWN, UP, Costs
from impulse_rl.problem.intervention import FORBIDDEN, jump_costs
from impulse_rl.scaling.mesh import Mesh

FINE_NODES, ROUGH_NODES = 8193, 1025  # for a reference, and for a first look
COARSEST = 200  # nodes at most, on the first grid
MAX_ITERATIONS = 300  # on each grid
SETTLED, CONVERGED = 1e-10, 1e-7  # the relative changes at which to stop, and with which the last may end


def solve_qvi(coefficients: Coefficients, costs: Costs, mesh: Mesh, nodes: int) -> Fit:
    grids = [mesh.nodes(nodes)]
    while len(grids[-1]) > COARSEST:
        grids.append(torch.cat([grids[-1][:-1:2], grids[-1][-1:]]))
    x = grids[-1]
    values = discretize(coefficients, costs, x).policy_cost(torch.zeros_like(x, dtype=torch.bool), x, x)
    history: list[dict[str, float]] = []
    for grid in reversed(grids):
        coarser = PiecewiseCubic(x, values)(grid[:, None])
        x, values = grid, coarser
        chain, minimum = discretize(coefficients, costs, x), GridMinimum(costs.l, x)
        for iteration in range(MAX_ITERATIONS):
            intervene, target = minimum(values)
            acts = intervene < values + chain.residual(values) / chain.exit_rate
            before, values = values, chain.policy_cost(acts, x[target], costs.l((x[target] - x)[:, None]))
            change = float(((values - before).abs() / (values.abs() + values.abs().median() + TINY)).max())
            history.append({"nodes": len(x), "change": change})
            if iteration and change < SETTLED:
                break
    advantage = values - intervene
    action = [
        (_trigger(x, advantage, first, DOWN), _trigger(x, advantage, last, UP))
        for first, last in action_stretches(acts, advantage, values, costs.fixed_cost)
    ]
    diagnostics = {"grid_error": grid_error(coarser, values)}
    return Fit(PiecewiseCubic(x, values), mesh, change < CONVERGED, history, diagnostics, action=action)


class GridMinimum:
    """The classical M on a grid: a global search among some nodes, then a local one among all."""

    SEARCHED = 256

    def __init__(self, l: Function, nodes: Tensor) -> None:
        self._l, self._nodes = l, nodes
        self._stride = max(1, len(nodes) // self.SEARCHED)
        coarse = nodes[:: self._stride, None]
        self._coarse_costs = jump_costs(l, coarse, coarse).fill_diagonal_(FORBIDDEN)

    def __call__(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Mψ at the nodes, and the index of the best landing node."""
        stride, here = self._stride, torch.arange(len(self._nodes))
        coarse = (self._coarse_costs + values[::stride]).argmin(1) * stride
        trials = coarse[(here[:, None] // stride + torch.arange(2)).clamp(max=len(coarse) - 1)]  # the neighbours'
        while True:
            costs = self._l((self._nodes[trials] - self._nodes[:, None])[..., None]) + values[trials]
            costs = costs.nan_to_num(FORBIDDEN, FORBIDDEN).masked_fill(trials == here[:, None], FORBIDDEN)
            best, choice = costs.min(1, keepdim=True)
            target = trials.gather(1, choice)
            if stride == 0:
                return best[:, 0], target[:, 0]
            trials = (target + torch.tensor([0, -stride, stride])).clamp(0, len(here) - 1)
            stride //= 2


def _trigger(x: Tensor, advantage: Tensor, node: int, side: int) -> float:
    """ψ - Mψ leaves zero as a parabola, so its vertex places the trigger between nodes."""
    if node in (0, len(x) - 1):
        return side * math.inf
    near, far = x[node + side] - x[node], x[node + 2 * side] - x[node]
    slope_near, slope_far = advantage[node + side] / near, advantage[node + 2 * side] / far
    vertex = (near - slope_near * (far - near) / (slope_far - slope_near)) / 2
    return float(x[node] + vertex.nan_to_num(0).clamp(-near.abs(), near.abs()))
