"""The paper's model-based baseline: fit a constant drift and volatility, for the classical solver to use."""

import torch
from torch import Tensor

from impulse_rl.problem.model import Coefficients
from impulse_rl.simulation.transitions import Transitions


def moment_estimates(transitions: Transitions) -> tuple[float, float]:
    """drift = ΣΔX / ΣΔt and σ² = ΣΔX² / ΣΔt."""
    moves, time = transitions.after[..., 0] - transitions.x, transitions.dt.sum()
    return float((moves @ transitions.weights).sum() / time), float(
        ((moves**2 @ transitions.weights).sum() / time).sqrt()
    )


def row_estimates(moves: Tensor, dt: float) -> tuple[float, float]:
    """As `moment_estimates`, with σ² centred: over a whole row the drift's share of ΔX² is not negligible."""
    return float(moves.mean() / dt), float((moves.var(correction=0) / dt).sqrt())


def constant_coefficients(drift: float, sigma: float) -> Coefficients:
    return Coefficients(lambda x: torch.full_like(x, drift), lambda x: torch.full_like(x, sigma))
