"""Price a policy, and the user's own band if there is one, from `evaluation.start` or from all over the range."""

from dataclasses import dataclass

from impulse_rl.evaluation.rivals import tuned_rules
from impulse_rl.evaluation.rollout import Outcome, mean_and_interval, roll_out, start_states
from impulse_rl.evaluation.service import service
from impulse_rl.exact.references import yardstick
from impulse_rl.fit import Fit
from impulse_rl.machine import require_room
from impulse_rl.numerics import Function
from impulse_rl.scaling.rules import RULE_NAMES
from impulse_rl.solution.controller import Controller
from impulse_rl.solution.line_policy import LinePolicy
from impulse_rl.solution.policy import Policy
from impulse_rl.summary import Evaluation, Price, RivalPrice, RulePrice
from impulse_rl.task import Task

PATHS = {1: 2048, 10: 512, 200: 256}  # up to each dimension: a path costs more there, and varies less
PERIOD_FACTOR = 2  # in several dimensions, a path of periods is short, and there is no exact cost beside it
NUMBERS_PER_PATH, NUMBERS_PER_COORDINATE = 64, 16
STEP_ERROR = 3e-4  # what is left of the time-step bias; it shows only when the process is nearly deterministic
NO_COST = 1e-9  # of the fixed cost: an optimum below this is no base for a percentage


@dataclass(frozen=True)
class Optimum:
    cost: float
    size: float  # the base of a percentage: costs and rewards do not cancel in it


@dataclass(frozen=True)
class Score:
    evaluation: Evaluation
    outcome: Outcome


def pricing_paths(given: int | None, task: Task) -> int:
    dim = task.costs.dim
    usual = next(paths for most, paths in PATHS.items() if dim <= most)
    paths = given or (usual * PERIOD_FACTOR if task.dynamics.period and dim > 1 else usual)
    require_room({f"evaluation.paths={paths}": paths * (NUMBERS_PER_PATH + NUMBERS_PER_COORDINATE * dim)}, task.device)
    return paths


def score_policy(
    task: Task, controller: Controller, fit: Fit, optimum: Optimum | None, paths: int, band: Policy | None
) -> Score:
    starts = start_states(task, paths)
    outcome = roll_out(task, controller.policy, starts, task.seed)
    expected = task.from_starts(controller.value) if fit.average is None else fit.average
    evaluation = Evaluation(**_price(task, controller.policy, outcome, optimum), paths=len(starts), mean_value=expected)
    if optimum is not None:
        evaluation["optimal_cost"] = optimum.cost

    def against_own(rival: Policy, name: str) -> RivalPrice:
        theirs = roll_out(task, rival, starts, task.seed, name)
        extra, interval = mean_and_interval(theirs.total - outcome.total)
        return RivalPrice(**_price(task, rival, theirs, optimum), extra_cost=extra, extra_cost_interval=interval)

    if band is not None:
        evaluation["own_band"] = against_own(band, "your band")
    for kind, policy in tuned_rules(task).items():
        name, levels = RULE_NAMES[kind], policy.rule.levels(task.costs.dim)
        evaluation.setdefault("rules", {})[kind] = RulePrice(**against_own(policy, name), name=name, levels=levels)
    return Score(evaluation, outcome)


def optimum_of(task: Task, value: Function, average: float | None) -> Optimum:
    """From the classical value, and the long-run average cost if that is asked for."""
    if average is not None:
        return Optimum(average, abs(average))
    return Optimum(task.from_starts(value), task.from_starts(lambda x: value(x).abs()))


def _price(task: Task, policy: Policy, outcome: Outcome, optimum: Optimum | None) -> Price:
    cost, interval = mean_and_interval(outcome.total, STEP_ERROR)
    price = Price(
        cost=cost,
        interval=interval,
        running_cost=float(outcome.running.mean()),
        intervention_cost=float(outcome.intervention.mean()),
        interventions_per_time=outcome.rates["jumps"],
    )
    if "demand" in outcome.rates:
        price["service"] = service({name: rate * task.dynamics.period for name, rate in outcome.rates.items()})
    if (exact := yardstick(task)) is not None:
        assert isinstance(policy, LinePolicy)
        price["exact_cost"] = exact.policy_cost(policy.jump, policy.triggers)
        if optimum is not None:
            size = max(optimum.size, NO_COST * task.costs.fixed_cost)
            price["percent_above_optimum"] = 100 * (price["exact_cost"] - optimum.cost) / size
    return price
