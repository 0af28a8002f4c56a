"""The learner as a solver. This is where it is handed a task without its coefficients."""

from dataclasses import asdict, replace
from typing import Any

from impulse_rl.config.schema import Settings
from impulse_rl.fit import Fit
from impulse_rl.learner.algorithm import Learner, algorithm_1
from impulse_rl.learner.assembly import assemble
from impulse_rl.learner.conclusion import bare_fit, conclude
from impulse_rl.learner.networks import NETWORKS
from impulse_rl.learner.plan import Plan
from impulse_rl.learner.transitions import Environment
from impulse_rl.phases import phase
from impulse_rl.problem.randomization import Randomization
from impulse_rl.solvers.base import Solver, Trainer, randomization
from impulse_rl.solvers.memory import check_learner
from impulse_rl.solvers.planning import ROUGH_ATOMS, network_needs, plan_learning, rough_settings
from impulse_rl.task import Task


def train_quietly(learner: Learner) -> None:
    for _ in algorithm_1(learner):
        pass


class Td(Solver):
    policy_name = "learned"

    def __init__(self, settings: Settings, task: Task) -> None:
        super().__init__(settings, task)
        self.plan: Plan = plan_learning(settings, task)
        paths = self.plan.paths
        self.transitions = paths.branches if task.dynamics.shares_moves(paths.branches) else paths.transitions
        self.advice = f"Raise td.iterations, which was {self.plan.td.iterations}"
        check_learner(self.plan, task)

    def law(self, task: Task) -> Randomization:
        needs = network_needs(self.settings)
        return randomization(self.settings, task, (needs.lambda1, needs.lambda2))

    def environment(self, task: Task) -> Environment:
        region = NETWORKS[self.plan.network.name].region(task.scales, task.dynamics, task.costs)
        return Environment(task.dynamics, task.costs, task.scales, region)

    def solve(self, task: Task, train: Trainer) -> Fit:
        learner, environment = self._learn(task, train)
        with phase("Checking the learned value"):
            return conclude(learner, environment, self.plan.paths)

    def solve_roughly(self, task: Task) -> Fit:
        rough = Td(rough_settings(self.settings, task), task)
        rough.plan = replace(rough.plan, paths=replace(rough.plan.paths, atoms=ROUGH_ATOMS))
        return bare_fit(*rough._learn(task, train_quietly))

    def _learn(self, task: Task, train: Trainer) -> tuple[Learner, Environment]:
        environment = self.environment(task)
        with phase("Simulating paths"):
            learner = assemble(environment, self.plan, self.law(task), task.device)
        train(learner)
        return learner, environment

    def chosen(self) -> dict[str, Any]:
        sizes = {"count": self.plan.paths.count, "branches": self.plan.paths.branches}
        paths = self.settings.paths.model_dump() | sizes
        return {"network": self.plan.network.model_dump(), "paths": paths, "td": asdict(self.plan.td)}
