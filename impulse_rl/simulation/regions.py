"""The part of the state space that a solver works on. It is much wider than the reported range.

Its edge has to distort the dynamics somehow, so it lies where the process is unlikely to go.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from impulse_rl.simulation.simulators import Random


def locate(nodes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The cell of the rising `nodes` that holds each x, and how far along it x lies (past 0 or 1 outside)."""
    cell = (torch.searchsorted(nodes, x.contiguous(), right=True) - 1).clamp(0, len(nodes) - 2)
    left = nodes.take(cell)
    return cell, (x - left) / (nodes.take(cell + 1) - left)


def interpolate(nodes: Tensor, values: Tensor, x: Tensor) -> Tensor:
    """Piecewise linear interpolation, constant beyond the ends."""
    cell, along = locate(nodes, x)
    return torch.lerp(values.take(cell), values.take(cell + 1), along.clamp(0, 1))


@dataclass(frozen=True)
class Mesh:
    """An interval with a smooth density of nodes: high around each focus, geometric towards the ends."""

    low: float
    high: float
    center: float
    width: float
    focus: tuple[tuple[float, float, float], ...]  # (place, length, share of the nodes)
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def position(self, x: Tensor) -> Tensor:
        """The share of the nodes that lie below x."""
        x = torch.cat([x.reshape(-1), x.new_tensor([self.low, self.high])])
        tails = torch.asinh((x - self.center) / self.width)
        for sign, bound in zip((1, -1), self.bounds, strict=True):
            if math.isfinite(bound):
                tails = tails - sign * 0.5 * torch.log1p(abs(self.center - bound) / (x - bound).abs())
        parts = [(tails, 1 - sum(share for *_, share in self.focus))]
        parts += [(torch.atan((x - place) / length), share) for place, length, share in self.focus]
        return torch.stack([share * (y[:-2] - y[-2]) / (y[-1] - y[-2]) for y, share in parts]).sum(0)

    def nodes(self, count: int) -> Tensor:
        """`count` rising nodes from end to end. Those of 2 * count - 1 include them."""
        wanted = torch.linspace(0, 1, count, dtype=torch.float64)
        ends = [math.asinh((end - self.center) / self.width) for end in (self.low, self.high)]
        left, length = torch.full_like(wanted, ends[0]), ends[1] - ends[0]
        for _ in range(44):
            length /= 2
            below = self.position(self.center + self.width * (left + length).sinh()) < wanted
            left = left + length * below.double()
        nodes = self.center + self.width * left.sinh()
        nodes[0], nodes[-1] = self.low, self.high
        return nodes

    @cached_property
    def _fine(self) -> Tensor:
        return self.nodes(1025)

    def sample(self, count: int, random: Random) -> Tensor:
        even = torch.linspace(0, 1, len(self._fine), dtype=torch.float64, device=random.device)
        return interpolate(
            even,
            self._fine.to(random.device),
            (torch.arange(count, device=random.device) + random.uniform(1)) / count,
        )[:, None]

    def length(self, x: Tensor) -> Tensor:
        """The local length scale at states `(n, 1)`: the width of a sixteenth of the nodes."""
        nodes = self._fine.to(x.device)
        return interpolate((nodes[1:] + nodes[:-1]) / 2, 64 * nodes.diff(), x)

    def confine(self, x: Tensor, after: Tensor) -> Tensor:
        """Stop the steps from x to `after` at the ends."""
        return after.clamp(self.low, self.high)


@dataclass(frozen=True)
class Ball:
    """An ellipsoid, sampled at all distances from its centre: a uniform box would leave the centre empty."""

    center: Tensor  # (dim,)
    axes: Tensor  # (dim,), the semi-axes of the core, which gets most of the states
    reach: float  # the radius of the whole, in units of the core
    spread: Tensor  # (k, dim), unit directions in which the simulator was seen to move
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def radius(self, x: Tensor) -> Tensor:
        return ((x - self.center.to(x)) / self.axes.to(x)).norm(dim=-1, keepdim=True)

    def nodes(self, count: int) -> Tensor:
        """`count` rising nodes from end to end, in one dimension."""
        center, axis = float(self.center), float(self.axes)
        low, high = (center + side * axis * self.reach for side in (-1, 1))
        low, high = max(low, self.bounds[0] + 1e-4 * axis), min(high, self.bounds[1] - 1e-4 * axis)
        return Mesh(low, high, center, axis / 2, ()).nodes(count)

    def sample(self, count: int, random: Random) -> Tensor:
        # In the core the density of radii rises as that of a process let go at the centre does. With much more
        # weight on the centre than the process itself gives it, semi-gradient TD is unstable.
        level = random.uniform(count, 1) / 0.7
        radius = torch.where(
            level < 1, level ** (1 / min(len(self.center), 2)), self.reach ** ((level - 1) * 0.7 / 0.3)
        )
        seen = self.spread.to(random.device)[random.integers(len(self.spread), count)]
        seen = torch.nn.functional.normalize(seen + 0.3 * random.directions(*seen.shape), dim=-1)
        direction = torch.where(random.uniform(count, 1) < 0.5, seen, random.directions(*seen.shape))
        x = self.center.to(radius) + self.axes.to(radius) * radius * direction
        return self._inside(x)

    def length(self, x: Tensor) -> Tensor:
        return self.axes.to(x) * (0.25 + 0.5 * self.radius(x))

    def confine(self, x: Tensor, after: Tensor) -> Tensor:
        """Shorten the steps from x to `after` to nothing at the edge, which then needs no boundary condition."""
        room = (4 * (1 - self.radius(x) / self.reach)).clamp(0, 1)
        return self._inside(x + room * (after - x))

    def _inside(self, x: Tensor) -> Tensor:
        """Fold what lies past a bound back between the bound and the centre."""
        for bound, past in zip(self.bounds, (torch.le, torch.ge), strict=True):
            if math.isfinite(bound):
                room = self.center.to(x) - bound
                x = torch.where(past(x, bound), bound + room * (1e-3 + ((bound - x) / room) % 1), x)
        return x


Region = Mesh | Ball
