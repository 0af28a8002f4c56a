"""Price policies by simulation, from `evaluation.start` or from all over the range."""

import torch

from impulse_rl.numerics.random import Random
from impulse_rl.policies.base import Policy
from impulse_rl.problem.problem import Problem
from impulse_rl.reports.summary import Price, RivalPrice
from impulse_rl.scales.scales import Scales
from impulse_rl.simulation.counts import service
from impulse_rl.simulation.rollout import Outcome, mean_and_interval, roll_out
from impulse_rl.system.machine import require_room

PATHS = {1: 2048, 10: 512, 200: 256}  # up to each dimension: a path costs more there, and varies less
PERIOD_FACTOR = 2  # in several dimensions, a path of periods is short, and there is no exact cost beside it
NUMBERS_PER_PATH, NUMBERS_PER_COORDINATE = 64, 16
STEP_ERROR = 3e-4  # what is left of the time-step bias; it shows only when the process is nearly deterministic


def pricing_paths(given: int | None, problem: Problem, device: torch.device) -> int:
    dim = problem.dim
    usual = next(paths for most, paths in PATHS.items() if dim <= most)
    paths = given or (usual * PERIOD_FACTOR if problem.period and dim > 1 else usual)
    require_room({f"evaluation.paths={paths}": paths * (NUMBERS_PER_PATH + NUMBERS_PER_COORDINATE * dim)}, device)
    return paths


class Pricer:
    """Prices policies on the same paths."""

    def __init__(self, problem: Problem, scales: Scales, paths: int, seed: int, device: torch.device) -> None:
        self._problem, self._scales, self._random = problem, scales, Random(seed, "rollout", device=device)
        random = Random(seed, "starts")
        self.starts = scales.range.starts(problem.start, random.stratified(2, paths // 2).T.flatten(), random)

    def roll_out(self, policy: Policy, name: str = "the policy") -> Outcome:
        return roll_out(self._problem, self._scales, policy, self.starts, self._random, name)

    def price(self, outcome: Outcome) -> Price:
        cost, interval = mean_and_interval(outcome.total, STEP_ERROR)
        price = Price(
            cost=cost,
            interval=interval,
            running_cost=float(outcome.running.mean()),
            intervention_cost=float(outcome.intervention.mean()),
            interventions_per_time=outcome.rates["jumps"],
        )
        if "demand" in outcome.rates:
            price["service"] = service({name: rate * self._problem.period for name, rate in outcome.rates.items()})
        return price

    def rival_price(self, rival: Policy, name: str, own: Outcome) -> RivalPrice:
        theirs = self.roll_out(rival, name)
        extra, interval = mean_and_interval(theirs.total - own.total)
        return RivalPrice(**self.price(theirs), extra_cost=extra, extra_cost_interval=interval)
