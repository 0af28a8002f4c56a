"""`data.groups=each`: a policy for every series in a file, on all cores, and the backtest of them all."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import joblib

from impulse_rl.config.schema import Settings
from impulse_rl.data.history import History
from impulse_rl.data.moves import history_of
from impulse_rl.data.params import GroupParams, read_group_params
from impulse_rl.data.report import fleet_report
from impulse_rl.data.series import Contents, read_file
from impulse_rl.errors import Diverged, InputError
from impulse_rl.experiment.evaluation import expected_cost
from impulse_rl.experiment.preparation import Experiment, announce, prepare, sources_of
from impulse_rl.experiment.steps import add_backtest, summarize
from impulse_rl.experiment.warnings import free_warnings
from impulse_rl.experiment.work import Work
from impulse_rl.policies.base import Policy
from impulse_rl.policies.kinds import save_policy
from impulse_rl.reports.summary import DataReport, Summary
from impulse_rl.runs.directory import RunDirectory
from impulse_rl.runs.fleet import GroupFiles, Record, conclude_fleet
from impulse_rl.scales.growth import infinite_cost
from impulse_rl.simulation.replay import replay
from impulse_rl.solvers.learning import train_quietly
from impulse_rl.solvers.rivals import textbook_rules
from impulse_rl.system.machine import CPU, choose_device, keep_freed_memory, threads
from impulse_rl.system.phases import phase
from impulse_rl.system.workers import Lost, in_workers

log = logging.getLogger("impulse_rl")

LEARNED_PER_WORKER, SOLVED_PER_WORKER = 2, 20  # series: starting a process takes about as long as this many do


def fleet_run(settings: Settings, data_digest: str | None) -> Work:
    """The series that an earlier start has solved are not solved again."""
    with phase("Reading the data"):
        contents = read_file(settings.data, data_digest)
        series = _Series(settings, contents, read_group_params(settings.data, settings.model, contents.origin))
    announced = announce(settings, series.report, contents.digest)

    def files_of(store: RunDirectory) -> GroupFiles:
        return GroupFiles(store.path, series.names, announced["versions"])

    def is_whole(store: RunDirectory) -> bool:
        if store.summary["versions"] != announced["versions"]:
            return GroupFiles(store.path, store.checkpoint["solution"]["groups"]).are_whole()
        return all(map(files_of(store).read_brief, series.names))

    def answer(store: RunDirectory) -> Summary:
        files = files_of(store)
        records = {name: record for name in series.names if (record := files.read_brief(name))}
        if records:
            log.info("Resuming after %d of %d series.", len(records), len(series.names))
        with phase("Solving", lambda: len(records), len(series.names), "series"):
            for record in _solve_all(series, [name for name in series.names if name not in records]):
                records[record.name] = files.write(record)
            summary = conclude_fleet(store.path, [records[name] for name in series.names], announced)
        store.save(solution={"groups": series.names})
        return summary

    return Work(announced, answer, is_whole)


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
    settings, learns = series.settings, series.settings.solver.kind.learns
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
    solver, problem = experiment.solver, experiment.solver.problem
    if infinite := infinite_cost(problem, solver.first_scales):
        return Record.without_policy(name, "infinite_cost", infinite.reason)
    result = solver.solve(train_quietly)
    summary = summarize(experiment, result, {}, [])
    tested = add_backtest(experiment, summary, train_quietly, _one_rival)
    if tested:
        own = tested.replays[solver.policy_name]
    else:  # for the warnings alone
        own = replay(problem, solver.scales, result.policy, replace(history, split=0))
    rates = {key: float(count.mean()) / problem.period for key, count in own.counts.items()}
    summary["warnings"] += free_warnings(problem, solver.scales, rates, own.service, float(own.costs.sum()))
    return Record(
        name, summary, save_policy(result.policy), expected_cost(solver, result), tested.costs if tested else {}
    )


def _one_rival(experiment: Experiment) -> dict[str, Policy]:
    """The textbook's rule for a stock or an account, or else doing nothing."""
    rules = textbook_rules(experiment.solver)
    name = "eoq" if "eoq" in rules else next(iter(rules))
    return {name: rules[name]}
