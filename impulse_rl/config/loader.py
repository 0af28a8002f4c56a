"""Hydra's composition, with the user's model in the place of the preset.

There is one order of precedence, and it is Hydra's:

    conf/config.yaml  <  the preset or the model file  <  experiment and sweep files  <  the command line

Hydra 1.3 has no public hook for a config whose path is itself a setting, so this extends its loader.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import IConfigRepository
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.default_element import ResultDefault
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf

from impulse_rl.config.arguments import typed_values
from impulse_rl.config.model_file import read_model_file
from impulse_rl.errors import InputError

# A wheel holds conf/ inside the package; a checkout holds it at the top.
CONF = next(path for parent in Path(__file__).resolve().parents[1:3] if (path := parent / "conf").is_dir())
PAPER_MODEL = "cash"


def is_whole_model(model: Mapping[str, Any]) -> bool:
    return {"r", "f", "l"} <= set(model)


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

    def load_configuration(  # type: ignore[override]
        self, config_name: str | None, overrides: list[str], **options: Any
    ) -> DictConfig:
        """Compose once to learn whether there is a model of the user's, and if so once more with it."""
        typed = typed_values(overrides)
        self._preset, self._replacement = {}, {} if self._is_whole_from_python(typed) else None
        config = super().load_configuration(config_name, overrides, **options)
        expected, self._replacement = self._replacement, self._users_model(config, typed)
        if self._replacement == expected:
            return config
        return super().load_configuration(config_name, overrides, **options)

    def _load_single_config(self, default: ResultDefault, repo: IConfigRepository) -> ConfigResult:
        loaded = super()._load_single_config(default, repo)
        if default.package != "model":
            return loaded
        preset: Any = OmegaConf.to_container(loaded.config)
        self._preset |= preset["model"]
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
