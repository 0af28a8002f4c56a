"""TD steps that descend on the whole network, as in the paper."""

from collections.abc import Callable

import torch
from torch import Tensor

from impulse_rl.networks.base import Network
from impulse_rl.numerics.random import Random
from impulse_rl.problem.transitions import Transitions
from impulse_rl.solvers.td.descent import Descent
from impulse_rl.solvers.td.fixed_paths.td_error import Equation

REUSE = 2  # Mψⁿ is the costly part in several dimensions, so each state's is used this often
ANCHORS, ANCHOR_CANDIDATES = 16, 2048


def descend(
    equation: Equation,
    transitions: Transitions,
    descent: Descent,
    iteration: int,
    batch: int,
    fits_level: bool,
    random: Random,
) -> Tensor:
    """Semi-gradient steps on minibatches. Return the root mean square of the weighted TD errors on the way."""
    network, steps = equation.network, descent.steps
    pool = transitions[random.integers(len(transitions), max(batch, steps * batch // REUSE))]
    intervene = equation.intervention_values(pool)
    landing_rise = _rise_of_lowest(network, pool.x) if fits_level else lambda: 0
    level = squares = pool.f.new_zeros(())
    for k in range(steps):
        start = k * batch % (len(pool) - batch + 1)
        step, frozen = pool[start : start + batch], intervene[start : start + batch]
        with torch.enable_grad():
            value = network(step.x)
        error, weight, *_ = equation.errors(step, value.detach(), network(step.after), frozen + landing_rise())
        squares = squares + (weight * error).square().mean()
        if fits_level:
            # The gradient learns only the shape: left to the outer loop, the level converges very slowly.
            decay = equation.stage.level_decay(step.dt, step.weights.sum(1))
            constant = (weight * error).sum() / (weight * decay).sum()
            error, level = error - constant * decay, level + constant / steps
        value.backward(-weight * error / (batch * network.unit**2))
        descent.step(iteration, k)
    network.raise_level(level)
    return (squares / steps).sqrt()


def _rise_of_lowest(network: Network, states: Tensor) -> Callable[[], Tensor | float]:
    """How far ψ has risen, from now on, where it is lowest.

    Jumps land there. If Mψⁿ did not rise and fall with it, the outer loop would oscillate.
    """
    candidates = states[:ANCHOR_CANDIDATES]
    before, lowest = network(candidates).topk(min(ANCHORS, len(candidates)), largest=False)
    anchors = candidates[lowest]
    return lambda: (network(anchors) - before).mean()
