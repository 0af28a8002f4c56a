"""Which dynamics a run has."""

from impulse_rl.problem.dynamics.base import Dynamics, Sources
from impulse_rl.problem.dynamics.black_box import BlackBox
from impulse_rl.problem.dynamics.diffusion import Diffusion
from impulse_rl.problem.dynamics.moves import FormulaMoves, SteppedDiffusion
from impulse_rl.problem.dynamics.observed import Observed
from impulse_rl.problem.dynamics.rows import ObservedRows

# The first that is offered wins, and the last always is.
KINDS: list[type[Dynamics]] = [ObservedRows, Observed, BlackBox, FormulaMoves, SteppedDiffusion, Diffusion]


def choose_dynamics(sources: Sources) -> Dynamics:
    offers = (kind.offered(sources) for kind in KINDS)
    return next(dynamics for dynamics in offers if dynamics is not None)
