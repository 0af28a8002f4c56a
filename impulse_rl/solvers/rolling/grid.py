"""An even grid for each stock of a batch, and what a period's demand does to values and to chances on it.

Values and chances have shape (nodes, n), and states (..., n). A place is a state in cells from the first node.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from impulse_rl.forecast.law import shortfalls

NODES = 128


@dataclass(frozen=True)
class Grid:
    low: Tensor
    cell: Tensor
    is_count: Tensor  # whether a cell is one whole unit
    size: int = NODES

    @classmethod
    def spanning(cls, low: Tensor, high: Tensor, unit: Tensor) -> "Grid":
        cell = ((high - low) / (NODES - 1)).maximum(unit)
        return cls(low, cell, cell == unit)

    def __getitem__(self, rows: Tensor | slice) -> "Grid":
        return Grid(self.low[rows], self.cell[rows], self.is_count[rows], self.size)

    @property
    def nodes(self) -> Tensor:
        return self.low + self.cell * places(self.size)

    def read(self, values: Tensor, x: Tensor) -> Tensor:
        return at_places(values, (x - self.low) / self.cell)

    def chances(self, x: Tensor, weights: Tensor) -> Tensor:
        """Of states `(m, n)` with these `weights`. Each is shared between two nodes, or stops at an end."""
        left, along = _locate(((x - self.low) / self.cell).clamp(0, self.size - 1), self.size)
        total = x.new_zeros(self.size, x.shape[1])
        return total.scatter_add_(0, left, weights * (1 - along)).scatter_add_(0, left + 1, weights * along)

    def demand(self, mean: Tensor, variance: Tensor) -> "Demand":
        table = shortfalls(mean / self.cell, variance / self.cell**2, self.is_count, self.size + 1)
        return Demand(table[:-1], -table.diff(dim=0))


@dataclass(frozen=True)
class Demand:
    """Its law in cells. As all nodes have the same, a mean over it is a convolution."""

    shortfalls: Tensor  # by how much it exceeds 0, 1, ... cells on average
    exceeds: Tensor  # and the chance that it does

    def mean_of(self, values: Tensor, slope: Tensor) -> Tensor:
        """The values after it, from each node. Below the first, they rise by the `slope` for each cell."""
        return values[0] + _convolved(self._spectrum, values - values[0]) + slope * self.shortfalls

    def moved(self, chances: Tensor) -> Tensor:
        """The chances of the nodes after it. The first also has those of all below."""
        above = _convolved(self._spectrum.conj(), chances)[1:]
        return torch.cat([1 - above.sum(0, keepdim=True), above])

    def left(self, is_open: Tensor) -> Tensor:
        """The mean place after it, from each node. Unless the grid `is_open` below, it stops at the first."""
        return places(len(self.exceeds)) - self.shortfalls[0] + self.shortfalls * ~is_open

    def quantiles(self, levels: Tensor) -> Tensor:
        return _counts_below(1 - self.exceeds, levels)

    @cached_property
    def _spectrum(self) -> Tensor:
        return rfft(-pad(self.exceeds, (0, 0, 1, 0), value=1).diff(dim=0), 2 * len(self.exceeds), dim=0)


def places(size: int) -> Tensor:
    """Of the nodes."""
    return torch.arange(size, dtype=torch.float64)[:, None]


def at_places(values: Tensor, where: Tensor) -> Tensor:
    """They are straight between the nodes, and beyond the ends."""
    left, along = _locate(where.reshape(-1, values.shape[1]), len(values))
    return torch.addcmul(values.gather(0, left), values.diff(dim=0).gather(0, left), along).view_as(where)


def places_of(rising: Tensor) -> Tensor:
    """The inverse of a function that rises: where it equals 0, 1, ..."""
    wanted = places(len(rising))
    left = (_counts_below(rising.cummax(0).values, wanted[:, 0]) - 1).clamp(0, len(rising) - 2)
    return left + ((wanted - rising.gather(0, left)) / rising.diff(dim=0).gather(0, left)).nan_to_num(0, 0, 0)


def _counts_below(rising: Tensor, levels: Tensor) -> Tensor:
    """For each of the `levels` `(m,)`: shape (m, n)."""
    return torch.searchsorted(rising.T.contiguous(), levels.expand(rising.shape[1], -1).contiguous()).T.contiguous()


def _convolved(spectrum: Tensor, values: Tensor) -> Tensor:
    return irfft(spectrum * rfft(values, 2 * len(values), dim=0), dim=0)[: len(values)].contiguous()


def _locate(where: Tensor, size: int) -> tuple[Tensor, Tensor]:
    left = where.floor().clamp_(0, size - 2)
    return left.long(), where - left
