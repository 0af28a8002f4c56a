"""A TD step that solves for the network's last layer."""

import torch
from torch import Tensor

from impulse_rl.learner.experience import Transitions
from impulse_rl.learner.td_error import Equation
from impulse_rl.numerics import TINY
from impulse_rl.numerics.random import Random

BLOCK_ROWS, BLOCK_BRANCHES = 2**11, 2**15  # handled at a time, so that they stay in cache


def least_squares_step(equation: Equation, transitions: Transitions, random: Random) -> Tensor:
    """Make the TD error orthogonal to every feature, with π and μ* held. Return its root mean square before.

    Holding μ*, and not Mψⁿ itself, lets the landing values move with ψ. That makes this a step of policy
    iteration, which converges in a few steps however small r is.
    """
    network, r = equation.network, equation.stage.r
    if len(transitions) > network.rows_to_solve:
        transitions = transitions[random.integers(len(transitions), network.rows_to_solve)]
    advantage_gradient = equation.frozen.advantage_gradient(network)

    matrix = network.roughness(transitions)
    vector, squares = -matrix @ network.head, matrix.new_zeros(())
    for step in transitions.blocks(max(1, min(BLOCK_ROWS, BLOCK_BRANCHES // len(transitions.weights)))):
        error, weight, chance = equation.current_errors(step)
        here, discounted = network.features(step.x), (-r * step.dt).exp()[:, None] * step.weights
        slope = here - network.pooled(step.after, discounted)  # -∂error/∂head
        slope += advantage_gradient(step.after, discounted * chance)
        here *= network.row_weights(step, weight)[:, None]
        matrix += here.T @ slope
        vector += here.T @ error
        squares += (weight * error).square().sum()

    scale = matrix.abs().amax(1).clamp(min=TINY)
    matrix = matrix / scale[:, None] + network.ridge().diag()
    network.head.data += torch.linalg.solve_ex(matrix, vector / scale)[0]
    return (squares / len(transitions)).sqrt()
