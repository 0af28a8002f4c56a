"""The default network in one dimension."""

import math
import sys

import torch
from torch import Tensor, nn

from impulse_rl.config.schema import NetworkSettings
from impulse_rl.dynamics.base import Dynamics, Forks
from impulse_rl.learner.networks.base import Frame, Needs, Network
from impulse_rl.learner.transitions import Transitions
from impulse_rl.numerics.interpolation import interpolate, locate, midpoints
from impulse_rl.numerics.random import Random
from impulse_rl.problem.bounds import DOWN, UP
from impulse_rl.problem.costs import Costs
from impulse_rl.problem.randomization import SHARP_LAMBDAS
from impulse_rl.scaling.mesh import Mesh, build_mesh
from impulse_rl.scaling.scales import Scales

FORKS = Forks(states=4096, branches=4096)
ATOMS = 96  # enough to place the kink of a decision within a step
STEP_SHARE = 1e-3
FINEST = 2.5  # past this, rounding in the tiny steps outweighs what they gain
DECISIONS_PER_CELL = 10
DAMPING = 0.03  # enough to still a zigzag within a few cells


class Spline(Network):
    """One layer of cubic B-splines. A unit is nonzero on four cells only, so nothing is learned at a distance."""

    knots: Tensor
    rows_to_solve = sys.maxsize

    def __init__(self, size: NetworkSettings, frame: Frame, random: Random) -> None:
        super().__init__(size, frame, random)
        self.register_buffer("knots", frame.region.nodes(size.knots))
        self._grain, ends = frame.grain, {DOWN: self.knots[1] - self.knots[0], UP: self.knots[-1] - self.knots[-2]}
        # A wall sets the slope of ψ, which takes one more unit, unless no state lies within the last cell.
        self._extra = [int(side in frame.walls and ends[side] > 2 * self._grain) for side in (DOWN, UP)]
        self.head = nn.Parameter(self.knots.new_zeros(len(self.knots) + sum(self._extra)))

    @classmethod
    def region(cls, scales: Scales, dynamics: Dynamics, costs: Costs) -> Mesh:
        return build_mesh(scales, dynamics, costs)

    @classmethod
    def needs(cls, dim: int, paths: int | None) -> Needs:
        """With antithetic pairs, more paths remove no noise. So they buy down the error of discretising instead."""
        fineness = min(max(math.sqrt((paths or 0) / FORKS.states), 1), FINEST)
        return Needs(FORKS, 0, STEP_SHARE / fineness, *SHARP_LAMBDAS, ATOMS, fineness)

    def forward(self, x: Tensor) -> Tensor:
        index, basis = self._active_units(x)
        return (self.head[index] * basis).sum(-1)

    def features(self, x: Tensor) -> Tensor:
        return self.pooled(x[:, None], torch.ones_like(x))

    def pooled(self, x: Tensor, weights: Tensor) -> Tensor:
        index, basis = self._active_units(x)
        total = weights.new_zeros(len(x), len(self.head))
        return total.scatter_add_(1, index.flatten(1), (basis * weights[..., None]).flatten(1))

    def raise_level(self, amount: Tensor) -> None:
        self.head.data += amount / self.unit

    def first_discount(self, r: float, rate: float) -> float:
        return r

    def most_decisions(self, step: Transitions) -> Tensor:
        """A spline cannot bend within a cell, and rings if π asks it to."""
        by_drift, by_noise = self._cells_crossed(step)
        crossed = by_drift + by_noise
        return (DECISIONS_PER_CELL * crossed).where(crossed > 0, 1)  # a state that is held at an end crosses none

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

    def _active_units(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The indices and the values of the four units at each x, by the Cox–de Boor recursion."""
        x, last = x[..., 0].clamp(self.knots[0], self.knots[-1]), len(self.knots) - 1
        cell, _ = locate(self.knots, x)
        to_knot = [self.knots.take((cell + k).clamp(0, last)) - x for k in range(-2, 4)]
        basis = [self.unit.expand_as(x)]
        for degree in (1, 2, 3):
            raised = [torch.zeros_like(x)]
            for k, value in enumerate(basis):
                left, right = to_knot[3 - degree + k], to_knot[3 + k]
                share = value / (right - left)
                raised[-1] = raised[-1] + right * share
                raised.append(-left * share)
            basis = raised
        # At any other end two units share a weight. That makes ψ flat there, as for a process that is reflected.
        index = (cell[..., None] + torch.arange(-1, 3, device=x.device) + self._extra[0]).clamp(0, len(self.head) - 1)
        return index, torch.stack(basis, -1)
