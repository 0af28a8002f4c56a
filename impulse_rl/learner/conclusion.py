"""Take a fit from a learner that has stopped, and say how far it can be trusted."""

import copy
import math
from dataclasses import replace

import torch

from impulse_rl.fit import Fit
from impulse_rl.learner.algorithm import Learner
from impulse_rl.learner.experience import Fixed
from impulse_rl.learner.plan import PathPlan
from impulse_rl.learner.progress import root_mean_square
from impulse_rl.learner.td_error import Equation
from impulse_rl.learner.transitions import Environment
from impulse_rl.learner.uncertainty import data_error, step_error, trend

HELD_OUT_STATES, HELD_OUT_BRANCHES = 512, 32
STEADY, STEADY_IF_RANDOM = 1e-4, 1e-2  # without noise in the data, a last change this small counts as converged


def bare_fit(learner: Learner, environment: Environment) -> Fit:
    network = copy.deepcopy(learner.network).cpu().requires_grad_(False)
    law = learner.landing.landing_law(learner.annealing.law)
    levy, history = environment.costs.levy, learner.progress.history
    average = levy * float(network(environment.scales.center[None])) if levy else None
    return Fit(network, environment.region, False, history, law=law, delay=_fixed(learner).delay, average=average)


@torch.no_grad()
def conclude(learner: Learner, environment: Environment, paths: PathPlan) -> Fit:
    stage = learner.annealing.stage(learner.annealing.stages + 1)
    frozen = learner.landing.freeze(learner.network, stage.law, learner.random("conclusion"))
    equation, size = learner.equation(learner.network, frozen, stage), learner.progress.history[-1]["size"]
    converged, error = _convergence(learner, equation, size)
    diagnostics = {"held_out_residual": _held_out_residual(learner, equation, environment, paths) / size}
    if error:
        diagnostics["sampling_error"] = error
    diagnostics |= learner.landing.metrics()
    return replace(
        bare_fit(learner, environment), converged=converged, diagnostics=diagnostics, operator=frozen.operator
    )


def _fixed(learner: Learner) -> Fixed:
    assert isinstance(learner.experience, Fixed)
    return learner.experience


def _convergence(learner: Learner, equation: Equation, size: float) -> tuple[bool, float]:
    """Whether further iterations would change ψ by less than its sampling error, and that error, relative to `size`."""
    progress, experience = learner.progress, _fixed(learner)
    ends_descending = len(progress.history) - 1 in learner.gradient.iterations
    used = 1 if ends_descending else min(learner.network.rows_to_solve / len(experience.transitions), 1)
    error = data_error(equation, experience, progress.watched, used, learner.random("bootstrap")) / size
    if ends_descending:  # on random steps, so it never comes to rest
        iterates = torch.stack(progress.recent) / size
        error = math.hypot(error, step_error(iterates))
        return progress.annealed and trend(iterates) < max(error, progress.tolerance), error
    steady = STEADY_IF_RANDOM if learner.landing.is_random or learner.gradient.iterations else STEADY
    return progress.settled(max(error or steady, progress.tolerance)), error


def _held_out_residual(learner: Learner, equation: Equation, environment: Environment, paths: PathPlan) -> float:
    """The weighted TD error on new transitions, which fork so that it is not all noise."""
    branches, dt = max(paths.branches, HELD_OUT_BRANCHES), _fixed(learner).delay or paths.dt
    atoms = max(paths.atoms, HELD_OUT_BRANCHES)
    fresh = replace(paths, count=HELD_OUT_STATES, steps=1, dt=dt, branches=branches, starts="uniform", atoms=atoms)
    error, weight, *_ = equation.current_errors(environment.simulate(fresh, learner.random("held out")))
    return root_mean_square(weight * error)
