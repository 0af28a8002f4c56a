"""The two kinds of TD step. Each returns the root mean square of the weighted TD errors that it saw."""

import math
from typing import Any

import torch
from torch import Tensor

from impulse_rl.config.schema import OptimizerSettings
from impulse_rl.simulation.simulators import Random
from impulse_rl.simulation.transitions import Transitions
from impulse_rl.solvers.networks import Network, Spline, features
from impulse_rl.solvers.td_error import Equation

BLOCK = 2**15  # next states handled at a time
MLP_ROWS = 2**17  # the most transitions in a solve for a perceptron, whose features are costly


class GradientSteps:
    """Semi-gradient TD on minibatches."""

    def __init__(self, network: Network, settings: OptimizerSettings, steps: int, batch: int, unit: float) -> None:
        self.settings, self.steps, self.batch, self.unit = settings, steps, batch, unit
        options: dict[str, Any] = {"lr": settings.lr, "weight_decay": settings.weight_decay}
        self.optimizer: torch.optim.Optimizer
        if settings.name == "sgd":
            self.optimizer = torch.optim.SGD(network.parameters(), momentum=settings.betas[0], **options)
        else:
            self.optimizer = torch.optim.AdamW(network.parameters(), betas=settings.betas, fused=True, **options)

    def run(self, equation: Equation, transitions: Transitions, span: tuple[float, float], random: Random) -> Tensor:
        """`span` is the part of the learning-rate schedule, within 0 to 1, that these steps cover."""
        network, batch = equation.network, self.batch
        # Mψⁿ is the costly part in several dimensions, so each state's is used twice.
        pool = transitions[random.integers(len(transitions), max(batch, self.steps * batch // 2))]
        intervene = equation.intervention_values(pool)
        # Jumps land where ψ is low. If Mψⁿ did not rise and fall with ψ there, the outer loop would oscillate.
        sample = pool.x[:2048]
        floor, lowest = network(sample).topk(min(16, len(sample)), largest=False)
        anchors = sample[lowest]
        level = residual = pool.f.new_zeros(())
        for k in range(self.steps):
            if self.settings.schedule == "cosine":
                progress = span[0] + (span[1] - span[0]) * k / self.steps
                self.optimizer.param_groups[0]["lr"] = self.settings.lr * (1 + math.cos(math.pi * progress)) / 2
            start = k * batch % (len(pool) - batch + 1)
            step = pool[start : start + batch]
            with torch.enable_grad():
                value = network(step.x)
            rise = 0 if equation.paper else (network(anchors) - floor).mean()
            error, weight, _ = equation.td_errors(step, value.detach(), intervene[start : start + batch] + rise)
            residual = residual + (weight * error).square().mean() / self.steps
            if not equation.paper:
                # Adding c to ψ, and so to Mψ, takes c (1 - exp(-rΔt)) off the error. Fit c directly and let
                # the gradient learn the shape: left to the outer loop, the level converges very slowly.
                decay = -torch.expm1(-equation.r * step.dt)
                constant = (weight * error).sum() / (weight * decay).sum()
                error, level = error - constant * decay, level + constant / self.steps
            self.optimizer.zero_grad()
            value.backward(-weight * error / (batch * self.unit**2))
            self.optimizer.step()
        network.raise_level(level)
        return residual.sqrt()


def least_squares_step(equation: Equation, transitions: Transitions, random: Random) -> Tensor:
    """Solve for the last layer that makes the TD error orthogonal to every feature, with π and μ* held.

    Holding μ*, and not Mψⁿ itself, lets the landing values move with ψ. That makes this a step of policy
    iteration, which converges in a few steps however small r is.
    """
    network, local = equation.network, isinstance(equation.network, Spline)
    most = MLP_ROWS if equation.frozen else MLP_ROWS // 4
    if not local and len(transitions) > most:
        transitions = transitions[random.integers(len(transitions), most)]
    advantage_gradient = equation.frozen and equation.frozen.gradient(network)
    matrix, vector = network.head.new_zeros(2 * network.head.shape), torch.zeros_like(network.head)
    residual, rows = vector.new_zeros(()), max(1, min(2**10 if local else 2**12, BLOCK // len(transitions.weights)))
    for start in range(0, len(transitions), rows):
        step = transitions[start : start + rows]
        error, weight, chance = equation.td_errors(step, network(step.x), equation.intervention_values(step))
        residual = residual + (weight * error).square().sum() / len(transitions)
        here, discounted = features(network, step.x), (-equation.r * step.dt).exp()[:, None] * step.weights
        slope = here - network.pooled(step.after, discounted)  # -∂error/∂head
        if advantage_gradient:
            slope += advantage_gradient(step.after, discounted * chance)
        # Local features already keep the action region apart, and a weight that swings within a cell unsettles them.
        here *= (1 / step.dt if local else weight)[:, None]
        matrix += here.T @ slope
        vector += here.T @ error
    if isinstance(network, Spline) and len(transitions.weights) > 1:
        damping = _damping(network, transitions)
        matrix, vector = matrix + damping, vector - damping @ network.head
    scale = matrix.abs().amax(1).clamp(min=1e-300)
    matrix /= scale[:, None]
    # A perceptron's features are nearly collinear, and its first weights must be modest or gradient steps blow up.
    # After that the last weight is spared: it is the level, which only r holds in place.
    matrix.diagonal()[: -1 if equation.frozen else None].add_(1e-14 if local else 1e-4 if equation.frozen else 1e-2)
    network.head.data += torch.linalg.solve_ex(matrix, vector / scale)[0]
    return residual.sqrt()


def _damping(spline: Spline, transitions: Transitions) -> Tensor:
    """A fourth difference of the weights, in proportion to how fast the drift crosses each cell.

    A pure drift cannot see a zigzag from one unit to the next, so any kink would leave one all along the mesh.
    On a smooth ψ this term is of third order in the width of a cell.
    """
    x, weights = transitions.x, transitions.weights
    moves = (transitions.after[..., 0] - x) / spline.cell_width(x)
    crossing = (moves @ weights).abs() / (1 + moves**2 @ weights) / transitions.dt  # long steps smooth by themselves
    per_unit = spline.pooled(x[None], crossing[None])[0]
    bends = torch.eye(len(per_unit), dtype=x.dtype, device=x.device).diff(n=2, dim=0)
    return 0.03 * spline.unit * bends.T @ (per_unit[1:-1, None] * bends)
