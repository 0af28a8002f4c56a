"""Random numbers in independent, named streams."""

import numpy as np
import torch
from torch import Tensor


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
