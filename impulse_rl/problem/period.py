"""The mean outcome of a period on the line, for the learner and the dynamic program alike."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.numerics.atoms import Atoms
from impulse_rl.problem.costs import Costs

CHARGED_ATOMS = 4096  # a period's cost may step, as at ruin, so its mean takes more atoms than that of the value
BLOCK = 2**17  # next states at a time, so that they stay in cache


class Outcomes(NamedTuple):
    charges: Tensor  # (n,), the mean cost
    after: Tensor  # (n, m, 1)
    weights: Tensor  # (n, m), summing to the chance that the problem goes on


def mean_period(costs: Costs, x: Tensor, moves_as: Callable[[int], Atoms], period: float, most: int) -> Outcomes:
    """From the states `(n, 1)` just after the decision. `moves_as` gives their moves as at most so many atoms."""
    few = moves_as(most)
    after, _, alive = costs.bounds.stop(costs.allowed.tidy(x + few.values)[..., None])
    weights = few.weights * alive
    if not (costs.closing or costs.bounds.absorbing or any(costs.bounds.prices)):
        return Outcomes(costs.f(x) * period, after, weights)
    moves = moves_as(CHARGED_ATOMS)
    means, rows = [], max(1, BLOCK // moves.values.shape[1])
    blocks = [part.expand(len(x), -1).split(rows) for part in (x, moves.values, moves.weights)]
    for states, values, chances in zip(*blocks, strict=True):
        _, cost, alive = costs.close_period(states[:, None], (states + values)[..., None], period)
        means.append(torch.stack([(cost * chances).sum(1), (alive * chances).sum(1)]))
    charges, survival = torch.cat(means, 1)
    return Outcomes(charges, after, weights * (survival / weights.sum(1).clamp(min=TINY))[:, None])
