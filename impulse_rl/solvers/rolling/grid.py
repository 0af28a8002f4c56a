"""An even grid for each stock of a batch, and what a period's demand does to values and to chances on it.

Values and chances have shape (..., NODES, n), and states (..., n).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from impulse_rl.forecast.law import shortfalls

NODES = 128
PLACES = torch.arange(NODES, dtype=torch.float64)[:, None]


@dataclass(frozen=True)
class Grid:
    low: Tensor
    cell: Tensor
    is_count: Tensor  # whether a cell is one whole unit

    @classmethod
    def spanning(cls, low: Tensor, high: Tensor, unit: Tensor) -> "Grid":
        cell = ((high - low) / (NODES - 1)).maximum(unit)
        return cls(low, cell, cell == unit)

    def __getitem__(self, rows: Tensor | slice) -> "Grid":
        return Grid(self.low[rows], self.cell[rows], self.is_count[rows])

    @property
    def nodes(self) -> Tensor:
        return self.low + self.cell * PLACES

    def read(self, values: Tensor, x: Tensor) -> Tensor:
        """The `values` at states `(..., n)`: straight between the nodes, and beyond the ends."""
        return at_places(values, (x - self.low) / self.cell)

    def chances(self, x: Tensor, weights: Tensor) -> Tensor:
        """Of states `(..., m, n)` with these `weights`. Each is shared between two nodes, or stops at an end."""
        left, along = _locate(((x - self.low) / self.cell).clamp(0, NODES - 1))
        total = x.new_zeros(*x.shape[:-2], NODES, x.shape[-1])
        return total.scatter_add_(-2, left, weights * (1 - along)).scatter_add_(-2, left + 1, weights * along)

    def demand(self, mean: Tensor, variance: Tensor) -> "Demand":
        return Demand(shortfalls(mean / self.cell, variance / self.cell**2, self.is_count, NODES + 1))


@dataclass(frozen=True)
class Demand:
    """Its law in cells. As all nodes have the same, a mean over it is a convolution."""

    shortfalls: Tensor  # (NODES + 1, n), by how much it exceeds 0, 1, ... cells on average

    def mean_of(self, values: Tensor, slope: Tensor) -> Tensor:
        """The values after it, from each node. Below the first, they rise by the `slope` for each cell."""
        within = irfft(self._spectrum * _spectrum(values - values[0]), dim=-2)[:NODES].contiguous()
        return values[0] + within + slope * self.shortfalls[:-1]

    def moved(self, chances: Tensor) -> Tensor:
        """The chances of the nodes after it. The first also has those of all below."""
        above = irfft(self._spectrum.conj() * _spectrum(chances), dim=-2)[..., 1:NODES, :]
        return torch.cat([1 - above.sum(-2, keepdim=True), above], -2)

    def left(self, is_open: Tensor) -> Tensor:
        """The mean place after it, from each node. Unless the grid `is_open` below, it stops at the first."""
        return PLACES - self.shortfalls[0] + self.shortfalls[:-1] * ~is_open

    def draws(self, levels: Tensor) -> Tensor:
        """Its quantiles at `levels` `(m,)`: shape (m, n)."""
        return _counts_below(1 - self.exceeds, levels)

    @property
    def exceeds(self) -> Tensor:
        """The chance that it exceeds 0, 1, ... cells."""
        return -self.shortfalls.diff(dim=0)

    @cached_property
    def _spectrum(self) -> Tensor:
        return _spectrum(-pad(self.exceeds, (0, 0, 1, 0), value=1).diff(dim=0))


def at_places(values: Tensor, places: Tensor) -> Tensor:
    """As `Grid.read`, for states that are counted in cells from the first node."""
    left, along = _locate(places.reshape(-1, values.shape[1]))
    return torch.lerp(values.gather(0, left), values.gather(0, left + 1), along).view_as(places)


def places_of(rising: Tensor) -> Tensor:
    """The inverse of a function that rises: where it equals 0, 1, ..."""
    left = (_counts_below(rising.cummax(0).values, PLACES[:, 0]) - 1).clamp(0, NODES - 2)
    low, high = rising.gather(0, left), rising.gather(0, left + 1)
    return left + ((PLACES - low) / (high - low)).nan_to_num(0, 0, 0)


def _counts_below(rising: Tensor, levels: Tensor) -> Tensor:
    return torch.searchsorted(rising.T.contiguous(), levels.expand(rising.shape[1], -1).contiguous()).T.contiguous()


def _spectrum(values: Tensor) -> Tensor:
    return rfft(values, 2 * NODES, dim=-2)


def _locate(places: Tensor) -> tuple[Tensor, Tensor]:
    left = places.floor().clamp(0, NODES - 2)
    return left.long(), places - left
