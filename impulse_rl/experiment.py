"""One run from end to end: settings → task → fit → policy → price → run directory → picture."""

import logging
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from impulse_rl.config.schema import Settings
from impulse_rl.data.history import History
from impulse_rl.dynamics.base import Sources
from impulse_rl.errors import Diverged, InputError
from impulse_rl.evaluation.assumptions import data_doubts
from impulse_rl.evaluation.backtest import backtest
from impulse_rl.evaluation.doubts import (
    cost_doubts,
    fit_doubts,
    free_doubts,
    policy_doubts,
    problem_doubts,
    rule_doubts,
)
from impulse_rl.evaluation.pricing import optimum_of, score_policy
from impulse_rl.evaluation.rivals import rival_policies
from impulse_rl.fit import Fit, relative_errors
from impulse_rl.machine import threads
from impulse_rl.phases import phase
from impulse_rl.preparation import Experiment, prepare, sources_of
from impulse_rl.report import reading_lines
from impulse_rl.runs.directory import RunDirectory, open_run
from impulse_rl.runs.tables import write_backtest, write_details, write_series, write_values
from impulse_rl.runs.training import SavedTraining
from impulse_rl.solution.line import LineController
from impulse_rl.solution.policy import Policy
from impulse_rl.solution.solution import Solution, restore
from impulse_rl.solvers import Solver
from impulse_rl.solvers.base import Trainer
from impulse_rl.solvers.spaces import space_of
from impulse_rl.summary import Summary
from impulse_rl.task import Task

log = logging.getLogger("impulse_rl")


def run(settings: Settings, sources: Sources, directory: Path, drawn: bool = True) -> Solution:
    """Solve into `directory`, resuming the run that is there or returning it if it is finished."""
    started = time.perf_counter()
    with threads(settings.threads):
        with phase("Checking the problem"):
            experiment = prepare(settings, sources)
        with open_run(directory, experiment.summary) as store:
            if sources.history is not None:
                log.info("\n".join(reading_lines(sources.history.report)))
            if store.finished:
                log.info("This run is already finished.")
            else:
                if saved := store.checkpoint.get("training"):
                    log.info("Resuming after outer iteration %d.", len(saved["scores"]) - 1)
                with phase("Solving"):
                    summary = _answer(experiment, store)
                store.finish(summary, time.perf_counter() - started)
            if drawn:
                draw(directory)
            python_l = settings.model.l if callable(settings.model.l) else None
            return restore(store.checkpoint["solution"], store.summary, python_l)


def _answer(experiment: Experiment, store: RunDirectory) -> Summary:
    """The steps of a run. They write every file but the summary, which they return."""
    task, solver, summary = experiment.task, experiment.solver, experiment.summary.copy()
    space = space_of(task)
    if task.history is not None:
        store.save_history(task.history)
        write_series(store.path, task.history)
    if infinite := space.infinite_cost(task):
        nothing = LineController.infinite(infinite.value)
        write_values(store.path, task, nothing, {})
        store.save(solution=nothing.state)
        summary["status"], summary["message"] = "infinite_cost", infinite.reason
        return summary

    # Solve: the yardsticks first, so that each iterate of a learner can be scored.
    task = space.sharpen(task, solver)
    exact = space.exact_fits(task, solver)
    others, x = {name: fit for name, fit in exact.items() if name != solver.reference}, task.scales.range.states
    references = {name: space.exact_value(fit, task)(x) for name, fit in others.items()}
    training = SavedTraining(store, {name: fit.value(x) for name, fit in others.items()})
    fit = solver.solve(task, training)
    controller = space.controller(fit, task)

    # Judge.
    classical = exact.get("classical")
    optimum = None if classical is None else optimum_of(task, space.exact_value(classical, task), classical.average)
    score = score_policy(task, controller, fit, optimum, experiment.pricing_paths, experiment.band)
    summary["status"] = "converged" if fit.converged else "not_converged"
    summary["errors"] = relative_errors(controller.value(x), references)
    summary["policy"] = controller.policy.describe()
    summary["transitions"] = solver.transitions if task.history is None else len(task.history.moves)
    summary["evaluation"], summary["diagnostics"] = score.evaluation, fit.diagnostics
    summary["chosen"] = chosen_settings(task, fit, solver)
    summary["warnings"] = [
        *problem_doubts(experiment.task, experiment.paper_model),
        *fit_doubts(fit, summary["errors"], solver.advice),
        *free_doubts(task, score),
        *cost_doubts(task, fit, score),
        *rule_doubts(score.evaluation, solver.advice),
        *policy_doubts(task, summary["policy"]),
    ]
    if classical and (optimal := summary["policy"] if fit is classical else space.optimal_policy(classical, task)):
        summary["optimal_policy"] = optimal
    if task.history is not None:
        summary["warnings"] += data_doubts(task.history, task.dynamics.profile, summary["policy"])
    if task.history is not None:
        earlier = solve_earlier(solver.settings, task.history, SavedTraining(store, {}, "backtest"), summary)
        if earlier:
            rivals = rival_policies(earlier.task, solver.policy_name, experiment.band)
            replays = backtest(earlier.task, task.history, solver.policy_name, earlier.policy, rivals)
            summary["backtest"] = replays.report
            write_backtest(store.path, replays)

    # Keep.
    fit = replace(fit, history=training.scored(fit.history))
    write_values(store.path, task, controller, references)
    write_details(store.path, task, fit, controller, score.outcome.trace, experiment.paper_model and not task.history)
    store.save(solution=controller.state)
    return summary


class Earlier(NamedTuple):
    task: Task
    policy: Policy


def solve_earlier(settings: Settings, history: History, train: Trainer, summary: Summary) -> Earlier | None:
    """The backtest's policy, which knows only the earlier rows. Whatever is amiss with it joins the warnings."""
    if (earlier := history.earlier()) is None:
        return None
    try:
        experiment = prepare(settings, sources_of(settings, earlier))
        task, solver, space = experiment.task, experiment.solver, space_of(experiment.task)
        if infinite := space.infinite_cost(task):
            raise InputError(infinite.reason)
        task = space.sharpen(task, solver)
        fit = solver.solve(task, train)
    except (InputError, Diverged) as error:
        summary["warnings"].append(f"There is no backtest, as the earlier rows alone give no policy. {error}")
        return None
    if not fit.converged:
        summary["warnings"].append(f"The backtest's policy did not converge. {solver.advice}.")
    return Earlier(task, space.controller(fit, task).policy)


def draw(directory: Path) -> None:
    if (directory / "overview.png").exists():
        return
    try:
        with phase("Drawing"):
            from impulse_rl.figures.overview import draw_overview

            draw_overview(directory)
    except Exception as error:  # the policy is worth more than its picture
        log.warning("The results are saved, but could not be drawn: %s", str(error).partition("\n")[0] or repr(error))


def chosen_settings(task: Task, fit: Fit, solver: Solver) -> dict[str, Any]:
    chosen: dict[str, Any] = {"x_range": task.scales.range.ends.T.squeeze(0).tolist(), "device": str(task.device)}
    if task.costs.allowed.unit:
        chosen["unit"] = task.costs.allowed.unit
    elif task.costs.limits.unit.any():
        chosen["unit"] = task.costs.limits.unit.tolist()
    if law := fit.law:
        chosen |= {"lambda1": law.lambda1, "lambda2": law.lambda2, "rate": law.rate}
        chosen |= {
            "landing_mean": law.landing_mean.squeeze().tolist(),
            "landing_std": law.landing_std.squeeze().tolist(),
        }
    return chosen | solver.chosen()
