"""One run from end to end: settings → task → fit → policy → price → run directory → picture."""

import logging
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch

from impulse_rl.config.combinations import check_combination
from impulse_rl.config.loader import PAPER_MODEL
from impulse_rl.config.schema import Settings
from impulse_rl.data.history import read_history
from impulse_rl.dynamics.base import Sources
from impulse_rl.evaluation.assumptions import data_doubts
from impulse_rl.evaluation.backtest import backtest
from impulse_rl.evaluation.doubts import cost_doubts, fit_doubts, free_doubts, policy_doubts, problem_doubts
from impulse_rl.evaluation.pricing import optimum_of, pricing_paths, score_policy
from impulse_rl.evaluation.rivals import rival_policies
from impulse_rl.fit import Fit, relative_errors
from impulse_rl.machine import choose_device
from impulse_rl.runs.directory import RunDirectory, open_run
from impulse_rl.runs.report import reading_words
from impulse_rl.runs.tables import write_backtest, write_details, write_values
from impulse_rl.runs.training import SavedTraining
from impulse_rl.solution.line import LineController
from impulse_rl.solution.line_policy import LinePolicy, band_policy
from impulse_rl.solution.solution import Solution, restore
from impulse_rl.solvers import SOLVERS, Solver
from impulse_rl.solvers.spaces import space_of
from impulse_rl.summary import FORMAT_VERSION, NO_LEVELS, PolicyReport, Summary
from impulse_rl.task import Task, prepare_task

log = logging.getLogger("impulse_rl")


@dataclass(frozen=True)
class Experiment:
    """All that a run is asked to do, checked before anything is written."""

    task: Task
    solver: Solver
    pricing_paths: int
    band: LinePolicy | None  # the user's own
    paper_model: bool
    summary: Summary  # as it stands before there is an answer


def gather_sources(
    settings: Settings,
    simulator: Callable[..., Any] | None = None,
    noise_dim: int | None = None,
    data_digest: str | None = None,
) -> Sources:
    """Read the data file, if there is one. It must have `data_digest`, if that is given."""
    check_combination(settings, black_box=simulator is not None)
    history = None if settings.data.path is None else read_history(settings.data, data_digest)
    return Sources(settings.model, history, simulator, noise_dim)


def prepare(settings: Settings, sources: Sources) -> Experiment:
    task = prepare_task(sources, choose_device(settings.device), settings.seed, settings.evaluation.start)
    paths, band = settings.evaluation.paths, settings.evaluation.band
    return Experiment(
        task,
        SOLVERS[settings.solver.name](settings, task),
        pricing_paths(None if paths == "auto" else paths, task),
        None if band is None else band_policy(band, task.costs),
        settings.model.name == PAPER_MODEL and settings.model_file is None,
        _announce(settings, sources),
    )


def run(settings: Settings, sources: Sources, directory: Path, progress: bool = False, draw: bool = True) -> Solution:
    """Solve into `directory`, resuming the run that is there or returning it if it is finished."""
    started = time.perf_counter()
    with _threads(settings.threads):
        experiment = prepare(settings, sources)
        with open_run(directory, experiment.summary) as store:
            if sources.history is not None:
                log.info(reading_words(sources.history.report))
            if store.finished:
                log.info("This run is already finished.")
            else:
                summary = _answer(experiment, store, progress)
                summary["seconds"] = time.perf_counter() - started
                store.record(summary)
                (directory / "overview.png").unlink(missing_ok=True)
            if draw and not (directory / "overview.png").exists():
                _draw(directory)
            return restore(store.checkpoint["solution"], store.summary, experiment.task.costs.l)


def _answer(experiment: Experiment, store: RunDirectory, progress: bool) -> Summary:
    """The steps of a run. They write every file but the summary, which they return."""
    task, solver, summary = experiment.task, experiment.solver, experiment.summary.copy()
    space = space_of(task)
    if task.history is not None:
        store.save_history(task.history)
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
    training = SavedTraining(store, {name: fit.value(x) for name, fit in others.items()}, progress)
    fit = solver.solve(task, training)
    controller = space.controller(fit, task)
    rivals = rival_policies(task, solver.policy_name, experiment.band)

    # Judge.
    classical = exact.get("classical")
    optimum = None if classical is None else optimum_of(task, space.exact_value(classical, task), classical.average)
    score = score_policy(task, controller, fit, optimum, experiment.pricing_paths, experiment.band)
    summary["status"] = "converged" if fit.converged else "not_converged"
    summary["errors"] = relative_errors(controller.value(x), references)
    summary["policy"] = controller.policy.describe()
    summary["transitions"] = solver.transitions if task.history is None else task.history.split
    summary["evaluation"], summary["diagnostics"] = score.evaluation, fit.diagnostics
    summary["chosen"] = _chosen(task, fit) | solver.chosen()
    summary["warnings"] = [
        *problem_doubts(experiment.task, experiment.paper_model),
        *fit_doubts(fit, summary["errors"], solver.advice),
        *free_doubts(task, score),
        *cost_doubts(task, fit, score),
        *policy_doubts(task, summary["policy"]),
    ]
    if optimal := summary["policy"] if fit is classical else classical and space.optimal_policy(classical, task):
        summary["optimal_policy"] = optimal
    if task.history is not None:
        summary["warnings"] += data_doubts(task.history, task.dynamics.profile, summary["policy"])
    if rivals:
        replays = backtest(task, solver.policy_name, controller.policy, rivals)
        summary["backtest"] = replays.report
        write_backtest(store.path, replays)

    # Keep.
    fit = replace(fit, history=training.scored(fit.history))
    write_values(store.path, task, controller, references)
    write_details(store.path, task, fit, controller, score.outcome.trace, experiment.paper_model and not task.history)
    store.save(solution=controller.state)
    return summary


def _draw(directory: Path) -> None:
    try:
        from impulse_rl.figures.overview import draw_overview

        draw_overview(directory)
    except Exception as error:  # the policy is worth more than its picture
        log.warning("The results are saved, but could not be drawn: %s", str(error).partition("\n")[0] or repr(error))


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _announce(settings: Settings, sources: Sources) -> Summary:
    model, history = settings.model, sources.history
    return Summary(
        format_version=FORMAT_VERSION,
        status="running",
        message=None,
        errors={},
        policy=PolicyReport(**NO_LEVELS),
        seconds=None,
        transitions=0,
        warnings=[],
        settings=settings.plain(),
        python_functions=any(map(callable, (sources.simulator, model.drift, model.sigma, model.f, model.l))),
        data_digest=None if history is None else history.digest,
        data=None if history is None else history.report,
        versions=_versions(),
    )


def _chosen(task: Task, fit: Fit) -> dict[str, Any]:
    chosen: dict[str, Any] = {"x_range": task.scales.range.ends.T.squeeze(0).tolist(), "device": str(task.device)}
    if task.costs.allowed.unit:
        chosen["unit"] = task.costs.allowed.unit
    if law := fit.law:
        chosen |= {"lambda1": law.lambda1, "lambda2": law.lambda2, "rate": law.rate}
        chosen |= {
            "landing_mean": law.landing_mean.squeeze().tolist(),
            "landing_std": law.landing_std.squeeze().tolist(),
        }
    return chosen


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "torch": str(torch.__version__)}
    for package in ("impulse-rl", "numpy", "scipy", "hydra-core"):
        try:
            versions[package] = version(package)
        except PackageNotFoundError:  # run from a checkout that was not installed
            versions[package] = "unknown"
    return versions
