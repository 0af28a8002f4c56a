"""Read a model from the user's own YAML file."""

from typing import Any

import yaml

from impulse_rl.config.schema import ModelSettings, known_keys, unknown_key
from impulse_rl.config.text import guess_encoding, read_bytes
from impulse_rl.errors import InputError

NULLS = ("", "~", "null", "none")
PLAIN_SPACES = str.maketrans({"\t": "  ", "\xa0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "\x1a": "", "−": "-"})


def read_model_file(path: str) -> dict[str, Any]:
    """Scalars stay text until the schema reads them, so `1e-3` and `010` are the numbers they look like."""
    content = read_bytes("model_file", path, 10**6)
    text = content.decode(guess_encoding(content), errors="replace").translate(PLAIN_SPACES)
    try:
        model = _plain(yaml.compose(text, yaml.BaseLoader), [10**5])
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        where = f", line {mark.line + 1}" if mark else ""
        raise InputError(
            f"model_file={path}{where}: {error.problem}. Write one `key: value` a line, with equal indents."
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"model_file={path} is not a YAML text file. Save it as plain text.") from None
    if isinstance(model, dict) and list(model) == ["model"]:
        model = model["model"]
    if not isinstance(model, dict):
        raise InputError(f"model_file={path} holds no settings. Write one `key: value` a line, as in `r: 0.1`.")
    for key in model:
        if key in ModelSettings.model_fields:
            continue
        if key in {name.split(".")[0] for name in known_keys()}:
            raise InputError(f"model_file={path}: {key} is not part of a model. Give it on the command line.")
        raise InputError(f"model_file={path}: {unknown_key(f'model.{key}')}")
    return {key: value for key, value in model.items() if value is not None}


def _plain(node: yaml.Node | None, budget: list[int]) -> Any:
    """`budget` counts down the values left to read, since aliases can multiply a small file."""
    budget[0] -= 1
    if budget[0] < 0:
        raise RecursionError
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, budget) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            name = key.value.strip() if isinstance(key, yaml.ScalarNode) else None
            if name is None or name in mapping:
                problem = f"{name} is given twice" if name else "a key must be a name"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            mapping[name] = _plain(value, budget)
        return mapping
    text = "" if node is None else node.value.strip()
    try:
        return float(text)
    except ValueError:
        return None if text.lower() in NULLS else text.replace("${", r"\${")  # the file is data, not a template
