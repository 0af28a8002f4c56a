"""Laws on the line, as weighted atoms."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.numerics.interpolation import evenly

FINE = 512  # atoms with which the mean of a kinked function is right to about five digits
NEGLIGIBLE = 1e-15  # a probability that is lost in a sum of float64
NEGLIGIBLE_SPREAD = 1e-12  # a share of the variance that a million atoms may each lose
RAREST = 1e-9  # the smallest bin: a difference of cumulative sums still gives its mean
SAME = 1e-11  # of the largest value in a row: atoms this close together differ by rounding


@dataclass(frozen=True)
class Atoms:
    """A law for each of n states, or one for them all."""

    values: Tensor  # (n, m)
    weights: Tensor  # (n, m), each row summing to 1

    @classmethod
    def of(cls, draws: Tensor) -> "Atoms":
        return cls(draws, draws.new_tensor(1 / draws.shape[1]).expand_as(draws))

    @classmethod
    def stacked(cls, parts: Sequence["Atoms"]) -> "Atoms":
        """The rows of them all. Shorter ones repeat their last atom, with no weight."""
        width = max(part.values.shape[1] for part in parts)
        values = [part.values[:, torch.arange(width).clamp(max=part.values.shape[1] - 1)] for part in parts]
        weights = [torch.nn.functional.pad(part.weights, (0, width - part.weights.shape[1])) for part in parts]
        return cls(torch.cat(values), torch.cat(weights))

    def to(self, like: Tensor) -> "Atoms":
        return Atoms(self.values.to(like), self.weights.to(like))

    @property
    def mean(self) -> Tensor:
        return (self.values * self.weights).sum(1, keepdim=True)

    @property
    def variance(self) -> Tensor:
        return ((self.values - self.mean) ** 2 * self.weights).sum(1, keepdim=True)

    def plus(self, other: "Atoms") -> "Atoms":
        """The law of the sum of two independent numbers."""
        values = self.values[..., None] + other.values[:, None]
        weights = self.weights[..., None] * other.weights[:, None]
        return Atoms(values.flatten(1), weights.flatten(1)).condensed(FINE)

    def mixed(self, other: "Atoms", share: float) -> "Atoms":
        """The law that is `other` with probability `share`, and else this one."""
        weights = torch.cat([(1 - share) * self.weights, share * other.weights], 1)
        return Atoms(torch.cat([self.values, other.values], 1), weights).condensed(FINE)

    def condensed(self, most: int) -> "Atoms":
        """At most that many atoms, in rising order. The law is unchanged if it has no more distinct values."""
        matters = self.weights.amax(0) > NEGLIGIBLE
        if not matters.all():  # a long tail may hold much of the variance, and little chance
            matters |= (self.weights * (self.values - self.mean) ** 2 > NEGLIGIBLE_SPREAD * self.variance).any(0)
        values, weights = (part if matters.all() else part[:, matters] for part in (self.values, self.weights))
        values, order = values.sort(1)
        rising = Atoms(values, weights.gather(1, order))
        is_new = values.diff(dim=1, prepend=values[:, :1]) > SAME * values[:, [0, -1]].abs().amax(1, keepdim=True)
        if is_new.sum(1).max() < most:
            return rising._tallied(is_new.cumsum(1))
        return rising._binned(most)

    def _tallied(self, ranks: Tensor) -> "Atoms":
        values = self.values[:, -1:].repeat(1, int(ranks.max()) + 1).scatter_(1, ranks, self.values)
        return Atoms(values, torch.zeros_like(values).scatter_add_(1, ranks, self.weights))

    def _binned(self, count: int) -> "Atoms":
        """The means of bins that shrink towards the tails, so that fat tails and skew survive.

        They are then stretched, to give back the variance within the bins.
        """
        furthest = torch.special.ndtri((self.weights[:, [0, -1]].min() / 2).clamp(min=RAREST))
        edges = torch.special.ndtr(furthest * evenly(1, -1, count + 1).to(self.values))
        edges[0], edges[-1] = 0, 1
        # The integral of the quantile function is linear across each atom.
        mean, levels = self.mean, self.weights.cumsum(1)
        offsets, wanted = self.values - mean, edges.repeat(len(levels), 1)
        atom = torch.searchsorted(levels, wanted).clamp(max=levels.shape[1] - 1)
        integral = (offsets * self.weights).cumsum(1).gather(1, atom)
        integral -= (levels.gather(1, atom) - wanted) * offsets.gather(1, atom)
        bins = Atoms(integral.diff(dim=1) / edges.diff(), wanted.diff(dim=1))
        stretch = (self.variance / bins.variance.clamp(min=TINY)).sqrt()
        return Atoms(mean + (bins.values - bins.mean) * stretch, bins.weights)
