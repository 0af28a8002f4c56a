"""Put a learner together from its plan, and take a fit from it when it is done."""

import copy
from dataclasses import replace

import torch

from impulse_rl.fit import Fit
from impulse_rl.learner.algorithm import Learner
from impulse_rl.learner.annealing import STAGES, Annealing
from impulse_rl.learner.experience import Environment
from impulse_rl.learner.gradient import GradientSteps
from impulse_rl.learner.landing import LANDING_RULES
from impulse_rl.learner.networks import NETWORKS
from impulse_rl.learner.networks.base import Frame
from impulse_rl.learner.plan import Plan, TdPlan
from impulse_rl.learner.progress import Progress, root_mean_square
from impulse_rl.learner.td_error import EQUATIONS
from impulse_rl.numerics.random import Random
from impulse_rl.problem.randomization import Randomization

FINAL_SOLVES = 5  # outer iterations of least squares that close a run of gradient steps
HELD_OUT_STATES, HELD_OUT_BRANCHES = 512, 32
STEADY, STEADY_IF_RANDOM = 1e-4, 1e-2  # a last change that counts as converged, though above td.tolerance


def assemble(environment: Environment, plan: Plan, law: Randomization, device: torch.device) -> Learner:
    costs, scales, td = environment.costs, environment.scales, plan.td
    frame = Frame(scales.center, scales.width, costs.fixed_cost, environment.region)
    network = NETWORKS[plan.network.name](plan.network, frame, Random(plan.seed, "network")).to(device)
    transitions = environment.simulate(plan.paths, Random(plan.seed, "paths", device=device))
    landing = LANDING_RULES[td.landing_rule](environment, td.landing_points, device)
    equation, descending = EQUATIONS[td.error], _gradient_iterations(td)
    annealing = Annealing(
        law,
        costs.r,
        first_r=network.first_discount(costs.r, scales.rate),
        rate=scales.rate,
        stages=min(STAGES, td.iterations // 2) if equation.accelerated else 0,
        patient=not descending,
    )
    gradient = GradientSteps(network, plan.optimizer, descending, td.steps, td.batch)
    watched, idle_cost = scales.range.states.to(device), float(transitions.f.abs().mean()) / costs.r
    progress = Progress(network, watched, costs.fixed_cost, idle_cost, td.iterations, descending, td.tolerance)
    return Learner(network, transitions, landing, equation, annealing, gradient, progress, plan.seed)


def _gradient_iterations(td: TdPlan) -> range:
    if td.steps == 0:
        return range(0)
    solves = min(FINAL_SOLVES, td.iterations // 2) if td.least_squares else 0
    return range(1, td.iterations - solves + 1)


@torch.no_grad()
def conclude(learner: Learner, environment: Environment, plan: Plan) -> Fit:
    """The fit, with the size of its TD error on transitions that it was not trained on."""
    landing, progress, random = learner.landing, learner.progress, learner.random("conclusion")
    stage = learner.annealing.stage(learner.annealing.stages + 1)
    frozen = landing.freeze(learner.network, stage.law, random)
    branches = max(plan.paths.branches, HELD_OUT_BRANCHES)
    paths = replace(plan.paths, count=HELD_OUT_STATES, steps=1, branches=branches, starts="uniform")
    fresh = environment.simulate(paths, learner.random("held out"))
    error, weight, _ = learner.equation(learner.network, frozen, stage).current_errors(fresh)
    diagnostics = {"held_out_residual": root_mean_square(weight * error) / progress.history[-1]["size"]}

    steady = STEADY_IF_RANDOM if landing.is_random or learner.gradient.iterations else STEADY
    return Fit(
        copy.deepcopy(learner.network).cpu().requires_grad_(False),
        environment.region,
        progress.settled(max(progress.tolerance, steady)),
        progress.history,
        diagnostics | landing.metrics(),
        landing.landing_law(stage.law),
        operator=frozen.operator,
    )
