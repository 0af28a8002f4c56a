"""From settings to an environment for other learners."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from impulse_rl.config.combinations import check_combination
from impulse_rl.config.schema import Settings
from impulse_rl.errors import InputError
from impulse_rl.experiment.preparation import gather_sources, prepare
from impulse_rl.scales.measure import measured_problem
from impulse_rl.simulation.envs import ImpulseVectorEnv
from impulse_rl.system.machine import threads


def environment(
    count: int, settings: Settings, simulator: Callable[..., Any] | None, noise_dim: int | None, dt: float | None
) -> ImpulseVectorEnv:
    """Its episodes start where a run with these settings starts the paths that price its policy."""
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"count={count!r} is no number of episodes. Give a whole number from 1, before the settings.")
    if not (dt is None or (isinstance(dt, Real) and 0 < dt < math.inf)):
        raise InputError(f"dt={dt!r} is no length of a step. Give a positive number, or leave it out.")
    if not settings.data.is_one_problem:
        given = "data.forecast" if settings.data.follows else "data.groups=each"
        raise InputError(f"An environment is one problem, and {given} makes many. Leave it out, and give one series.")
    check_combination(settings, black_box=simulator is not None)
    with threads(settings.threads):
        sources = gather_sources(settings, simulator, noise_dim)
        problem, scales = measured_problem(sources, settings.evaluation.start)
        if dt and (period := problem.period) and not math.isclose(dt, period):
            raise InputError(f"dt={dt:g} is for continuous time, and this problem steps by {period:g}. Leave it out.")
        if problem.start is None and not problem.gain_rate:  # the price then depends on the range that a solver finds
            scales = prepare(settings, sources).solver.scales
        return ImpulseVectorEnv(int(count), problem, scales, dt and float(dt))
