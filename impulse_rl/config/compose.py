"""Compose the configuration with Hydra, and turn it into `Settings`."""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from impulse_rl.config.model_file import read_model_file
from impulse_rl.config.schema import ModelSettings, Settings, known_keys, unknown_key, validate
from impulse_rl.errors import InputError

# A wheel holds conf/ inside the package; a checkout holds it at the top.
CONF = next(path for parent in Path(__file__).resolve().parents[1:3] if (path := parent / "conf").is_dir())
GROUPS = ("model", "solver", "network", "optimizer", "experiment", "sweep")
PAPER_LAW = {"lambda1": 0.5, "landing_mean": 0.0, "landing_std": 1.0}

FORMULA_KEY = re.compile(r"(model\.(?:drift|sigma|f|l))=(.*)", re.DOTALL)
TEXT_KEY = re.compile(r"(model_file|data\.(?:path|sheet|\w*column)|hydra\.(?:run|sweep)\.dir)=(.*)", re.DOTALL)
SWEEP_CALL = re.compile(r"(range|choice|sort|shuffle|float|int|glob|interval)\(")


def prepare(argument: str, multirun: bool = False) -> str:
    """Let formulas, paths and headers through Hydra's grammar unquoted, and any `model.params` name."""
    if argument.startswith("model.params."):
        return "++" + argument  # `to_settings` checks the name, once a model file has had its say
    if argument.startswith(("hydra.run.dir=~", "hydra.sweep.dir=~")):  # a shell leaves this ~ alone
        argument = argument.replace("=~", f"={Path.home()}", 1)
    formula = FORMULA_KEY.fullmatch(argument)
    match = formula or TEXT_KEY.fullmatch(argument)
    if not match or match[2][:1] in ("'", '"') or "${" in match[2] or SWEEP_CALL.match(match[2]):
        return argument
    items, depth = [""], 0
    for character in match[2]:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0 and (formula or (multirun and not argument.startswith("hydra."))):
            items.append("")
        else:
            items[-1] += character
    bare = r"[-+.\w/]*" if formula else r"null|[A-Za-z_./][-.\w/]*"
    quoted = (item if re.fullmatch(bare, item, re.ASCII) else "'" + item.replace("'", r"\'") + "'" for item in items)
    return f"{match[1]}={','.join(quoted)}"


def settings_from(overrides: Sequence[str] = (), values: Mapping[str, Any] | None = None) -> Settings:
    """Settings from command-line `overrides` and nested Python `values`, which may hold functions."""
    for override in overrides:
        if not isinstance(override, str) or override.startswith(("hydra", "sweep=")):
            raise InputError(
                f"{override!r}: give each setting as a 'key=value' string or a keyword; a directory as run_dir."
            )
    values = _nested(values or {})
    choices = [f"{group}={values.pop(group)}" for group in GROUPS if isinstance(values.get(group), str)]
    arguments = choices + [prepare(override) for override in overrides]
    outer = Singleton._instances.pop(GlobalHydra, None)  # the caller may be a Hydra application too
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            config = compose("config", arguments)
    except HydraException as error:
        raise explain(error) from None
    finally:
        if outer is not None:
            Singleton._instances[GlobalHydra] = outer
    return to_settings(config, arguments, values)


