"""A user's own simulator, of which nothing is known but its steps."""

import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics, Sources
from impulse_rl.errors import InputError
from impulse_rl.problem.callables import UserFunction


class BlackBox(Dynamics):
    """`step(x, dt, noise)`, or `step(x, dt)` if it draws its own noise. It sees one float dt a call."""

    def __init__(self, step: Callable[..., Any], dim: int, noise_dim: int | None = None) -> None:
        parameters = inspect.signature(step).parameters.values() if callable(step) else []
        arguments = [p for p in parameters if p.default is p.empty or p.name == "noise"]
        if len(arguments) not in (2, 3):
            raise InputError(
                f"simulator takes {len(arguments)} argument(s); write step(x, dt, noise), "
                "or step(x, dt) if it draws its own noise."
            )
        self.noise_dim = (noise_dim or dim) if len(arguments) == 3 else 0
        self._step = UserFunction("simulator", step, dim)

    @classmethod
    def offered(cls, sources: Sources) -> Self | None:
        return None if sources.simulator is None else cls(sources.simulator, sources.model.dim, sources.noise_dim)

    def step(self, x: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(x.shape[:-1], dt.shape[:-1], noise.shape[:-1])
        x, noise, after = x.expand(*shape, -1), noise.expand(*shape, -1), x.new_empty(*shape, x.shape[-1])
        for length in dt.unique().tolist():
            rows = (dt[..., 0] == length).expand(shape)
            after[rows] = self._step(x[rows], length, noise[rows]) if self.noise_dim else self._step(x[rows], length)
        return after

    def usable_dt(self, dt: Tensor) -> Tensor:
        """Powers of two, so that a batch takes few calls."""
        return dt.log2().round().exp2()
