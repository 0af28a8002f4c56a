"""From settings to all that a run needs. Whatever can be refused is refused here, before anything is written."""

import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pkgutil import resolve_name
from typing import Any

import torch

from impulse_rl.config.combinations import check_combination
from impulse_rl.config.formula import FormulaText
from impulse_rl.config.loader import PAPER_MODEL
from impulse_rl.config.schema import ModelSettings, Settings, validate
from impulse_rl.data.history import History
from impulse_rl.errors import InputError
from impulse_rl.policies.intervals import IntervalPolicy, band_policy
from impulse_rl.problem.dynamics.base import Sources
from impulse_rl.reports.summary import FORMAT_VERSION, NO_LEVELS, DataReport, PolicyReport, Summary, own_keys
from impulse_rl.scales.measure import measured_problem
from impulse_rl.simulation.pricing import pricing_paths
from impulse_rl.solvers.base import Solver
from impulse_rl.system.phases import phase


@dataclass(frozen=True)
class Experiment:
    solver: Solver  # with its problem and its settings
    history: History | None
    pricing_paths: int
    band: IntervalPolicy | None  # the user's own
    paper_model: bool
    summary: Summary  # as it stands before there is an answer


def gather_sources(
    settings: Settings,
    simulator: Callable[..., Any] | None = None,
    noise_dim: int | None = None,
    data_digest: str | None = None,
) -> Sources:
    """Read the data file, if there is one. It must have `data_digest`, if that is given."""
    if settings.data.path is None:
        return Sources(settings.model, None, simulator, noise_dim)
    from impulse_rl.data.moves import read_history  # pandas is slow to import
    from impulse_rl.data.params import read_group_params

    with phase("Reading the data"):
        history = read_history(settings.data, data_digest, settings.fewest_moves)
        params = read_group_params(settings.data, settings.model, history.report)
    return sources_of(settings, params.applied(history) if params else history)


def sources_of(settings: Settings, history: History) -> Sources:
    own = history.report.get("params", {})
    model = own_settings(settings, own).model
    model = model.model_copy(update={"params": model.params | own, "period": history.dt})
    return Sources(model if history.moves.ndim == 1 else _for_all_series(model, history), history)


def own_settings(settings: Settings, params: Mapping[str, Any]) -> Settings:
    """With the keys of the model that a group's parameters set."""
    if not (keys := own_keys(params, settings.model.params)):
        return settings
    try:
        own = validate(dict(settings) | {"model": dict(settings.model) | keys})
        check_combination(own)
    except InputError as error:
        raise InputError(f"With its row of data.group_params: {error}") from None
    if own.is_on_line or not settings.is_on_line:
        return own
    return own.model_copy(update={"solver": own.solver.model_copy(update={"nodes": None})})  # they were for the line


def _for_all_series(model: ModelSettings, history: History) -> ModelSettings:
    """`data.groups=joint` gives a coordinate to each series. An f that is written for one is charged on each."""
    dim = history.moves.shape[1]
    if model.dim not in (1, dim):
        raise InputError(f"model.dim={model.dim}, but data.path has {dim} series. Set model.dim=1, or to their number.")
    if isinstance(model.f, str) and FormulaText("f", model.f, dim, model.params).is_vector():
        return model.model_copy(update={"dim": dim, "f": f"sum({model.f})"})
    return model.model_copy(update={"dim": dim})


def prepare(settings: Settings, sources: Sources) -> Experiment:
    problem, scales = measured_problem(sources, settings.evaluation.start)
    paths, band, history = settings.evaluation.paths, settings.evaluation.band, sources.history
    own = own_settings(settings, history.report.get("params", {}) if history else {})
    solver = resolve_name(settings.solver.kind.maker)(own, problem, scales)
    if history is None:
        summary = announce(settings, simulator=sources.simulator)
    else:
        summary = announce(settings, history.report, history.digest)
    return Experiment(
        solver,
        history,
        pricing_paths(None if paths == "auto" else paths, problem, solver.device),
        None if band is None else band_policy(band, problem),
        has_paper_model(settings),
        summary,
    )


def has_paper_model(settings: Settings) -> bool:
    return settings.model.name == PAPER_MODEL and settings.model_file is None


def announce(
    settings: Settings, data: DataReport | None = None, digest: str | None = None, simulator: object = None
) -> Summary:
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
        python_functions=any(map(callable, (simulator, *dict(settings.model).values()))),
        data_digest=digest,
        data=data,
        versions=dict(_versions()),
    )


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "torch": str(torch.__version__)}
    for package in ("impulse-rl", "numpy", "scipy", "hydra-core"):
        try:
            versions[package] = version(package)
        except PackageNotFoundError:  # run from a checkout that was not installed
            versions[package] = "unknown"
    return versions
