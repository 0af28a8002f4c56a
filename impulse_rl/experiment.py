"""One run from end to end: settings → task → fit → solution → evaluation → run directory → figures."""

import logging
import math
import platform
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from impulse_rl.config.schema import LEVELS, Settings
from impulse_rl.data.history import History
from impulse_rl.evaluation.references import exact_fits
from impulse_rl.evaluation.report import doubts, score_policy
from impulse_rl.runs.directory import RunDirectory, open_run
from impulse_rl.runs.files import strict
from impulse_rl.runs.summary import FORMAT_VERSION, Summary
from impulse_rl.runs.tables import write_details, write_values
from impulse_rl.runs.words import reading_words
from impulse_rl.simulation.growth import infinite_cost
from impulse_rl.solution.line_policy import LinePolicy, band_policy
from impulse_rl.solution.solution import Solution, capture, capture_infinite, restore
from impulse_rl.solution.zoom import zoom
from impulse_rl.solvers.dispatch import solve_task
from impulse_rl.solvers.fit import Fit, relative_error
from impulse_rl.solvers.learning import choose_randomization
from impulse_rl.solvers.task import Task, prepare_task
from impulse_rl.solvers.td import Learner

log = logging.getLogger("impulse_rl")


def run(
    settings: Settings,
    directory: Path,
    step: Callable[..., Any] | None = None,
    noise_dim: int | None = None,
    history: History | None = None,
    data_digest: str | None = None,
    progress: bool = False,
    draw: bool = True,
) -> Solution:
    """Solve into `directory`, resuming the run that is there or returning it if it is finished."""
    started = time.perf_counter()
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.threads)
        task = prepare_task(settings, step, noise_dim, history, data_digest)
        if settings.evaluation.band is not None:
            band_policy(settings.evaluation.band, task.costs)  # to refuse a bad one now
        store = stack.enter_context(open_run(directory, _announce(settings, task, step is not None)))
        if task.history is not None:
            log.info(reading_words(task.history.report))
        if store.finished:
            log.info("This run is already finished.")
        else:
            if task.history is not None:
                store.save_history(task.history)
            results = _solve(task, store, progress)
            store.record(**strict(results), seconds=time.perf_counter() - started)
            (directory / "overview.png").unlink(missing_ok=True)
        if draw and not (directory / "overview.png").exists():
            _draw(directory)
        return Solution(restore(store.checkpoint["solution"], task.costs.l), store.summary)


def _draw(directory: Path) -> None:
    try:
        from impulse_rl.figures.overview import draw_overview

        draw_overview(directory)
    except Exception as error:  # the policy is worth more than its picture
        log.warning("The results are saved, but could not be drawn: %s", str(error).partition("\n")[0] or repr(error))


def _solve(task: Task, store: RunDirectory, progress: bool) -> Summary:
    """Write every file but the summary, and return what goes into that."""
    if task.costs.dim == 1 and (infinite := infinite_cost(task.simulator, task.costs, task.scales)):
        state = capture_infinite(infinite[0], task.costs)
        write_values(store.path, task, restore(state, task.costs.l), {})
        store.save(solution=state)
        return {"status": "infinite_cost", "message": infinite[1]}

    task = zoom(task)
    exact = _exact_fits(task)
    references = {name: exact[name].value(task.report_states) for name in sorted(exact, reverse=True)}
    scores: list[dict[str, float]] = store.checkpoint.get("scores", [])
    fit = solve_task(task, lambda learner: _train(learner, store, references, scores, progress))
    if scores:
        fit = replace(fit, history=[row | score for row, score in zip(fit.history, scores, strict=True)])
    state = capture(fit, task.costs)
    parts = restore(state, task.costs.l)
    policy, score = parts.policy.describe(), score_policy(task, parts, references)
    references.pop({"qvi": "classical", "hjb": "randomized"}.get(task.settings.solver.name, ""), None)
    errors = _errors(parts.value(task.report_states), references)
    results: Summary = {
        "status": "converged" if fit.converged else "not_converged",
        "errors": errors,
        "policy": policy,
        "evaluation": score.evaluation,
        "diagnostics": fit.facts,
        "warnings": task.warnings + doubts(task, fit, errors, policy, score),
        "transitions": _transitions(task),
        "chosen": _chosen(task, fit),
    }
    if task.costs.dim == 1 and "classical" in exact:
        results["optimal_policy"] = LinePolicy(**capture(exact["classical"], task.costs)["policy"]).describe()
    if task.history is not None:
        from impulse_rl.runs.data_report import report_on_data

        results = report_on_data(store.path, task, parts, results)
    write_values(store.path, task, parts, references)
    write_details(store.path, task, fit, parts, score.outcome.trace)
    store.save(solution=state)
    return results


