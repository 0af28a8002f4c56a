"""Take a fit from a learner that has stopped, and say how far it can be trusted."""

import math
from dataclasses import replace

import torch

from impulse_rl.problem.intervention import SampledOperator
from impulse_rl.solvers.fit import Fit
from impulse_rl.solvers.td.fixed_paths.learner import FixedPathLearner
from impulse_rl.solvers.td.fixed_paths.td_error import Equation
from impulse_rl.solvers.td.fixed_paths.uncertainty import data_error, step_error, trend
from impulse_rl.solvers.td.progress import root_mean_square

HELD_OUT_STATES, HELD_OUT_BRANCHES = 512, 32
STEADY, STEADY_IF_RANDOM = 1e-4, 1e-2  # without noise in the data, a last change this small counts as converged


@torch.no_grad()
def conclude(learner: FixedPathLearner) -> tuple[Fit, SampledOperator | None]:
    """The fit, and its M if that was sampled."""
    stage = learner.annealing.stage(learner.annealing.stages + 1)
    frozen = learner.landing.freeze(learner.network, stage.law, learner.random("conclusion"))
    equation, size = learner.equation(learner.network, frozen, stage), learner.progress.history[-1]["size"]
    converged, error = _convergence(learner, equation, size)
    diagnostics = {"held_out_residual": _held_out_residual(learner, equation) / size}
    if error:
        diagnostics["sampling_error"] = error
    fit = learner.current_fit()
    ending = replace(fit.ending, converged=converged, diagnostics=diagnostics | learner.landing.metrics())
    return replace(fit, ending=ending), frozen.operator


def _convergence(learner: FixedPathLearner, equation: Equation, size: float) -> tuple[bool, float]:
    """Whether further iterations would change ψ by less than its sampling error, and that error, relative to `size`."""
    progress, experience = learner.progress, learner.experience
    ends_descending = len(progress.history) - 1 in learner.descent.iterations
    used = 1 if ends_descending else min(learner.network.rows_to_solve / len(experience.transitions), 1)
    error = data_error(equation, experience, progress.watched, used, learner.random("bootstrap")) / size
    if ends_descending:  # on random steps, so it never comes to rest
        iterates = torch.stack(progress.recent) / size
        error = math.hypot(error, step_error(iterates))
        return progress.annealed and trend(iterates) < max(error, progress.tolerance), error
    steady = STEADY_IF_RANDOM if learner.landing.is_random or learner.descent.iterations else STEADY
    return progress.settled(max(error or steady, progress.tolerance)), error


def _held_out_residual(learner: FixedPathLearner, equation: Equation) -> float:
    """The weighted TD error on new transitions, which fork so that it is not all noise."""
    environment, paths = learner.environment, learner.plan.paths
    branches, dt = max(paths.branches, HELD_OUT_BRANCHES), learner.experience.delay or paths.dt
    atoms = max(paths.atoms, HELD_OUT_BRANCHES)
    fresh = replace(paths, count=HELD_OUT_STATES, steps=1, dt=dt, branches=branches, starts="uniform", atoms=atoms)
    error, weight, *_ = equation.current_errors(environment.simulate(fresh, learner.random("held out")))
    return root_mean_square(weight * error)
