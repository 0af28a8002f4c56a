"""Functions of one variable that are known at rising nodes."""

from dataclasses import dataclass

import torch
from torch import Tensor


def locate(nodes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The cell that holds each x, and how far along it x lies (past 0 or 1 outside the nodes)."""
    cell = (torch.searchsorted(nodes, x.contiguous(), right=True) - 1).clamp(0, len(nodes) - 2)
    left = nodes.take(cell)
    return cell, (x - left) / (nodes.take(cell + 1) - left)


def interpolate(nodes: Tensor, values: Tensor, x: Tensor) -> Tensor:
    """Piecewise linear interpolation, constant beyond the ends."""
    cell, along = locate(nodes, x)
    return torch.lerp(values.take(cell), values.take(cell + 1), along.clamp(0, 1))


def midpoints(nodes: Tensor) -> Tensor:
    return (nodes[1:] + nodes[:-1]) / 2


def trapezoid_weights(nodes: Tensor) -> Tensor:
    return torch.cat([nodes[:1], midpoints(nodes), nodes[-1:]]).diff()


def evenly(low: float | Tensor, high: float | Tensor, count: int) -> Tensor:
    return torch.linspace(low, high, count, dtype=torch.float64)


def bin_means(values: Tensor, edges: Tensor) -> Tensor:
    """The mean of each row of `values` between consecutive column indices `edges`."""
    sums = torch.nn.functional.pad(values.cumsum(1), (1, 0))
    return sums[:, edges].diff(dim=1) / edges.diff()


@dataclass(frozen=True)
class PiecewiseCubic:
    """The cubic through the four nearest nodes, for states `(..., 1)`. It goes on linearly beyond the ends."""

    nodes: Tensor
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        x = x[..., 0]
        inside = x.clamp(self.nodes[0], self.nodes[-1])
        cell, _ = locate(self.nodes, inside)
        near = (cell - 1).clamp(0, len(self.nodes) - 4)[..., None] + torch.arange(4)
        gaps, values = self.nodes[near] - inside[..., None], self.values[near]
        for degree in (1, 2, 3):  # Neville's algorithm
            first, last = gaps[..., :-degree], gaps[..., degree:]
            values = values[..., :-1] + first / (first - last) * values.diff(dim=-1)
        slopes = self.values.diff() / self.nodes.diff()
        return values[..., 0] + (x - inside) * slopes[cell]
