"""Stochastic impulse control: when to intervene in a random process, and by how much."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from impulse_rl.api import load, make_env, make_vector_env, solve

__all__ = ["load", "make_env", "make_vector_env", "solve"]


def __getattr__(name: str) -> Any:
    """Import torch on first use, so that --help, refusals and a sweep's parent process need not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from impulse_rl import api

    return getattr(api, name)
