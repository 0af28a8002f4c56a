"""The default network in one dimension."""

import math
import sys

import torch
from torch import Tensor, nn

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.networks.base import Domain, Needs, Network
from impulse_rl.numerics.interpolation import interpolate, locate, midpoints
from impulse_rl.numerics.random import Random
from impulse_rl.problem.bounds import DOWN, UP
from impulse_rl.problem.dynamics.base import Forks
from impulse_rl.problem.problem import Problem
from impulse_rl.problem.randomization import SHARP_LAMBDAS
from impulse_rl.problem.transitions import Transitions
from impulse_rl.scales.mesh import Mesh, build_mesh
from impulse_rl.scales.scales import Scales

FORKS = Forks(states=4096, branches=4096)
ATOMS = 96  # enough to place the kink of a decision within a step
STEP_SHARE = 1e-3
FINEST = 2.5  # past this, rounding in the tiny steps outweighs what they gain
DECISIONS_PER_CELL = 10
DAMPING = 0.03  # enough to still a zigzag within a few cells


class Spline(Network):
    """One layer of cubic B-splines. A unit is nonzero on four cells only, so nothing is learned at a distance."""

    knots: Tensor
    units: Tensor  # (cells, 4), the weights in the head of those that are active on each cell
    cubics: Tensor
    rows_to_solve = sys.maxsize

    def __init__(self, size: NetworkSettings, domain: Domain, random: Random) -> None:
        super().__init__(size, domain, random)
        self.register_buffer("knots", domain.region.nodes(size.knots))
        assert isinstance(domain.region, Mesh)
        self._grain, walls, gaps = domain.region.feasible.unit, domain.region.bounds.walls, self.knots.diff()
        # At an end, two units share a weight. That makes ψ flat there, as for a process that is reflected. A wall
        # sets the slope itself, so there the last unit has its own, unless no state lies within the last cell.
        below, above = (int(side in walls and gaps[end] > 2 * self._grain) for side, end in ((DOWN, 0), (UP, -1)))
        self.head = nn.Parameter(self.knots.new_zeros(len(self.knots) + below + above))
        units = torch.arange(len(gaps))[:, None] + torch.arange(-1, 3) + below
        self.register_buffer("units", units.clamp(0, len(self.head) - 1), persistent=False)
        self.register_buffer("cubics", _cubics(self.knots), persistent=False)

    @classmethod
    def region(cls, scales: Scales, problem: Problem) -> Mesh:
        return build_mesh(scales, problem)

    @classmethod
    def needs(cls, dim: int, paths: int | None) -> Needs:
        """With antithetic pairs, more paths remove no noise. So they buy down the error of discretising instead."""
        fineness = min(max(math.sqrt((paths or 0) / FORKS.states), 1), FINEST)
        return Needs(FORKS, 0, STEP_SHARE / fineness, *SHARP_LAMBDAS, ATOMS, fineness)

    def forward(self, x: Tensor) -> Tensor:
        weights = self.unit * self.head[self.units]
        level = weights[:, :1]  # the units sum to 1, so it can be kept out of the rounding
        powers = ((weights - level)[..., None] * self.cubics).sum(1) + nn.functional.pad(level, (0, 3))
        return _horner(powers.T.contiguous(), *self._place(x))

    def features(self, x: Tensor) -> Tensor:
        return self.pooled(x[:, None], torch.ones_like(x))

    def pooled(self, x: Tensor, weights: Tensor) -> Tensor:
        (cell, along), total, weights = self._place(x), weights.new_zeros(len(x), len(self.head)), self.unit * weights
        for units, cubics in zip(self.units.T.contiguous(), self.cubics.permute(1, 2, 0).contiguous(), strict=True):
            total.scatter_add_(1, units.take(cell), weights * _horner(cubics, cell, along))
        return total

    def raise_level(self, amount: Tensor) -> None:
        self.head.data += amount / self.unit

    def first_discount(self, r: float, rate: float) -> float:
        return r

    def most_decisions(self, step: Transitions) -> Tensor:
        """A spline cannot bend within a cell, and rings if π asks it to."""
        by_drift, by_noise = self._cells_crossed(step)
        crossed = by_drift + by_noise
        return (DECISIONS_PER_CELL * crossed).where(crossed > 0, 1)  # a state that is held at an end crosses none

    def cross(self, features: Tensor, rows: Tensor) -> Tensor:
        return features.to_sparse().T @ rows

    def row_weights(self, step: Transitions, td_weights: Tensor) -> Tensor:
        """Local features keep the action region apart anyway, and a weight that swings in a cell unsettles them."""
        return 1 / step.dt

    def roughness(self, transitions: Transitions) -> Tensor:
        """A fourth difference of the head, in proportion to how fast the drift crosses each cell.

        A pure drift cannot see a zigzag from one unit to the next, so any kink would leave one all along the mesh.
        On a smooth ψ this term is of third order in the width of a cell.
        """
        x = transitions.x
        if transitions.branches == 1:  # one step does not tell drift from noise
            return super().roughness(transitions)
        by_drift, by_noise = self._cells_crossed(transitions)
        crossing = by_drift / (1 + by_noise) / transitions.dt  # long steps smooth by themselves
        per_unit = self.pooled(x[None], crossing[None])[0]
        bends = torch.eye(len(per_unit), dtype=x.dtype, device=x.device).diff(n=2, dim=0)
        return DAMPING * self.unit * bends.T @ (per_unit[1:-1, None] * bends)

    def ridge(self) -> Tensor:
        return torch.zeros_like(self.head)

    def _cells_crossed(self, step: Transitions) -> tuple[Tensor, Tensor]:
        """The size of a step's mean, and its mean square, in cells.

        Where every state has a knot of its own, the spline is a table, and the cells are as good as infinitely many.
        """
        widths = interpolate(midpoints(self.knots), self.knots.diff(), step.x)
        cells = (step.after[..., 0] - step.x) / widths
        return step.mean(cells).abs(), step.mean(cells**2).masked_fill(widths[:, 0] < 2 * self._grain, math.inf)

    def _place(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return locate(self.knots, x[..., 0].clamp(self.knots[0], self.knots[-1]))


def _cubics(knots: Tensor) -> Tensor:
    """The four units on each cell, as multiples of 1, t, t² and t³ for t from 0 to 1 along it: (cells, 4, 4).

    This is the Cox–de Boor recursion, on polynomials.
    """
    cells = torch.arange(len(knots) - 1)
    places = [
        ((knots[(cells + k).clamp(0, len(knots) - 1)] - knots[:-1]) / knots.diff())[:, None] for k in range(-2, 4)
    ]
    basis = [torch.eye(4, dtype=knots.dtype)[0].expand(len(cells), 4)]
    for degree in (1, 2, 3):
        raised = [torch.zeros_like(basis[0])]
        for k, unit in enumerate(basis):
            left, right = places[3 - degree + k], places[3 + k]
            share = unit / (right - left)
            times_t = share.roll(1, 1)
            raised[-1] = raised[-1] + right * share - times_t
            raised.append(times_t - left * share)
        basis = raised
    return torch.stack(basis, 1)


def _horner(powers: Tensor, cell: Tensor, along: Tensor) -> Tensor:
    """The cubics `(4, cells)` at places along their cells."""
    value = powers[3].take(cell)
    for power in (2, 1, 0):
        value = torch.addcmul(powers[power].take(cell), value, along)
    return value
