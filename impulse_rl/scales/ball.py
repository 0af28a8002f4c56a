"""The region of a perceptron: an ellipsoid, sampled at all distances from its centre."""

from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.numerics.random import Random
from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.problem import Problem
from impulse_rl.scales.mesh import Mesh
from impulse_rl.scales.scales import Scales

CORE_WIDTHS = 2  # the core holds the range, and at least this many widths
CORE_SHARE = 0.7  # of the states
REACH = 3.0  # in cores: the policy has long acted by then
RIM = 0.25  # the outer share of the radius, where the network is least sure
NODE_GAP = 1e-4  # of the core, between a bound and the nearest node
BOUND_GAP = 1e-3  # of the room between the centre and a bound


@dataclass(frozen=True)
class Ball:
    center: Tensor  # (dim,)
    axes: Tensor  # (dim,), the semi-axes of the core
    reach: float  # the radius of the whole, in units of the core
    bounds: Bounds = Bounds()

    def radius(self, x: Tensor) -> Tensor:
        return ((x - self.center.to(x)) / self.axes.to(x)).norm(dim=-1, keepdim=True)

    def within_rim(self, x: Tensor) -> Tensor:
        """The nearest states at which the edge does not show."""
        center = self.center.to(x)
        return center + ((1 - RIM) * self.reach / self.radius(x)).clamp(max=1) * (x - center)

    def nodes(self, count: int) -> Tensor:
        center, axis = float(self.center), float(self.axes)
        ends = self.center + self.axes * self.reach * self.axes.new_tensor([-1, 1])
        low, high = self.bounds.clamp(ends, NODE_GAP * axis).tolist()
        return Mesh(low, high, center, axis / CORE_WIDTHS).nodes(count)

    def sample(self, count: int, random: Random) -> Tensor:
        """Radii are uniform in the core, and thin out geometrically beyond it."""
        level = random.uniform(count, 1)
        outside = self.reach ** ((level - CORE_SHARE) / (1 - CORE_SHARE))
        radius = torch.where(level < CORE_SHARE, level / CORE_SHARE, outside)
        x = self.center.to(radius) + self.axes.to(radius) * radius * random.directions(count, len(self.center))
        return self.confine(x)

    def length(self, x: Tensor) -> Tensor:
        """Half a width at the centre, and half the distance from there on top."""
        return self.axes.to(x) * (1 / CORE_WIDTHS + self.radius(x)) / 2

    def confine(self, x: Tensor) -> Tensor:
        """On the line, fold what lies past a bound back between the bound and the centre. Else cut it off."""
        if len(self.center) > 1:
            return self.bounds.clamp(x)
        for side, bound in self.bounds.finite.items():
            room = self.center.to(x) - bound
            x = torch.where(side * (x - bound) >= 0, bound + room * (BOUND_GAP + ((bound - x) / room) % 1), x)
        return x


def build_ball(scales: Scales, problem: Problem) -> Ball:
    widths_to_range = ((scales.range.ends - scales.center).abs() / scales.width).max()
    return Ball(scales.center, scales.width * widths_to_range.clamp(min=CORE_WIDTHS), REACH, problem.bounds)
