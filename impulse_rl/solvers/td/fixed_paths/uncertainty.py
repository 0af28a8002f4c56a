"""How far ψ may be from where endless data would have put it, judged from the data alone.

Errors are 90% bounds on a root mean square over the watched states.
"""

import math

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.numerics.random import Random
from impulse_rl.solvers.td.fixed_paths.experience import Experience
from impulse_rl.solvers.td.fixed_paths.least_squares import linearise, moments
from impulse_rl.solvers.td.fixed_paths.td_error import Equation
from impulse_rl.solvers.td.progress import root_mean_square

RESAMPLES = 32
Z90 = 1.282  # one-sided


def data_error(equation: Equation, experience: Experience, watched: Tensor, used: float, random: Random) -> float:
    """From how much a least-squares step would move ψ on each of several bootstrap samples.

    `used` is the share of the experience that ψ rests on. Without noise the error is 0.
    """
    vectors: list[Tensor] = []
    while len(vectors) < RESAMPLES and (sample := experience.resampled(random)):
        transitions, share = sample
        vectors.append(moments(equation, transitions))
    if not vectors:
        return 0.0
    system = linearise(equation, experience.transitions, random)
    changes = system.solve(torch.stack(vectors)) @ equation.network.features(watched).T
    return _bound((changes - changes.mean(0)) * math.sqrt(share / used * RESAMPLES / (RESAMPLES - 1)))


def step_error(iterates: Tensor) -> float:
    """The jitter of the `iterates` (k, n) of random gradient steps. Second differences leave any trend out of it."""
    bends = iterates.diff(n=2, dim=0)  # a - 2b + c has 1 + 4 + 1 times the variance of each
    return _bound(bends / math.sqrt(6)) if len(bends) else 0.0


def trend(iterates: Tensor) -> float:
    """How far the mean of the later `iterates` lies from that of the earlier ones."""
    earlier, later = iterates.tensor_split(2)
    return root_mean_square(later.mean(0) - earlier.mean(0))


def _bound(draws: Tensor) -> float:
    """For normal errors like the rows of `draws`.

    Their mean square is about a scaled χ², with Satterthwaite's degrees of freedom. Its quantile is Wilson and
    Hilferty's.
    """
    products = draws @ draws.T
    freedom = float(products.trace() ** 2 / products.square().sum().clamp(min=TINY)) or 1
    variance = 2 / (9 * freedom)
    return root_mean_square(draws) * (1 - variance + Z90 * math.sqrt(variance)) ** 1.5
