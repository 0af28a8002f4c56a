"""Put a learner together from its plan."""

import torch

from impulse_rl.learner.algorithm import Learner
from impulse_rl.learner.annealing import STAGES, Annealing, Levy
from impulse_rl.learner.experience import EXPERIENCES
from impulse_rl.learner.gradient import GradientSteps
from impulse_rl.learner.landing import LANDING_RULES
from impulse_rl.learner.least_squares import fixed_point_step, policy_iteration_step
from impulse_rl.learner.networks import NETWORKS
from impulse_rl.learner.networks.base import Frame
from impulse_rl.learner.plan import Plan, TdPlan
from impulse_rl.learner.progress import Progress
from impulse_rl.learner.td_error import EQUATIONS
from impulse_rl.learner.transitions import Environment
from impulse_rl.numerics.random import Random
from impulse_rl.problem.randomization import Randomization

FINAL_SOLVES = 5  # outer iterations of least squares that close a run of gradient steps


def assemble(environment: Environment, plan: Plan, law: Randomization, device: torch.device) -> Learner:
    costs, scales, td = environment.costs, environment.scales, plan.td
    frame = Frame(
        scales.center, scales.width, costs.fixed_cost, environment.region, costs.bounds.walls, costs.allowed.unit
    )
    network = NETWORKS[plan.network.name](plan.network, frame, Random(plan.seed, "network")).to(device)
    experience = EXPERIENCES[plan.paths.experience](environment, plan.paths, Random(plan.seed, "paths", device=device))
    landing = LANDING_RULES[td.landing_rule](environment, td.landing_points, device)
    equation, descending = EQUATIONS[td.error], _gradient_iterations(td)
    accelerated = td.accelerate and td.error != "paper"
    annealing = Annealing(
        law,
        costs.r,
        first_r=network.first_discount(costs.fade, scales.rate),
        rate=scales.rate,
        period=environment.dynamics.period,
        stages=min(STAGES, td.iterations // 2) if accelerated else 0,
        levy=Levy(costs.levy, scales.center[None].to(device)) if costs.levy else None,
        patient=not descending,
    )
    gradient = GradientSteps(network, plan.optimizer, descending, td.steps, td.batch, fits_level=accelerated)
    solve = policy_iteration_step if td.accelerate else fixed_point_step
    watched, idle_cost = scales.range.states.to(device), float(experience.transitions.f.abs().mean()) / costs.fade
    progress = Progress(network, watched, costs.fixed_cost, idle_cost, td.iterations, descending, td.tolerance)
    return Learner(network, experience, landing, equation, annealing, gradient, solve, progress, plan.seed)


def _gradient_iterations(td: TdPlan) -> range:
    if td.steps == 0:
        return range(0)
    solves = min(FINAL_SOLVES, td.iterations // 2) if td.least_squares else 0
    return range(1, td.iterations - solves + 1)
