"""Decide the learner's `auto` settings."""

from collections.abc import Collection
from typing import Any, Literal, TypeVar

from impulse_rl.config.combinations import network_name
from impulse_rl.config.schema import Settings
from impulse_rl.dynamics.base import Forks
from impulse_rl.errors import InputError
from impulse_rl.learner.landing import LANDING_RULES
from impulse_rl.learner.landing.quadrature import CELLS
from impulse_rl.learner.networks import NETWORKS
from impulse_rl.learner.networks.base import GRADIENT_STEPS, Needs
from impulse_rl.learner.plan import PathPlan, Plan, TdPlan
from impulse_rl.task import Task

T = TypeVar("T")

SOLVE_ITERATIONS = 80  # a limit that is seldom met, as solves stop when they converge
GRADIENT_ITERATIONS = 36  # these all run, and set the length of the learning-rate schedule
SAMPLED_POINTS = 256  # landing points in several dimensions
FEWER_POINTS, FEWER_ABOVE = 160, 5  # and above five, where each costs more

ROUGH_FORKS = Forks(states=1024, branches=1000)
ROUGH: dict[str, dict[str, Any]] = {
    "network": {"name": "spline", "knots": 128},
    "paths": {"steps": 1, "dt": "auto", "starts": "scaled", "count": ROUGH_FORKS.states},
    "td": {
        "iterations": 45,
        "steps": 0,
        "least_squares": True,
        "tolerance": 1e-4,
        "error": "logistic",
        "landing_rule": "quadrature",
        "landing_points": CELLS // 2 + 1,
    },
}


def plan_learning(settings: Settings, task: Task) -> Plan:
    paths, td, needs = settings.paths, settings.td, network_needs(settings)
    forks = task.dynamics.forks_needed(needs.forks)
    path_plan = PathPlan(
        count=_given_or(paths.count, forks.states),
        steps=paths.steps,
        dt=None if paths.dt == "auto" else paths.dt,
        branches=_given_or(paths.branches, forks.branches),
        starts=paths.starts,
        step_share=task.dynamics.step_share(needs.step_share),
    )
    if task.on_line:
        rule, points = "quadrature", 1 + round(CELLS * needs.fineness)
    else:
        rule, points = "importance", FEWER_POINTS if task.costs.dim > FEWER_ABOVE else SAMPLED_POINTS
    steps = _given_or(td.steps, needs.gradient_steps if td.least_squares else GRADIENT_STEPS)
    td_plan = TdPlan(
        iterations=_given_or(td.iterations, GRADIENT_ITERATIONS if steps else SOLVE_ITERATIONS),
        steps=steps,
        batch=td.batch,
        least_squares=td.least_squares,
        tolerance=td.tolerance,
        error=td.error,
        landing_rule=_registered("td.landing_rule", _given_or(td.landing_rule, rule), LANDING_RULES),
        landing_points=_given_or(td.landing_points, points),
    )
    network = settings.network.model_copy(update={"name": network_name(settings)})
    return Plan(network, settings.optimizer, path_plan, td_plan, settings.seed)


def network_needs(settings: Settings) -> Needs:
    network = NETWORKS[_registered("network.name", network_name(settings), NETWORKS)]
    return network.needs(settings.model.dim, None if settings.paths.count == "auto" else settings.paths.count)


def rough_settings(settings: Settings, task: Task) -> Settings:
    """For a quick first look at where the classical policy acts, whatever the run itself is set to do."""
    branches = min(task.dynamics.forks_needed(ROUGH_FORKS).branches, ROUGH_FORKS.branches)
    sections = {name: getattr(settings, name).model_copy(update=values) for name, values in ROUGH.items()}
    sections["paths"] = sections["paths"].model_copy(update={"branches": branches})
    law = dict.fromkeys(("lambda1", "lambda2", "landing_mean", "landing_std"), "auto")
    return settings.model_copy(update=sections | law)


def _given_or(given: T | Literal["auto"], chosen: T) -> T:
    return chosen if given == "auto" else given


def _registered(key: str, name: str, names: Collection[str]) -> str:
    if name not in names:
        raise InputError(f"{key}={name}: expected one of auto, {', '.join(names)}.")
    return name
