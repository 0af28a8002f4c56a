"""`data.groups=each`: a policy for every series in a file, on all cores, and the backtest of them all."""

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import joblib

from impulse_rl.config.schema import Settings
from impulse_rl.data.history import History
from impulse_rl.data.moves import history_of
from impulse_rl.data.params import GroupParams, read_group_params
from impulse_rl.data.report import fleet_report
from impulse_rl.data.series import Contents, read_file
from impulse_rl.errors import Diverged, InputError
from impulse_rl.evaluation.assumptions import data_doubts
from impulse_rl.evaluation.backtest import backtest
from impulse_rl.evaluation.doubts import backtest_doubts, fit_doubts, policy_doubts, problem_doubts
from impulse_rl.evaluation.rivals import plain_rule
from impulse_rl.experiment import chosen_settings, draw, solve_earlier
from impulse_rl.machine import CPU, choose_device, keep_freed_memory, threads
from impulse_rl.phases import phase
from impulse_rl.preparation import announce, prepare, sources_of
from impulse_rl.report import reading_lines
from impulse_rl.runs.directory import open_run
from impulse_rl.runs.fleet import Fleet, GroupFiles, Record, conclude_fleet
from impulse_rl.solvers.spaces import space_of
from impulse_rl.solvers.td import train_quietly
from impulse_rl.summary import DataReport
from impulse_rl.workers import Lost, in_workers

log = logging.getLogger("impulse_rl")

LEARNED_PER_WORKER, SOLVED_PER_WORKER = 2, 20  # series: starting a process takes about as long as this many do


def run_fleet(settings: Settings, directory: Path, data_digest: str | None, kept: bool) -> Fleet:
    """Solve into `directory`. The series that an earlier start has solved are not solved again."""
    started = time.perf_counter()
    with phase("Reading the data"):
        contents = read_file(settings.data, data_digest)
        params = read_group_params(settings.data, settings.model, contents.origin)
        series = _Series(settings, contents, params)
    summary = announce(settings, series.report, series.contents.digest)
    with open_run(directory, summary) as store:
        log.info("\n".join(reading_lines(series.report)))
        if store.finished and store.summary["versions"] != summary["versions"]:
            names = store.checkpoint["solution"]["groups"]
            if GroupFiles(directory, names).are_whole():
                log.info("This run is already finished.")
                return Fleet(directory, store.summary, names)
        files = GroupFiles(directory, series.names, summary["versions"])
        records = {name: record for name in series.names if (record := files.read_brief(name))}
        if store.finished and len(records) == len(series.names):
            log.info("This run is already finished.")
        else:
            if records:
                log.info("Resuming after %d of %d series.", len(records), len(series.names))
            with phase("Solving", lambda: len(records), len(series.names), "series"):
                for record in _solve_all(series, [name for name in series.names if name not in records]):
                    records[record.name] = files.write(record)
                summary = conclude_fleet(directory, [records[name] for name in series.names], summary)
            store.save(solution={"groups": series.names})
            store.finish(summary, time.perf_counter() - started)
        if kept:
            draw(directory)
        return Fleet(directory, store.summary, series.names, in_memory=not kept)


class _Series:
    """The file's groups. Each is checked only when its turn comes, so that a bad one spares the others."""

    def __init__(self, settings: Settings, contents: Contents, params: GroupParams | None) -> None:
        self.settings, self.contents, self._params, self.names = settings, contents, params, list(contents.groups)
        self.report = self._check_and_report()

    def history(self, name: str) -> History | InputError:
        try:
            reading, settings = self.contents.groups[name], self.settings
            history = history_of(name, reading, settings.data, self.contents, settings.fewest_moves)
            return self._params.applied(history) if self._params else history
        except InputError as error:
            return error

    def _check_and_report(self) -> DataReport:
        """A fault that every series has is one of the model or the file, and is refused at once."""
        first_fault = None
        for history in map(self.history, self.names):
            try:
                if isinstance(history, InputError):
                    raise history
                prepare(self.settings, sources_of(self.settings, history))
            except InputError as error:
                first_fault = first_fault or error
            else:
                report = fleet_report(self.contents, self.settings.data, history.report["period"])
                if self._params:
                    report["params_digest"] = self._params.digest
                    report["warnings"] += self._params.unmatched(self.names)
                return report
        raise InputError(f"No group can be solved. {first_fault or 'There is none.'}")


def _solve_all(series: _Series, names: list[str]) -> Iterator[Record]:
    """Only a learner has work for a GPU. It then stays in this process, as each other would open a context there."""
    settings, learns = series.settings, series.settings.solver.name == "td"
    worth = LEARNED_PER_WORKER if learns else SOLVED_PER_WORKER
    workers = max(1, min(joblib.cpu_count() // settings.threads, len(names) // worth))
    if learns and choose_device(settings.device) != CPU:
        workers = 1
    else:
        settings = settings.model_copy(update={"device": "cpu"})
    calls = (partial(_attempt, settings, name, series.history(name)) for name in names)
    for k, result in in_workers(calls, workers, keep_freed_memory):
        if isinstance(result, Lost):
            yield Record.without_policy(names[k], "failed", f"{result.reason} The same command tries it again.")
        else:
            yield result


def _attempt(settings: Settings, name: str, history: History | InputError) -> Record:
    if isinstance(history, InputError):
        return Record.without_policy(name, "skipped", str(history))
    try:
        with threads(settings.threads):
            return _solve(settings, name, history)
    except Exception as error:  # whatever it is, the other series go on
        status = {InputError: "skipped", Diverged: "diverged"}.get(type(error), "failed")
        return Record.without_policy(name, status, str(error) or repr(error))


def _solve(settings: Settings, name: str, history: History) -> Record:
    """The steps of a run alone, but for its yardsticks and its simulation: the backtest judges the policy here."""
    experiment = prepare(settings, sources_of(settings, history))
    task, solver, summary, space = experiment.task, experiment.solver, experiment.summary, space_of(experiment.task)
    if infinite := space.infinite_cost(task):
        return Record.without_policy(name, "infinite_cost", infinite.reason)
    task = space.sharpen(task, solver)
    fit = solver.solve(task, train_quietly)
    controller = space.controller(fit, task)
    summary["status"] = "converged" if fit.converged else "not_converged"
    summary["policy"], summary["diagnostics"] = controller.policy.describe(), fit.diagnostics
    summary["transitions"], summary["chosen"] = len(history.moves), chosen_settings(task, fit, solver)
    summary["warnings"] = [
        *problem_doubts(task, experiment.paper_model),
        *fit_doubts(fit, {}, solver.advice),
        *policy_doubts(task, summary["policy"]),
        *data_doubts(history, task.dynamics.profile, summary["policy"]),
    ]
    expected = task.from_starts(controller.value) if fit.average is None else fit.average
    earlier, own = solve_earlier(settings, history, train_quietly, summary), solver.policy_name
    if earlier:
        replays = backtest(earlier.task, history, own, earlier.policy, plain_rule(earlier.task))
    else:  # for the warnings alone
        replays = backtest(task, replace(history, split=0), own, controller.policy, plain_rule(task))
    summary["warnings"] += backtest_doubts(task, replays.replays[own], replays.report["policies"][own])
    if not earlier:
        return Record(name, summary, controller.state, expected)
    summary["backtest"] = replays.report
    return Record(name, summary, controller.state, expected, {key: run.costs for key, run in replays.replays.items()})
