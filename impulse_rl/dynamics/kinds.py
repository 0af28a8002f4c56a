"""Which dynamics a run has."""

from impulse_rl.dynamics.base import Dynamics, Sources
from impulse_rl.dynamics.black_box import BlackBox
from impulse_rl.dynamics.diffusion import Diffusion
from impulse_rl.dynamics.observed import Observed

KINDS: list[type[Dynamics]] = [Observed, BlackBox, Diffusion]  # the first that is offered wins; the last always is


def choose_dynamics(sources: Sources) -> Dynamics:
    offers = (kind.offered(sources) for kind in KINDS)
    return next(dynamics for dynamics in offers if dynamics is not None)
