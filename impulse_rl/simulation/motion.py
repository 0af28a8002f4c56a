"""How fast the state moves, measured from simulated steps. It sets scales and time steps, never a value."""

from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.simulation.simulators import Random, Simulator, branch, usable_dt


@dataclass(frozen=True)
class Motion:
    """Mean and variance of the increments per unit of time, each of shape (n, dim)."""

    mean: Tensor
    variance: Tensor

    def pace(self, length: Tensor | float) -> Tensor:
        """One over the time it takes to move by `length` (a length for each coordinate): shape (n,)."""
        return (self.variance / length**2).sum(-1) + (self.mean / length).norm(dim=-1)


def measure_motion(simulator: Simulator, x: Tensor, length: Tensor, r: float) -> Motion:
    """Measure the motion at states `(n, dim)` with steps that move about a fifth of `length`."""
    random = Random(0, "motion", device=x.device)
    dt = torch.full_like(x[:, 0], (1 if simulator.gaussian else 1e-4) / r)
    most = 1024 if not simulator.gaussian else 64 if x.shape[1] > 1 else 1  # one pair is exact for a line
    branches = 2 * max(1, min(most, 2**9 * most // x.numel()))
    for _ in range(1 if simulator.gaussian or simulator.period else 4):
        dt = usable_dt(simulator, dt)
        moves = branch(simulator, x, dt, branches, random) - x[:, None]
        motion = Motion(moves.mean(1) / dt[:, None], moves.var(1, correction=0) / dt[:, None])
        dt = (1 / (motion.pace(length / 5) + 20 * r)).nan_to_num(1e-8 / r).clamp(1e-12 / r).minimum(64 * dt)
    return motion
