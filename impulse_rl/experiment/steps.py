"""One run from end to end: settings → problem → policy → price → backtest → run directory → picture."""

import logging
from collections.abc import Callable
from typing import Any

from impulse_rl.config.schema import Settings
from impulse_rl.errors import Diverged, InputError
from impulse_rl.experiment.data_warnings import data_warnings
from impulse_rl.experiment.evaluation import References, evaluate
from impulse_rl.experiment.preparation import Experiment, prepare, sources_of
from impulse_rl.experiment.warnings import (
    cost_warnings,
    free_warnings,
    input_warnings,
    policy_warnings,
    rule_warnings,
    solver_warnings,
)
from impulse_rl.experiment.work import Work
from impulse_rl.policies.base import Policy
from impulse_rl.policies.kinds import save_policy
from impulse_rl.policies.table import TablePolicy
from impulse_rl.problem.dynamics.base import Sources
from impulse_rl.reports.summary import Summary
from impulse_rl.runs.directory import RunDirectory
from impulse_rl.runs.tables import (
    shown_states,
    write_backtest,
    write_levels,
    write_policy,
    write_progress,
    write_series,
    write_values,
)
from impulse_rl.runs.training import SavedTraining, Tracker
from impulse_rl.scales.growth import infinite_cost
from impulse_rl.simulation.backtest import Backtest, backtest
from impulse_rl.simulation.levels import levels_over_time
from impulse_rl.solvers.base import Solver, Trainer
from impulse_rl.solvers.fit import relative_errors
from impulse_rl.solvers.result import Result
from impulse_rl.solvers.rivals import gaussian_baseline, textbook_rules, tuned_rules
from impulse_rl.system.phases import phase

log = logging.getLogger("impulse_rl")


def single_run(settings: Settings, sources: Sources, on_iteration: Tracker | None = None) -> Work:
    with phase("Checking the problem"):
        experiment = prepare(settings, sources)

    def answer(store: RunDirectory) -> Summary:
        if saved := store.checkpoint.get("training"):
            log.info("Resuming after outer iteration %d.", len(saved["scores"]) - 1)
        with phase("Solving"):
            return _steps(experiment, store, on_iteration)

    return Work(experiment.summary, answer)


def _steps(experiment: Experiment, store: RunDirectory, on_iteration: Tracker | None) -> Summary:
    solver, problem, history = experiment.solver, experiment.solver.problem, experiment.history
    if history is not None:
        store.save_history(history)
        write_series(store.path, history)
    if infinite := infinite_cost(problem, solver.first_scales):
        states = problem.coordinates.state(solver.first_scales.range.states)
        nothing = TablePolicy.infinite(infinite.value)
        write_values(store.path, states, problem.coordinates, {"value": nothing.value(states)})
        store.save(solution=save_policy(nothing))
        return {**experiment.summary, "status": "infinite_cost", "message": infinite.reason}

    # Solve: the exact solutions first, so that each iterate of a learner can be scored.
    references = References(solver)
    training = SavedTraining(store, references.as_learned(), on_iteration=on_iteration)
    result = solver.solve(training)
    iterations = training.concluded(result.ending.history)

    # Judge.
    states = shown_states(solver.scales.range.states, problem.coordinates)
    value, exact = result.policy.value(states), references.values(states)
    evaluation, outcome = evaluate(experiment, result, references)
    priced = [
        *free_warnings(problem, solver.scales, outcome.rates, evaluation.get("service"), evaluation["cost"]),
        *cost_warnings(problem, solver.law, evaluation, outcome.settled),
        *(() if solver.solves_exactly else rule_warnings(evaluation, solver.advice)),
    ]
    summary = summarize(experiment, result, relative_errors(value, exact), priced)
    summary["evaluation"] = evaluation
    if problem.clock:
        levels = levels_over_time(problem, solver.scales, result.policy)
        summary["policy"]["by_time"] = write_levels(store.path, levels)
    if optimal := references.optimal_policy(summary["policy"]):
        summary["optimal_policy"] = optimal
    if tested := add_backtest(experiment, summary, SavedTraining(store, {}, "backtest"), _all_rivals):
        write_backtest(store.path, tested)

    # Keep.
    write_values(store.path, states, problem.coordinates, {"value": value, **exact})
    write_policy(store.path, result, problem.coordinates, solver.scales.range, experiment.paper_model and not history)
    write_progress(store.path, iterations, outcome.trace)
    store.save(solution=save_policy(result.policy))
    return summary


def summarize(experiment: Experiment, result: Result, errors: dict[str, float], priced: list[str]) -> Summary:
    """`priced` are the warnings that came of pricing the policy."""
    solver, history, summary = experiment.solver, experiment.history, experiment.summary.copy()
    summary["status"] = "converged" if result.ending.converged else "not_converged"
    summary["errors"], summary["policy"] = errors, result.policy.describe()
    summary["transitions"] = solver.transitions if history is None else len(history.moves)
    summary["diagnostics"], summary["chosen"] = result.ending.diagnostics, _chosen(solver, result)
    summary["warnings"] = [
        *input_warnings(history, experiment.paper_model),
        *solver_warnings(result.ending, errors, solver.advice),
        *priced,
        *policy_warnings(solver.problem, solver.scales, summary["policy"]),
        *(data_warnings(history, solver.problem.dynamics.profile, summary["policy"]) if history else ()),
    ]
    return summary


def add_backtest(
    experiment: Experiment, summary: Summary, train: Trainer, rivals: Callable[[Experiment], dict[str, Policy]]
) -> Backtest | None:
    """Its policies know only the earlier rows. There is none with a clock, as the rows do not say their time."""
    history, settings = experiment.history, experiment.solver.settings
    if history is None or settings.model.clock or (rows := history.earlier()) is None:
        return None
    try:
        earlier = prepare(settings, sources_of(settings, rows))
        solver = earlier.solver
        if infinite := infinite_cost(solver.problem, solver.first_scales):
            raise InputError(infinite.reason)
        result = solver.solve(train)
    except (InputError, Diverged) as error:
        summary["warnings"].append(f"There is no backtest, as the earlier rows alone give no policy. {error}")
        return None
    if not result.ending.converged:
        summary["warnings"].append(f"The backtest's policy did not converge. {solver.advice}.")
    policies = {solver.policy_name: result.policy, **rivals(earlier)}
    tested = backtest(solver.problem, solver.scales, policies, history, settings.seed)
    summary["backtest"] = tested.report
    return tested


def _all_rivals(experiment: Experiment) -> dict[str, Policy]:
    solver, band = experiment.solver, experiment.band
    return {
        **gaussian_baseline(solver),
        **tuned_rules(solver),
        **textbook_rules(solver),
        **({"your_band": band} if band else {}),
    }


def _chosen(solver: Solver, result: Result) -> dict[str, Any]:
    chosen: dict[str, Any] = {"x_range": solver.scales.range.ends.T.squeeze(0).tolist(), "device": str(solver.device)}
    if solver.problem.feasible.unit:
        chosen["unit"] = solver.problem.feasible.units.squeeze().tolist()
    if solver.problem.lead_time:
        chosen["pipeline"] = solver.problem.reduced is None
    if result.randomized:
        law = result.randomized.law
        chosen |= {name: getattr(law, name) for name in ("lambda1", "lambda2", "rate")}
        chosen |= {name: getattr(law, name).squeeze().tolist() for name in ("landing_mean", "landing_std")}
    return chosen | solver.chosen()
