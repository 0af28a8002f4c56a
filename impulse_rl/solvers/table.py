"""A function of one variable, known at nodes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.simulation.regions import locate


@dataclass(frozen=True)
class Table:
    """Interpolates by the cubic through the four nearest nodes, and goes on linearly beyond the ends."""

    nodes: Tensor
    values: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        x = x[..., 0]
        inside = x.clamp(self.nodes[0], self.nodes[-1])
        cell, _ = locate(self.nodes, inside)
        near = (cell - 1).clamp(0, len(self.nodes) - 4)[..., None] + torch.arange(4)
        gaps, values = self.nodes[near] - inside[..., None], self.values[near]
        for k in (1, 2, 3):  # Neville's algorithm
            first, last = gaps[..., :-k], gaps[..., k:]
            values = values[..., :-1] + first / (first - last) * values.diff(dim=-1)
        return values[..., 0] + (x - inside) * (self.values.diff() / self.nodes.diff())[cell]