def to_settings(config: DictConfig, overrides: Sequence[str], values: Mapping[str, Any] | None = None) -> Settings:
    """Layer the model file, the command line and Python values, then choose the problem's defaults."""
    try:
        raw: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise explain(error) from None
    for group in {"sweep", "experiment"} & set(raw):
        raise InputError(
            f"The {group} file must have `# @package _global_` as its very first line, with no byte-order mark."
        )
    values = values or {}
    raw = _merged(raw, {key: value for key, value in values.items() if key != "model"})
    given = [override.lstrip("+").partition("=")[0].split(".") for override in overrides if override[0] != "~"]
    typed, own = raw["model"], values.get("model", {})
    for key, section in (("model", typed), ("model", own), ("data", raw["data"])):
        if not isinstance(section, Mapping):
            file_key = "model_file" if key == "model" else "data.path"
            raise InputError(f"{key}={str(section)[:60]}: expected a dict of settings. Give a file as {file_key}.")
    chosen = ["model"] in given
    if raw["model_file"] is not None or (not chosen and {"f", "l", "r"} <= set(own)):
        if chosen:
            raise InputError(f"model={typed['name']} and model_file={raw['model_file']} both give a model. Keep one.")
        blank: Any = OmegaConf.to_container(OmegaConf.load(CONF / "config.yaml").model)
        model = _merged(blank, read_model_file(str(raw["model_file"])) if raw["model_file"] is not None else {})
        for path in (path for path in given if path[0] == "model" and len(path) > 1):
            value = typed[path[1]]
            model = _merged(
                model, {path[1]: {path[2]: value[path[2]]} if path[1:2] == ["params"] and path[2:] else value}
            )
        typed = model
    elif raw["data"]["path"] is not None and typed["name"] == "cash" and ["model", "x_range"] not in given:
        typed["x_range"] = "auto"  # the paper's range says nothing of the user's units
    raw["model"] = _merged(typed, own)

    paper = raw["model"]["name"] == "cash" and raw["model_file"] is None and raw["data"]["path"] is None
    for key, value in PAPER_LAW.items():
        if raw[key] is None:
            raw[key] = value if paper else "auto"
    if raw["lambda2"] is None:
        raw["lambda2"] = raw["lambda1"]
    settings = validate(raw)
    names = [path[2] for path in given if path[:2] == ["model", "params"] and path[2:]]
    misplaced = set(settings.model.params) & set(ModelSettings.model_fields)  # indented too far in a model file
    _check_params(settings, [*names, *misplaced, *(() if {"f", "l", "r"} <= set(own) else own.get("params", ()))])
    _note_idle(settings, [".".join(path) for path in given])
    return settings


def explain(error: Exception) -> InputError:
    """One of Hydra's complaints, as one of ours."""
    text = str(error)
    if isinstance(error, MissingConfigException) and (missing := error.missing_cfg_file or "") and "/" in missing:
        group, _, option = missing.partition("/")
        if option.endswith((".yaml", ".yml")) or "/" in option and group == "model":
            return InputError(f"{option} is not a preset. Give a model file as model_file={option}.")
        group, _, option = missing.rpartition("/")
        return InputError(f"{group}={option} does not exist. Choose from {', '.join(error.options or [])}.")
    if match := re.search(r"Could not override '([^']+)'", text):
        if match[1] in known_keys():
            return InputError(f"{match[1]} does not apply to the chosen {match[1].split('.')[0]}. Leave it out.")
        return unknown_key(match[1])
    if match := re.search(r"Ambiguous value for argument '(.+)'", text):
        return InputError(f"{match[1]} gives several values. Add -m to run them all, or write a list as [a,b].")
    if override := getattr(error, "override", None):
        return InputError(f"Cannot read {override!r}. Write key=value, with no spaces around =, as in model.sigma=0.3.")
    key = getattr(error, "full_key", None)
    return InputError((f"{key}: " if key else "") + text.strip().splitlines()[0])


def _check_params(settings: Settings, names: list[str]) -> None:
    """A parameter that no formula uses is a typo, and a sweep over it would repeat one run."""
    model = settings.model
    used = set(re.findall(r"\w+", f"{model.drift} {model.sigma} {model.f} {model.l}"))
    for name in set(names) - used:
        others = ", ".join(sorted(used & set(model.params))) or "none"
        raise InputError(f"model.params.{name} is not used by any formula. They use: {others}.")


def _note_idle(settings: Settings, keys: list[str]) -> None:
    """Say so when a setting that was typed changes nothing."""
    td, network, solver = settings.td, settings.network.name, settings.solver.name
    spline = network == "spline" or (network == "auto" and settings.model.dim == 1)
    idle = {
        ("td.", "network", "optimizer"): (solver != "td", f"solver={solver} does not learn"),
        ("lambda", "landing_"): (solver not in ("td", "hjb"), f"solver={solver} is not randomized"),
        ("model.drift", "model.sigma"): (settings.data.path is not None, "data.path gives the dynamics"),
        ("network.width", "network.depth"): (spline, "it is for network=mlp"),
        ("optimizer", "td.batch"): (
            spline and td.least_squares and td.steps in ("auto", 0),
            "a spline takes no gradient steps; set network=mlp or td.steps",
        ),
    }
    for key in keys:
        if reasons := [reason for prefixes, (holds, reason) in idle.items() if holds and key.startswith(prefixes)]:
            logging.getLogger("impulse_rl").warning("Note: %s has no effect, as %s.", key, reasons[0])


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
        both = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if both else str(value) if isinstance(value, Path) else value
    return merged
