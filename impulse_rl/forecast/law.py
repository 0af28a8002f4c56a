"""A forecast: the mean and the variance of each series' demand in each coming period."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy.special import gammaincc, gammaincinv
from torch import Tensor
from torch.nn.functional import pad

STEADIEST = 1e-6  # the least variance, over the square of the mean, and the least mean, in cells
POISSON_LIKE = 0.8  # counts whose variance is a smaller share of their mean are too regular for a negative binomial
NEGLIGIBLE = 12  # a gamma law ends this many times its standard deviation and its scale above its mean


@dataclass(frozen=True)
class Forecast:
    """The periods are independent. Small counts are negative binomial, and all other demand is gamma."""

    mean: Tensor  # (periods, n)
    variance: Tensor  # (periods, n)
    unit: Tensor  # (n,), 1 for counts, and else 0

    @classmethod
    def joined(cls, parts: Sequence["Forecast"]) -> "Forecast":
        return cls(*(torch.cat(tensors, -1) for tensors in zip(*(vars(part).values() for part in parts), strict=True)))

    def __getitem__(self, rows: Tensor | slice) -> "Forecast":
        return Forecast(self.mean[:, rows], self.variance[:, rows], self.unit[rows])

    def total(self, start: int, count: int) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the demand in `count` periods."""
        return self.mean[start : start + count].sum(0), self.variance[start : start + count].sum(0)

    def quantile(self, level: float) -> Tensor:
        """Of the gamma law, rounded for counts. It is for showing."""
        shape, scale = _gamma(self.mean, self.variance)
        amounts = (scale * torch.from_numpy(gammaincinv(shape.numpy(), level))).nan_to_num(0)
        return amounts.where(self.unit == 0, amounts.round())


def shortfalls(mean: Tensor, variance: Tensor, is_count: Tensor, count: int) -> Tensor:
    """E max(D - j, 0) for j = 0, 1, ... of demands `(n,)` that are measured in cells of a grid: shape (count, n)."""
    j, mean = torch.arange(count, dtype=mean.dtype)[:, None], mean.clamp(min=STEADIEST)
    result, is_count = mean.new_empty(count, len(mean)), is_count & (variance >= POISSON_LIKE * mean)
    result[:, is_count] = _of_counts(mean[is_count], variance[is_count], j)
    # A grid shares each amount between two nodes, which adds a sixth of a cell squared to the variance.
    narrower = (variance - 1 / 6).maximum(variance / 2)
    result[:, ~is_count] = _of_amounts(mean[~is_count], narrower[~is_count], j)
    return result


def _of_counts(mean: Tensor, variance: Tensor, j: Tensor) -> Tensor:
    excess = (variance / mean - 1).clamp(min=STEADIEST)  # over Poisson's dispersion
    ratios = (mean + j[:-2] * excess) / (j[1:-1] * (1 + excess))  # of each chance to the one before
    chances = (-mean * excess.log1p() / excess).exp() * pad(ratios.cumprod(0), (0, 0, 1, 0), value=1)
    return (mean - pad((1 - chances.cumsum(0)).cumsum(0), (0, 0, 1, 0))).clamp(min=0)


def _of_amounts(mean: Tensor, variance: Tensor, j: Tensor) -> Tensor:
    shape, scale = _gamma(mean, variance)
    result = mean.new_zeros(len(j), len(mean))
    places, rows = (j < mean + NEGLIGIBLE * (variance.sqrt() / 2 + scale)).nonzero().T
    k, z = shape[rows], places / scale[rows]
    density = (k * z.log() - z - shape.lgamma()[rows]).exp()
    result[places, rows] = scale[rows] * ((k - z) * torch.from_numpy(gammaincc(k.numpy(), z.numpy())) + density)
    return result.clamp(min=0)


def _gamma(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Its shape and its scale."""
    variance = variance.maximum(STEADIEST * mean**2)
    return mean**2 / variance, variance / mean
