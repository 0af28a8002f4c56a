"""Hydra's composition, with the user's model in the place of the preset.

There is one order of precedence, and it is Hydra's:

    conf/config.yaml  <  the preset or the model file  <  experiment and sweep files  <  the command line

Hydra 1.3 has no public hook for a config whose path is itself a setting, so this extends its loader.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import IConfigRepository
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.default_element import ResultDefault
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from impulse_rl.config.arguments import typed_values
from impulse_rl.config.formula import check_params_used, names_in_formulas
from impulse_rl.config.model_file import read_model_file
from impulse_rl.errors import InputError

# A wheel holds conf/ inside the package; a checkout holds it at the top.
CONF = next(path for parent in Path(__file__).resolve().parents[1:3] if (path := parent / "conf").is_dir())
PAPER_MODEL = "cash"


def is_whole_model(model: Mapping[str, Any]) -> bool:
    return {"r", "f", "l"} <= set(model)


def _param_names(model: Mapping[str, Any]) -> set[str]:
    return set(params) if isinstance(params := model.get("params"), Mapping) else set()


def _without_schemas(repo: IConfigRepository) -> Any:
    """Hydra checks a file against any stored schema of the same name, and a host program may have stored one."""

    def load_config(config_path: str) -> ConfigResult | None:
        loaded = repo.load_config(config_path)
        return loaded and replace(loaded, is_schema_source=True)

    return SimpleNamespace(load_config=load_config)


class Loader(ConfigLoaderImpl):
    """Reads each model file once, so that all jobs of a sweep see it as it was at the start.

    `keywords` are the nested settings given from Python. They too may name a model or a data file.
    """

    def __init__(self, search_path: ConfigSearchPath, keywords: Mapping[str, Any] | None = None) -> None:
        super().__init__(search_path)
        self._keywords = keywords or {}
        self._files: dict[str, dict[str, Any]] = {}
        self._preset: dict[str, Any] = {}  # what the `model` group gave in the last composition
        self._replacement: dict[str, Any] | None = None
        self._overlays: list[dict[str, Any]] = []  # what experiment and sweep files said of the model
        self._typed_names: set[str] = set()  # in any override so far, as a sweep may try several formulas

    def load_configuration(  # type: ignore[override]
        self, config_name: str | None, overrides: list[str], **options: Any
    ) -> DictConfig:
        """Compose once to learn whether there is a model of the user's, and if so once more with it."""
        typed = typed_values(overrides)
        self._preset, self._replacement = {}, {} if self._is_whole_from_python(typed) else None
        self._overlays = []
        config = super().load_configuration(config_name, overrides, **options)
        expected, self._replacement = self._replacement, self._users_model(config, typed)
        if self._replacement != expected:
            config = super().load_configuration(config_name, overrides, **options)
        self._typed_names |= set(re.findall(r"\w+", " ".join(typed.values())))
        if options.get("run_mode") != RunMode.MULTIRUN:  # its jobs are each composed in their turn
            self._check_overlays()
        return config

    def _check_overlays(self) -> None:
        """An experiment may set the model's parameters, or any that a formula uses, be that overridden or not."""
        model = self._preset if self._replacement is None else self._replacement
        layers = [model, *self._overlays, self._keywords.get("model", {})]
        used, own = self._typed_names.union(*map(names_in_formulas, layers)), _param_names(model)
        given = {name for overlay in self._overlays for name in _param_names(overlay)}
        if self._preset:  # and not a saved config
            check_params_used(given - own, used, own | given)

    def _load_single_config(self, default: ResultDefault, repo: IConfigRepository) -> ConfigResult:
        if not str(default.config_path).startswith("hydra/"):
            repo = _without_schemas(repo)
        loaded = super()._load_single_config(default, repo)
        content: Any = OmegaConf.to_container(loaded.config)
        if default.package != "model":
            if not default.primary and isinstance(content, dict) and isinstance(content.get("model"), dict):
                self._overlays.append(content["model"])
            return loaded
        self._preset |= content["model"]
        if self._replacement is None:
            return loaded
        return replace(loaded, config=OmegaConf.create({"model": self._replacement}))

    def _is_whole_from_python(self, typed: dict[str, str]) -> bool:
        return "model" not in typed and is_whole_model(self._keywords.get("model", {}))

    def _users_model(self, config: DictConfig, typed: dict[str, str]) -> dict[str, Any] | None:
        """What takes the place of the preset, or None if it stands."""
        path = self._keywords.get("model_file", config.get("model_file"))
        if path is not None:
            return self._model_from_file(str(path), config, typed)
        if self._is_whole_from_python(typed):
            return {}
        has_data = self._keywords.get("data", {}).get("path", OmegaConf.select(config, "data.path")) is not None
        if has_data and self._preset.get("name") == PAPER_MODEL:
            return self._preset | {"x_range": "auto"}  # the paper's range says nothing of the user's units
        return None

    def _model_from_file(self, path: str, config: DictConfig, typed: dict[str, str]) -> dict[str, Any] | None:
        if "model" in typed:
            raise InputError(f"model={typed['model']} and model_file={path} both give a model. Keep one.")
        if not self._preset:  # a saved config, which spells the whole model out
            if "model_file" in typed or OmegaConf.select(config, "model.name") == PAPER_MODEL:
                raise InputError(
                    f"This saved config spells out another model than model_file={path}. "
                    "Leave out one of them, or repeat its run with impulse-rl repeat RUN_DIR NEW_DIR."
                )
            return None
        if path not in self._files:
            self._files[path] = read_model_file(path)
        return self._files[path]
