"""TD steps that solve for the network's last layer."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.numerics import TINY
from impulse_rl.numerics.random import Random
from impulse_rl.problem.transitions import Transitions
from impulse_rl.solvers.td.fixed_paths.frozen import Held
from impulse_rl.solvers.td.fixed_paths.td_error import Equation

BLOCK_ROWS, BLOCK_BRANCHES = 2**11, 2**15  # handled at a time, so that they stay in cache
MOST_NEWTON_STEPS, NEWTON_TOLERANCE = 50, 1e-3  # on a step, in units of λ₁


def policy_iteration_step(equation: Equation, transitions: Transitions, random: Random) -> Tensor:
    """Make the TD error orthogonal to every feature, with π and μ* held. Return its root mean square before.

    Holding μ*, and not Mψⁿ itself, lets the landing values move with ψ. That is policy iteration, which converges
    in a few steps however small r is.
    """
    system = linearise(equation, transitions, random)
    equation.network.head.data += system.solve(system.vector)
    return system.residual


def fixed_point_step(equation: Equation, transitions: Transitions, random: Random) -> Tensor:
    """The paper's own outer iteration: hold Mψⁿ itself, and solve for ψ and π by Newton's method."""
    network, residuals = equation.network, []
    equation = replace(equation, frozen=Held(equation.frozen, copy.deepcopy(network)))
    probes = transitions.x[:: len(transitions) // BLOCK_ROWS + 1]
    for _ in range(MOST_NEWTON_STEPS):
        before = network(probes)
        residuals.append(policy_iteration_step(equation, transitions, random))
        if not (network(probes) - before).abs().max() > NEWTON_TOLERANCE * equation.stage.law.lambda1:
            break
    return residuals[0]


class LinearSystem(NamedTuple):
    """`matrix` times a change of the head takes that much off `vector`, the mean product of features and errors."""

    matrix: Tensor  # with each row divided by its `scale`
    scale: Tensor
    vector: Tensor
    residual: Tensor

    def solve(self, vectors: Tensor) -> Tensor:
        """The change of the head that takes each of the `vectors` (..., features) to zero."""
        return torch.linalg.solve_ex(self.matrix, (vectors / self.scale)[..., None])[0][..., 0]


def linearise(equation: Equation, transitions: Transitions, random: Random) -> LinearSystem:
    network, r = equation.network, equation.stage.r
    if len(transitions) > network.rows_to_solve:
        transitions = transitions[random.integers(len(transitions), network.rows_to_solve)]
    advantage_gradient = equation.frozen.advantage_gradient(network)

    matrix = network.roughness(transitions)
    vector, squares = -matrix @ network.head, matrix.new_zeros(())
    for step in _blocks(transitions):
        error, weight, chance, branch_weights = equation.current_errors(step)
        here, discounted = network.features(step.x), (-r * step.dt).exp()[:, None] * branch_weights
        slope = here - network.pooled(step.after, discounted)  # -∂error/∂head
        slope += advantage_gradient(step.after, discounted * chance)
        if gain := equation.stage.gain:
            slope += gain.rate * step.dt[:, None] * network.features(gain.anchor)
        here *= network.row_weights(step, weight)[:, None]
        matrix += network.cross(here, slope)
        vector += here.T @ error
        squares += (weight * error).square().sum()

    rows, scale = len(transitions), matrix.abs().amax(1).clamp(min=TINY)
    matrix = matrix / scale[:, None] + network.ridge().diag()
    return LinearSystem(matrix, scale / rows, vector / rows, (squares / rows).sqrt())


def moments(equation: Equation, transitions: Transitions) -> Tensor:
    """`LinearSystem.vector` alone, without the penalty on roughness."""
    network, vector = equation.network, torch.zeros_like(equation.network.head)
    for step in _blocks(transitions):
        error, weight, *_ = equation.current_errors(step)
        vector += network.features(step.x).T @ (network.row_weights(step, weight) * error)
    return vector / len(transitions)


def _blocks(transitions: Transitions) -> Iterator[Transitions]:
    return transitions.blocks(max(1, min(BLOCK_ROWS, BLOCK_BRANCHES // transitions.branches)))
