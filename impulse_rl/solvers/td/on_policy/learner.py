"""The learner on its own policy's paths: TD(λ) for W, with the trace cut at each jump."""

import math

import torch
from torch import Tensor

from impulse_rl.networks.actor import Actor
from impulse_rl.networks.hinges import Hinges
from impulse_rl.numerics.random import Random
from impulse_rl.policies.actor import ActorPolicy
from impulse_rl.policies.base import law_state
from impulse_rl.problem.problem import Problem
from impulse_rl.problem.randomization import Randomization
from impulse_rl.scales.scales import Scales
from impulse_rl.simulation.moves import ForkedMoves
from impulse_rl.solvers.td.algorithm import Learner
from impulse_rl.solvers.td.annealing import Gain, Stage
from impulse_rl.solvers.td.descent import Descent
from impulse_rl.solvers.td.on_policy.actor_steps import ActorSteps
from impulse_rl.solvers.td.on_policy.paths import OwnPaths, Walks
from impulse_rl.solvers.td.on_policy.traces import td_errors, traced
from impulse_rl.solvers.td.plan import OnPolicyPlan
from impulse_rl.solvers.td.progress import Progress, root_mean_square
from impulse_rl.solvers.tuning import TunedRules

PACE = 10  # times optimizer.lr: the value is in units of a cycle's money, and the data is fresh in every iteration
LEAST_TRACE, TRACE_CYCLES = 0.8, 1 / 4  # a return looks at least five steps ahead, and this share of a cycle
TWIN_WEIGHT = 30  # of the difference between twins' errors, against their mean: the policy depends on slopes
EDGE, EDGE_WEIGHT = 0.02, 20  # the level counts most where the decision is within this share of a cycle's money
AVERAGED = 0.4  # the last share of the iterations, over which the answer is the mean of the weights


class OnPolicyLearner(Learner[ActorPolicy, Walks]):
    def __init__(
        self,
        problem: Problem,
        scales: Scales,
        tuned: TunedRules,
        plan: OnPolicyPlan,
        dt: float,
        law: Randomization,
        device: torch.device,
    ) -> None:
        super().__init__(plan.seed, device)
        self.problem, self.scales, self.tuned, self.plan, self.law = problem, scales, tuned, plan, law
        td, random = plan.td, self.random("paths")
        self.policy = policy = _first_policy(problem, tuned, plan, law)
        policy.networks.to(device)
        self.mean_policy = policy.to(device)
        stated = watched = problem.coordinates.state(scales.range.states).to(device)
        if problem.start is not None:
            stated = torch.cat([watched, problem.coordinates.state(problem.start).to(device).expand_as(watched)])
        self.paths = OwnPaths(
            problem, ForkedMoves(problem, scales, dt, plan.branches, random), tuned, stated, plan, random
        )
        self.dt = self.paths.moves.dt
        self._actor_steps = ActorSteps(policy, problem.has_own_fees, td)
        optimizer = plan.optimizer.model_copy(update={"lr": PACE * plan.optimizer.lr})
        self._descent = Descent(policy.network.parameters(), optimizer, range(td.iterations + 1), td.steps)
        idle_cost = tuned.money / tuned.cycle / problem.effective_r
        self.progress = Progress(
            policy.value, watched, problem.fixed_cost, idle_cost, td.iterations, self._descent.iterations, td.tolerance
        )
        self.saved = {
            "policy": policy.networks,
            "mean": self.mean_policy.networks,
            "paths": self.paths,
            "actor_steps": self._actor_steps,
            "descent": self._descent,
            "progress": self.progress,
        }

    def stage(self) -> Stage:
        problem = self.problem
        gain = Gain(problem.gain_rate, self.policy.actor.center[None]) if problem.gain_rate else None
        return Stage(self.progress.iteration, self.law, problem.r, self.law.rate, gain=gain)

    def freeze(self, stage: Stage, random: Random) -> ActorPolicy:
        self._actor_steps.improve(self.paths.deciding, stage.number, random)
        return self.policy

    def gather(self, random: Random) -> Walks:
        return self.paths.gather(self.policy, random)

    def fit(self, operator: ActorPolicy, stage: Stage, experience: Walks, random: Random) -> dict[str, float]:
        """The level of W is fitted apart from its shape."""
        network, (error, acts) = operator.network, td_errors(operator, stage, experience, self.dt)
        trace = max(LEAST_TRACE, 1 - self.dt / (TRACE_CYCLES * self.tuned.cycle)) * math.exp(-stage.r * self.dt)
        returns = traced(error - error.mean(), trace * (experience.waited & ~acts.any(1))[:, None])
        x = experience.x.transpose(1, 2).flatten(0, 1)
        self._descend(x, network(x) + returns.transpose(1, 2).flatten(0, 1), stage.number, random)
        network.raise_level(error.mean() / stage.level_decay(error.new_tensor(self.dt)))
        count = max(1, stage.number + 1 - math.floor((1 - AVERAGED) * len(self._descent.iterations)))
        for mean, latest in zip(self.mean_policy.networks.parameters(), operator.networks.parameters(), strict=True):
            mean.lerp_(latest, 1 / count)
        return {"td_residual": root_mean_square(error)}

    def _descend(self, x: Tensor, targets: Tensor, iteration: int, random: Random) -> None:
        """Towards the targets at the twin states `(n, twins, size)`."""
        network, batch, dynamics = self.policy.network, self.plan.td.batch, self.problem.dynamics
        twin_weight = TWIN_WEIGHT if dynamics.noise_dim or dynamics.steady else 1  # a simulator may draw its own noise
        weights = 1 + EDGE_WEIGHT * (-(self.policy.advantage(x[:, 0]) / network.unit / EDGE).square()).exp()
        order = random.uniform(len(x)).argsort()
        for k in range(self._descent.steps):
            rows = order[torch.arange(k * batch, (k + 1) * batch, device=x.device) % len(x)]
            with torch.enable_grad():
                first, second = ((network(x[rows]) - targets[rows]) / network.unit).T
                loss = (weights[rows] * (first + second).square() + twin_weight * (first - second).square()).mean() / 4
            loss.backward()
            self._descent.step(iteration, k)


def _first_policy(problem: Problem, tuned: TunedRules, plan: OnPolicyPlan, law: Randomization) -> ActorPolicy:
    """Its actor starts from the best plain rule."""
    rule, feasible, random = tuned.best, problem.state_feasible, Random(plan.seed, "network")
    actor, middle = Actor(tuned.center, tuned.width, feasible, random), (rule.lower_target + rule.upper_target) / 2
    bands = torch.where(feasible.rise > 0, middle - rule.lower_trigger, rule.upper_trigger - middle)
    actor.start_from(
        rule.lower_target, rule.upper_target, bands if problem.has_own_fees and rule.kind == "own_bands" else None
    )
    network = Hinges(plan.network, tuned.center, tuned.width, tuned.cheapest, tuned.money, random)
    return ActorPolicy(network, actor, problem.state_l, law_state(law))
