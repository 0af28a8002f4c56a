"""Random numbers in independent, named streams."""

import numpy as np
import torch
from torch import Tensor


class Random:
    """Seeded float64 random numbers, drawn on a device. One seed gives other numbers on a GPU than on the CPU."""

    def __init__(self, seed: int, *stream: int | str, device: torch.device | str = "cpu") -> None:
        key = [int.from_bytes(part.encode()) if isinstance(part, str) else part for part in stream]
        mixed = np.random.SeedSequence([seed, *key]).generate_state(1, np.uint64)
        self.device, self._generator = device, torch.Generator(device).manual_seed(int(mixed[0]))
        self._key = seed, stream

    def branch(self, part: int | str) -> "Random":
        """Another stream, the same whatever has been drawn from this one."""
        seed, stream = self._key
        return Random(seed, *stream, part, device=self.device)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float64, device=self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device=self.device)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self._generator, device=self.device)

    def stratified(self, *shape: int) -> Tensor:
        """Uniform numbers that rise along the last axis, one in each of equal strata."""
        return (torch.arange(shape[-1], device=self.device) + self.uniform(*shape)) / shape[-1]

    def directions(self, count: int, dim: int) -> Tensor:
        return torch.nn.functional.normalize(self.normal(count, dim), dim=-1)