def _train(
    learner: Learner, store: RunDirectory, references: dict[str, Tensor], scores: list[dict[str, float]], progress: bool
) -> None:
    """Step the learner, and add each iterate's errors to `scores`, out of its sight."""
    if "learner" in store.checkpoint:
        learner.load_state_dict(store.checkpoint["learner"])
        log.info("Resuming after outer iteration %d.", len(learner.history) - 1)
    total, done = learner.iterations + 1, len(learner.history)
    with tqdm(total=total, initial=done, desc="Learning", leave=False, disable=None if progress else True) as bar:
        while not learner.finished:
            row = learner.advance()
            value = learner.network(learner.units.watched).detach().cpu()
            scores.append({f"error_{name}": error for name, error in _errors(value, references).items()})
            store.save(learner=learner.state_dict(), scores=scores)
            bar.set_postfix_str(f"change {row['change']:.1e}", refresh=False)
            bar.update()


def _exact_fits(task: Task) -> dict[str, Fit]:
    if task.coefficients is None:
        return {}
    settings = task.settings
    randomized = settings.solver.name == "td" and settings.lambda1 != "auto"
    law = choose_randomization(settings, task.scales) if randomized else None
    return exact_fits(task.coefficients, task.costs, task.scales, task.mesh if task.costs.dim == 1 else None, law)


def _errors(value: Tensor, references: dict[str, Tensor]) -> dict[str, float]:
    return {name: relative_error(value, reference) for name, reference in references.items()}


def _transitions(task: Task) -> int:
    paths = task.settings.paths
    if task.history is not None:
        return len(task.history.training_moves)
    simulates = task.settings.solver.name in ("td", "baseline")
    return simulates * math.prod(map(int, (paths.count, paths.steps, paths.branches)))


def _chosen(task: Task, fit: Fit) -> Summary:
    """What each `auto` became."""
    chosen: Summary = {"x_range": task.scales.x_range.T.squeeze(0).tolist(), "device": str(task.device)}
    if law := fit.randomization:
        chosen |= {"lambda1": law.lambda1, "lambda2": law.lambda2, "rate": law.rate}
        chosen |= {
            "landing_mean": law.landing_mean.squeeze().tolist(),
            "landing_std": law.landing_std.squeeze().tolist(),
        }
    if task.settings.solver.name == "td":
        chosen |= task.settings.model_dump(include={"network", "paths", "td"})
    return chosen


def _announce(settings: Settings, task: Task, black_box: bool) -> Summary:
    model = settings.model
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "message": None,
        "errors": {},
        "policy": dict.fromkeys(LEVELS),
        "seconds": None,
        "transitions": 0,
        "warnings": [],
        "settings": settings.plain(),
        "python_functions": black_box or any(map(callable, (model.drift, model.sigma, model.f, model.l))),
        "data_digest": task.history and task.history.digest,
        "data": task.history and task.history.report,
        "versions": _versions(),
    }


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "torch": str(torch.__version__)}
    for package in ("impulse-rl", "numpy", "scipy", "hydra-core"):
        try:
            versions[package] = version(package)
        except PackageNotFoundError:  # run from a checkout that was not installed
            versions[package] = "unknown"
    return versions
