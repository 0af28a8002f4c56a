"""Simulators of the uncontrolled state. All that the rest of the program knows of one is `step`."""

import inspect
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.problem.callables import UserFunction
from impulse_rl.problem.model import Coefficients


class Simulator(Protocol):
    noise_dim: int  # standard normal numbers used per step; 0 if it draws its own
    gaussian: bool  # a step is linear in the noise, so a tiny step tells as much as a long one
    period: float | None  # the time between decisions, if it is fixed

    def step(self, x: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        """Advance states `(..., dim)` by times `(..., 1)` with noise `(..., noise_dim)`; all broadcast."""


class Diffusion:
    """The Euler–Maruyama scheme."""

    gaussian = True
    period: float | None = None

    def __init__(self, coefficients: Coefficients, dim: int) -> None:
        self._coefficients, self.noise_dim = coefficients, dim

    def step(self, x: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        model = self._coefficients
        if model.mixing is not None:
            noise = noise @ model.mixing.T.to(noise)
        return x + model.drift(x) * dt + model.sigma(x) * dt.sqrt() * noise


class BlackBox:
    """A user's `step(x, dt, noise)`, or `step(x, dt)` if it draws its own noise. It sees one float dt a call."""

    gaussian = False
    period: float | None = None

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

    def step(self, x: Tensor, dt: Tensor, noise: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(x.shape[:-1], dt.shape[:-1], noise.shape[:-1])
        x, noise, result = x.expand(*shape, -1), noise.expand(*shape, -1), x.new_empty(*shape, x.shape[-1])
        for length in dt.unique().tolist():
            rows = (dt[..., 0] == length).expand(shape)
            result[rows] = self._step(x[rows], length, *[noise[rows]] * (self.noise_dim > 0))
        return result


def usable_dt(simulator: Simulator, dt: Tensor) -> Tensor:
    """The nearest time steps that the simulator can take; a black box gets few distinct ones."""
    if simulator.period is not None:
        return torch.full_like(dt, simulator.period)
    return dt if simulator.gaussian else dt.log2().round().exp2()


class Random:
    """Seeded float64 random numbers, delivered on a device.

    They are drawn on the CPU, so a seed means the same on every device. Each `stream` is independent.
    """

    def __init__(self, seed: int, *stream: int | str, device: torch.device | str = "cpu") -> None:
        key = [int.from_bytes(part.encode()) if isinstance(part, str) else part for part in stream]
        self._numpy, self.device = np.random.default_rng([seed, *key]), device

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self._numpy.standard_normal(shape)).to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.from_numpy(self._numpy.random(shape)).to(self.device)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.from_numpy(self._numpy.integers(high, size=shape)).to(self.device)

    def stratified(self, *shape: int) -> Tensor:
        """Uniform numbers that rise along the last axis, one in each of equal strata."""
        return (torch.arange(shape[-1], device=self.device) + self.uniform(*shape)) / shape[-1]

    def directions(self, count: int, dim: int) -> Tensor:
        return torch.nn.functional.normalize(self.normal(count, dim), dim=-1)


def branch(simulator: Simulator, x: Tensor, dt: Tensor, branches: int, random: Random) -> Tensor:
    """Take `branches` steps from each of the states `(n, dim)`, for times `(n,)`: shape (n, branches, dim).

    Replayable noise comes in antithetic pairs, which cancel the √dt term of the TD error. For a Gaussian
    step the pairs are also scaled to unit variance, which cancels the noise in its dt term. Other simulators
    need the true normal law, and get it stratified.
    """
    pairs, width = branches // 2, simulator.noise_dim
    if simulator.period is not None:  # data: every state gets the same even quantiles, so no noise is added
        noise = torch.special.ndtri((torch.arange(branches, dtype=x.dtype, device=x.device) + 0.5) / branches)[:, None]
    elif branches % 2 or width == 0:
        noise = random.normal(len(x), branches, width)
    else:
        if simulator.gaussian:
            half = random.normal(len(x), pairs, width)
            half = half / half.square().mean(1, keepdim=True).sqrt()
        else:
            levels = random.stratified(len(x), width, pairs) / 2
            for axis in range(1, width):  # a Latin hypercube
                shuffled = levels[:, axis].gather(1, random.uniform(len(x), pairs).argsort(1))
                levels[:, axis] = torch.where(random.uniform(len(x), pairs) < 0.5, shuffled, 1 - shuffled)
            half = torch.special.ndtri(levels.clamp(math.ulp(1), 1 - math.ulp(1))).mT
        noise = torch.cat([half, -half], 1)
    return simulator.step(x[:, None], dt[:, None, None], noise)
