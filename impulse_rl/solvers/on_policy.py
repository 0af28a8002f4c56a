"""The learner as a solver, where it learns on its own policy's paths."""

import math
from dataclasses import asdict, replace
from typing import Any

import torch

from impulse_rl.config.schema import Settings
from impulse_rl.fit import Fit
from impulse_rl.learner.on_policy.assembly import assemble_on_policy
from impulse_rl.learner.on_policy.conclusion import conclude_on_policy
from impulse_rl.learner.on_policy.paths import TWINS
from impulse_rl.learner.plan import PathPlan, Plan, TdPlan
from impulse_rl.learner.transitions import Environment
from impulse_rl.machine import require_room
from impulse_rl.phases import phase
from impulse_rl.problem.randomization import SHARP_LAMBDAS, Randomization
from impulse_rl.scaling.ball import build_ball
from impulse_rl.solvers.base import Solver, Trainer, randomization
from impulse_rl.solvers.memory import COPIES
from impulse_rl.solvers.planning import given_or
from impulse_rl.task import Task

ITERATIONS, PER_COORDINATE, MOST_ITERATIONS = 160, 4, 360  # each coordinate adds noise to the slopes of the others
STATES, BRANCHES = 4096, 4  # the steps of all paths in one outer iteration, and the forks of each
PERIODS, SHORT_STEPS = 16, 32  # of one path in that iteration, with a period and without
ACTOR_STATES = 256
CYCLE_STEPS = 96  # decisions between two jumps. Deciding no more often costs about 0.2% at most
STEP_WIDTHS = 0.3  # and no coordinate's noise should cover more than this in one step, if time is continuous


class OnPolicyTd(Solver):
    policy_name = "learned"

    def __init__(self, settings: Settings, task: Task) -> None:
        super().__init__(settings, task)
        paths, td, width, dim = settings.paths, settings.td, settings.network.width, task.costs.dim + task.lead_periods
        states, branches = given_or(paths.count, STATES), given_or(paths.branches, BRANCHES)
        dt, steps = None if paths.dt == "auto" else paths.dt, PERIODS if task.dynamics.period else SHORT_STEPS
        self.plan = Plan(
            settings.network.model_copy(update={"name": "hinges"}),
            settings.optimizer,
            PathPlan(max(math.ceil(states / steps), 2), steps, dt, branches, paths.starts, 0.0, branches, "own"),
            TdPlan(
                iterations=given_or(td.iterations, min(ITERATIONS + PER_COORDINATE * dim, MOST_ITERATIONS)),
                steps=given_or(td.steps, math.ceil(states / td.batch)),
                batch=td.batch,
                least_squares=False,
                tolerance=td.tolerance,
                error=td.error,
                landing_rule="actor",
                landing_points=given_or(td.landing_points, ACTOR_STATES),
                accelerate=True,
            ),
            settings.seed,
        )
        self.transitions = TWINS * self.plan.paths.transitions * (self.plan.td.iterations + 1)
        self.advice = f"Raise td.iterations, which was {self.plan.td.iterations}"
        needs = {
            f"paths.count={states} with paths.branches={branches}": COPIES * states * branches * dim,
            f"td.batch={td.batch}": COPIES * td.batch * (COPIES * dim + width),
            f"td.landing_points={td.landing_points}": COPIES**2 * self.plan.td.landing_points * (dim + width),
            f"network.width={width}": COPIES * width * (settings.network.depth * width + states),
        }
        require_room(needs, task.device)

    def law(self, task: Task) -> Randomization:
        return randomization(self.settings, task, SHARP_LAMBDAS)

    def solve(self, task: Task, train: Trainer) -> Fit:
        survey = task.survey
        assert survey is not None
        process, ball = task.process(self.plan.paths.dt or _time_step(task)), build_ball(task.scales, task.costs)
        stated = task.scales.range.states
        if task.start is not None:
            stated = torch.cat([stated, task.start.expand_as(stated)])
        environment = Environment(task.dynamics, task.costs, task.scales, ball)
        law = replace(self.law(task), rate=1 / survey.cycle)
        learner = assemble_on_policy(environment, process, survey, process.lifted(stated), self.plan, law, task.device)
        train(learner)
        with phase("Checking the learned value"):
            return conclude_on_policy(learner, survey, ball)

    def chosen(self) -> dict[str, Any]:
        paths = self.plan.paths
        sizes = self.settings.paths.model_dump() | {"count": paths.count * paths.steps, "branches": paths.branches}
        return {"network": self.plan.network.model_dump(), "paths": sizes, "td": asdict(self.plan.td)}


def _time_step(task: Task) -> float:
    survey = task.survey
    assert survey is not None
    if task.dynamics.period:
        return survey.cycle / CYCLE_STEPS
    motion = task.dynamics.motion(task.scales.center[None], survey.width, task.costs.fade)
    return min(survey.cycle / CYCLE_STEPS, float(((STEP_WIDTHS * survey.width) ** 2 / motion.variance).min()))
