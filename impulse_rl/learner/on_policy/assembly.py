"""Put together a learner that follows its own paths."""

import torch
from torch import Tensor

from impulse_rl.dynamics.process import Process
from impulse_rl.learner.algorithm import Learner
from impulse_rl.learner.annealing import Annealing, Levy
from impulse_rl.learner.least_squares import policy_iteration_step
from impulse_rl.learner.networks.base import Frame
from impulse_rl.learner.networks.hinges import Hinges
from impulse_rl.learner.on_policy.actor import Actor, Decider
from impulse_rl.learner.on_policy.landing import ActorLanding
from impulse_rl.learner.on_policy.paths import OwnPaths
from impulse_rl.learner.on_policy.traces import ActorEquation, TraceSteps
from impulse_rl.learner.plan import Plan
from impulse_rl.learner.progress import Progress
from impulse_rl.learner.transitions import Environment
from impulse_rl.numerics.random import Random
from impulse_rl.problem.randomization import Randomization
from impulse_rl.scaling.tuning import Survey

PACE = 10  # times optimizer.lr: the value is in units of a cycle's money, and the data is fresh in every iteration
LEAST_TRACE, TRACE_CYCLES = 0.8, 1 / 4  # a return looks at least five steps ahead, and this share of a cycle
TWIN_WEIGHT = 30  # the policy depends on slopes far more than on levels


def assemble_on_policy(
    environment: Environment,
    process: Process,
    survey: Survey,
    stated: Tensor,
    plan: Plan,
    law: Randomization,
    device: torch.device,
) -> Learner:
    """`stated` are the states that the user will ask about, in the coordinates of the `process`."""
    costs, td, random = process.costs, plan.td, Random(plan.seed, "network")
    frame = Frame(survey.center, survey.width, survey.money, environment.region, kink=survey.cheapest)
    actor = Actor(frame, costs.limits, random)
    actor.start_from(survey.best, costs.has_own_fees)
    decider = Decider(Hinges(plan.network, frame, random), actor, costs.l).to_device(device)
    paths = OwnPaths(process, survey, decider, stated, plan.paths, Random(plan.seed, "paths", device=device))
    landing = ActorLanding(environment, td.landing_points, paths, td.iterations)
    levy = Levy(costs.levy, survey.center[None].to(device)) if costs.levy else None
    annealing = Annealing(law, costs.r, costs.r, law.rate, process.dynamics.period, stages=0, levy=levy, patient=False)
    twins_share_noise = process.dynamics.noise_dim or process.dynamics.steady  # not if a simulator draws its own
    gradient = TraceSteps(
        decider.network,
        plan.optimizer.model_copy(update={"lr": PACE * plan.optimizer.lr}),
        range(td.iterations + 1),
        td.steps,
        td.batch,
        fits_level=True,
        decider=decider,
        trace=max(LEAST_TRACE, 1 - process.dt / (TRACE_CYCLES * survey.cycle)),
        twin_weight=TWIN_WEIGHT if twins_share_noise else 1,
    )
    watched = process.lifted(environment.scales.range.states).to(device)
    idle_cost = survey.money / survey.cycle / costs.fade
    progress = Progress(
        decider.value, watched, costs.fixed_cost, idle_cost, td.iterations, gradient.iterations, td.tolerance
    )
    return Learner(
        decider.network,
        paths,
        landing,
        ActorEquation,
        annealing,
        gradient,
        policy_iteration_step,
        progress,
        plan.seed,
    )
