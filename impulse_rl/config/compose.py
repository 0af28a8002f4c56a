"""From a composed configuration, or from Python's arguments, to `Settings`."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra._internal.utils import create_config_search_path
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import MISSING, DictConfig, OmegaConf, open_dict
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import OmegaConfBaseException

from impulse_rl.config.arguments import explain, prepare, typed_values
from impulse_rl.config.combinations import idle_notes
from impulse_rl.config.formula import check_params_used, names_in_formulas
from impulse_rl.config.loader import CONF, PAPER_MODEL, Loader, is_whole_model
from impulse_rl.config.schema import ModelSettings, Settings, validate
from impulse_rl.config.solvers import qvi_nodes
from impulse_rl.errors import InputError

GROUPS = ("model", "solver", "network", "optimizer", "experiment", "sweep")
PAPER_LAW = {"lambda1": 0.5, "landing_mean": 0.0, "landing_std": 1.0}


def settings_from(overrides: Sequence[str] = (), values: Mapping[str, Any] | None = None) -> Settings:
    """Settings from command-line `overrides` and nested Python `values`, which may hold functions."""
    for override in overrides:
        if not isinstance(override, str) or override.startswith(("hydra", "sweep=")):
            raise InputError(
                f"{override!r}: give each setting as a 'key=value' string or a keyword; a directory as run_dir."
            )
    given = dict(values or {})
    choices = [f"{group}={given.pop(group)}" for group in GROUPS if isinstance(given.get(group), str)]
    keywords = _nested(given)
    arguments = choices + [prepare(override) for override in overrides]
    _check_sections(keywords)
    with _hydra_resolvers():
        loader = Loader(create_config_search_path(str(CONF)), keywords)
        try:
            config = loader.load_configuration("config", arguments, run_mode=RunMode.RUN)
        except (HydraException, OmegaConfBaseException) as error:
            raise explain(error) from None
        settings = to_settings(config, arguments, keywords)
    for note in idle_notes(settings, typed_values(arguments)):
        logging.getLogger("impulse_rl").warning(note)
    return settings


@contextmanager
def _hydra_resolvers() -> Iterator[None]:
    """OmegaConf has one table of them for the whole process. The host's own keep their place in it."""
    table = BaseContainer._resolvers
    hosts = dict(table)
    setup_globals()
    table.update(hosts)
    ours = set(table) - set(hosts)
    try:
        yield
    finally:
        for name in ours:
            OmegaConf.clear_resolver(name)


def to_settings(config: DictConfig, overrides: list[str], keywords: Mapping[str, Any] | None = None) -> Settings:
    """Check `config`, with Python's `keywords` on top, and choose the defaults that depend on the problem."""
    keywords = keywords or {}
    raw = _merged(_resolved(config), keywords)
    if stray := sorted({"sweep", "experiment"} & set(raw)):
        raise InputError(
            f"The {stray[0]} file must have `# @package _global_` as its very first line, with no byte-order mark."
        )
    _check_sections(raw)
    raw["model"] = {key: value for key, value in raw["model"].items() if not _is_missing(value)}
    paper = raw["model"].get("name") == PAPER_MODEL and raw["model_file"] is None and raw["data"]["path"] is None
    for key, value in PAPER_LAW.items():
        if raw[key] is None:
            raw[key] = value if paper else "auto"
    if raw["lambda2"] is None:
        raw["lambda2"] = raw["lambda1"]
    settings = validate(raw)
    has_usual_nodes = settings.solver.name == "qvi" and settings.is_on_line and not settings.model.clock
    if settings.data.follows:
        is_named = {"solver", "solver.name"} & {*typed_values(overrides)} or "name" in keywords.get("solver", {})
        settings = settings if is_named else validate(_merged(raw, {"solver": {"name": "qvi"}}))
    elif has_usual_nodes and settings.solver.nodes is None:
        raw["solver"]["nodes"] = qvi_nodes(settings.model.period is not None, settings.data.path is not None)
        settings = validate(raw)

    changed = [key.split(".")[2] for key in typed_values(overrides) if key.startswith("model.params.")]
    if not is_whole_model(own := keywords.get("model", {})):
        changed += own.get("params", ())
    misplaced = set(settings.model.params) & set(ModelSettings.model_fields)  # indented too far in a model file
    check_params_used([*changed, *misplaced], names_in_formulas(dict(settings.model)), settings.model.params)
    return settings


def _resolved(config: DictConfig) -> dict[str, Any]:
    job = config.copy()
    with open_dict(job):
        job.pop("hydra", None)
    try:
        raw: Any = OmegaConf.to_container(job, resolve=True)
    except OmegaConfBaseException as error:
        raise explain(error) from None
    return raw


def _is_missing(value: Any) -> bool:
    return isinstance(value, str) and value == MISSING


def _check_sections(raw: Mapping[str, Any]) -> None:
    for key, file_key in (("model", "model_file"), ("data", "data.path")):
        if not isinstance(raw.get(key, {}), Mapping):
            raise InputError(f"{key}={str(raw[key])[:60]}: expected a dict of settings. Give a file as {file_key}.")


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """Turn keys such as "model.sigma" into dicts."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        section, dot, rest = key.partition(".")
        nested = _merged(nested, {section: _nested({rest: value}) if dot else value})
    return nested


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        if isinstance(value, Mapping) and isinstance(base.get(key), Mapping):
            merged[key] = _merged(base[key], value)
        else:
            merged[key] = str(value) if isinstance(value, Path) else value
    return merged
