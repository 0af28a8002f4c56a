"""How observed moves depend on the state that they start from.

Neighbouring moves are averaged in bins, and a local line is fitted through the bins. Its window is as wide as the
noise allows: the whole line if the moves look alike everywhere, and a few bins if they plainly do not.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.data.history import History
from impulse_rl.numerics import TINY
from impulse_rl.numerics.interpolation import bin_means, evenly, interpolate

MOST_BINS, BIN_ROWS = 512, 8
WINDOWS = (4, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)  # half-widths, as shares of the bins
FEWEST_BINS = 4  # in half a window
PILOT_WINDOW = 1 / 8
NO_NOISE = 1e-75  # a size whose square still has a reciprocal
STILLEST = 0.01  # of the mean size: a state that was stuck must not turn its one small move into a huge shock
SMALLEST_SIZE = 0.25  # of the local mean size: a local line may dip below zero

Windows = tuple[float, float]  # for the mean, and for the size


@dataclass(frozen=True)
class Profile:
    """The mean and the typical size of a move, by state. Beyond the nodes they are held constant."""

    nodes: Tensor
    means: Tensor
    sizes: Tensor
    windows: Windows | None = None

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        nodes = self.nodes.to(x)
        return interpolate(nodes, self.means.to(x), x), interpolate(nodes, self.sizes.to(x), x)

    def shocks(self, x: Tensor, moves: Tensor) -> Tensor:
        mean, size = self(x)
        return (moves - mean) / size

    def shocks_of(self, history: History) -> Tensor:
        return history.moves if history.states is None else self.shocks(history.states, history.moves)


FLAT = Profile(evenly(0, 1, 2), evenly(0, 0, 2), evenly(1, 1, 2))  # under which a move is its own shock


def fit_profile(states: Tensor, moves: Tensor, windows: Windows | None = None) -> Profile:
    """`states` are sorted. The `windows` are chosen from the noise, unless they are given."""
    bins = min(max(len(states) // BIN_ROWS, 2), MOST_BINS)
    edges = evenly(0, len(states), bins + 1).round().long().to(states.device)
    rows = edges.diff()

    def binned(values: Tensor) -> Tensor:
        return bin_means(values[None], edges)[0]

    centers, means = binned(states - states[0]) + states[0], binned(moves)
    deviations = moves - means.repeat_interleave(rows)
    sizes = binned(deviations.abs()) * (rows / (rows - 1)).sqrt()  # a bin's own mean has taken some of its spread
    pilot = (_kernel(centers, PILOT_WINDOW) @ sizes).clamp(min=STILLEST * float(sizes.mean()) + NO_NOISE)
    shocks = deviations / pilot.repeat_interleave(rows)

    mean_window, size_window = windows or (None, None)
    means, mean_window = _smooth(centers, means, shocks.var() * pilot**2 / rows, mean_window)
    sizes, size_window = _smooth(centers, sizes, shocks.abs().var() * pilot**2 / rows, size_window)
    sizes = sizes.maximum(SMALLEST_SIZE * pilot)
    distinct = centers.diff(prepend=centers[:1] - 1) > 0  # whole-number states can fill several bins alike
    nodes, means, sizes = (torch.cat([values[distinct], values[-1:]]) for values in (centers, means, sizes))
    nodes[-1] += 1 + nodes[-1].abs()  # so that there are two
    return Profile(nodes, means, sizes, (mean_window, size_window))


def _smooth(x: Tensor, y: Tensor, variances: Tensor, window: float | None) -> tuple[Tensor, float]:
    """The local lines through y, whose errors have these `variances`, and the window that Schwarz's criterion picks."""
    precisions = 1 / variances.clamp(min=NO_NOISE**2)

    def fit_and_risk(window: float) -> tuple[Tensor, float]:
        smoother = _local_lines(x, _kernel(x, window) * precisions)
        fitted = smoother @ y
        return fitted, float(precisions @ (y - fitted) ** 2 + math.log(len(x)) * smoother.trace())

    trials = {trial: fit_and_risk(trial) for trial in (WINDOWS if window is None else (window,))}
    best = min(trials, key=lambda trial: trials[trial][1])
    return trials[best][0], best


def _kernel(x: Tensor, window: float) -> Tensor:
    """Epanechnikov's weights, by rank, that each bin gives to all."""
    ranks = torch.arange(len(x), dtype=x.dtype, device=x.device)
    weights = (1 - ((ranks - ranks[:, None]) / max(window * len(x), FEWEST_BINS)) ** 2).clamp(min=0)
    return weights / weights.sum(1, keepdim=True)


def _local_lines(x: Tensor, weights: Tensor) -> Tensor:
    """The matrix that takes values at x to the weighted least-squares line through them, at each x."""
    weights, offsets = weights / weights.sum(1, keepdim=True), x - x[:, None]
    middle = (weights * offsets).sum(1, keepdim=True)
    variance = (weights * (offsets - middle) ** 2).sum(1, keepdim=True).clamp(min=TINY)
    return weights * (1 - middle * (offsets - middle) / variance)
