"""The policies that a backtest sets against the run's own."""

import math

import torch

from impulse_rl.evaluation.textbook import textbook_policy
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.search import cheapest_state
from impulse_rl.solution.greedy import greedy_policy
from impulse_rl.solution.line_policy import NEVER, LinePolicy, band_policy
from impulse_rl.solution.policy import Policy, RulePolicy
from impulse_rl.solvers.baseline import solve_constant
from impulse_rl.task import Task

BASELINE_NODES = 4097
REACHES, STRAIGHT = (0, 0.01, 0.1, 1, 10), 1e-3  # f is linear if its slopes over these wanderings agree this well


def rival_policies(task: Task, own: str, own_band: LinePolicy | None) -> dict[str, Policy]:
    """For a task with data. `own` names the policy that the run has itself."""
    history = task.history
    assert history is not None
    rivals: dict[str, Policy] = {}
    if own != "baseline" and task.on_line:
        rivals["baseline"] = greedy_policy(solve_constant(*history.drift_and_sigma(), task, BASELINE_NODES), task)
    rivals |= {**tuned_rules(task), **_plain_rules(task)}
    return rivals if own_band is None else rivals | {"your_band": own_band}


def tuned_rules(task: Task) -> dict[str, RulePolicy]:
    if task.survey is None:
        return {}
    return {kind: RulePolicy(rule, task.survey.state_of) for kind, rule in task.survey.rules.items()}


def plain_rule(task: Task) -> dict[str, Policy]:
    """The one rival of a series in a fleet: the textbook's for a stock or an account, or else doing nothing."""
    rules = _plain_rules(task)
    name = "eoq" if "eoq" in rules else next(iter(rules))
    return {name: rules[name]}


def _plain_rules(task: Task) -> dict[str, LinePolicy]:
    assert task.history is not None
    if task.costs.dim > 1:
        return {}
    rules, (_, sigma) = {}, task.history.drift_and_sigma()
    if len(task.costs.sides) == 2 and (levels := miller_orr(task.stated, float(cheapest_state(task.stated)), sigma)):
        rules["miller_orr"] = band_policy(levels, task.costs)
    if textbook := textbook_policy(task):
        rules["eoq"] = textbook
    return rules | {"no_intervention": NEVER}


def miller_orr(costs: Costs, floor: float, sigma: float) -> list[float] | None:
    """Miller and Orr's levels above the cheapest balance, for transfers both ways, if holding costs are linear."""
    reach = sigma / math.sqrt(costs.fade) * torch.tensor(REACHES, dtype=torch.float64)
    slopes = costs.f(floor + reach[:, None]).diff() / reach.diff()
    if not (slopes[-1] > 0 and torch.allclose(slopes, slopes[-1], rtol=STRAIGHT, atol=0)):
        return None
    spread = math.cbrt(3 * costs.fixed_costs.mean() * sigma**2 / (4 * slopes[-1]))
    target = floor + spread
    return [floor, target, target, floor + 3 * spread] if target < costs.bounds.upper else None
