"""Finite differences in one dimension: the diffusion as a Markov chain that moves between neighbouring nodes."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from torch import Tensor

from impulse_rl.problem.model import Coefficients, Costs
from impulse_rl.simulation.regions import locate


@dataclass(frozen=True)
class Chain:
    """Lψ = up · (ψ[i+1] - ψ[i]) + down · (ψ[i-1] - ψ[i]). The rates are never negative and the ends reflect."""

    nodes: Tensor
    up: Tensor
    down: Tensor
    f: Tensor
    r: float
    lead: Tensor  # how far towards the next node (the last, if negative) each equation really sits, in cells

    def residual(self, values: Tensor) -> Tensor:
        """(L - r)ψ + f."""
        moves = self.up * (values.roll(-1) - values) + self.down * (values.roll(1) - values)
        return moves - self.r * values + self.f

    def lean(self, values: Tensor, lead: Tensor) -> Tensor:
        """`values` (n, k) read `lead` cells further on."""
        forward, back = lead.clamp(min=0)[:, None], (-lead).clamp(min=0)[:, None]
        return (1 - forward - back) * values + forward * values.roll(-1, 0) + back * values.roll(1, 0)

    def matrix(self) -> Tensor:
        """r - L, dense."""
        return torch.diag(self.up + self.down + self.r) - self.up[:-1].diag(1) - self.down[1:].diag(-1)

    def policy_cost(self, acts: Tensor, targets: Tensor, jump_cost: Tensor) -> Tensor:
        """The cost of jumping from the nodes where `acts` holds to `targets`, and waiting elsewhere."""
        count, total = len(self.nodes), self.up + self.down + self.r
        here = torch.arange(count)
        cell, along = locate(self.nodes, targets.clamp(self.nodes[0], self.nodes[-1]))
        columns = [
            cell.where(acts, (here - 1).clamp(min=0)),
            (cell + 1).where(acts, (here + 1) % count),
            here,
        ]
        entries = [(along - 1).where(acts, -self.down / total), (-along).where(acts, -self.up / total)]
        matrix = sparse.csc_array(
            (
                torch.cat([*entries, torch.ones_like(total)]).numpy(),
                (np.tile(here, 3), torch.cat(columns).numpy()),
            )
        )
        matrix.eliminate_zeros()
        with warnings.catch_warnings(action="ignore"):  # jumps that go round in a circle give NaN
            return torch.from_numpy(spsolve(matrix, jump_cost.where(acts, self.f / total).numpy()))


def discretize(coefficients: Coefficients, costs: Costs, nodes: Tensor) -> Chain:
    """Exponentially fitted differences: central where diffusion dominates, upwind where drift does."""
    gaps = nodes.diff()
    left, right = torch.cat([gaps[:1], gaps]), torch.cat([gaps, gaps[-1:]])
    shift = torch.zeros_like(nodes)
    for _ in range(2):
        # Upwinding adds diffusion. To first order that is the true equation at a point `shift` downstream,
        # so everything else is read there too, and the scheme stays second order.
        at = (nodes + shift).clamp(nodes[0], nodes[-1])[:, None]
        drift, diffusion = coefficients.drift(at)[:, 0], (coefficients.sigma(at)[:, 0] ** 2 / 2).clamp(min=1e-300)
        ahead = torch.where(drift > 0, right, left)
        peclet = (drift * ahead / (2 * diffusion)).clamp(-1e12, 1e12)
        lead = torch.where(peclet.abs() < 1e-3, peclet / 3, 1 / peclet.tanh() - 1 / peclet) / 2
        shift = lead * ahead
    lead[0] = lead[-1] = 0
    fitted = 2 * (diffusion + drift * shift)
    up = ((fitted + drift * left) / (right * (left + right)) - costs.r * lead.clamp(min=0)).clamp(min=0)
    down = ((fitted - drift * right) / (left * (left + right)) + costs.r * lead.clamp(max=0)).clamp(min=0)
    up[-1] = down[0] = 0
    # Averaging f over the cell keeps the error smooth when a kink falls between nodes.
    offsets = (torch.arange(8, dtype=torch.float64) - 3.5) / 8
    spots = (nodes + shift)[:, None] + (left + right)[:, None] / 2 * offsets
    return Chain(nodes, up, down, costs.f(spots.clamp(nodes[0], nodes[-1])[..., None]).mean(1), costs.r, lead)
