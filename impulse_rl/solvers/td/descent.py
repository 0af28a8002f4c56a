"""An optimizer and its schedule."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import torch
from torch import nn

from impulse_rl.config.schema import OptimizerSettings


class Descent:
    """`steps` gradient steps in each of the outer `iterations`."""

    def __init__(
        self, parameters: Iterable[nn.Parameter], settings: OptimizerSettings, iterations: range, steps: int
    ) -> None:
        self._parameters, self._settings, self.iterations, self.steps = list(parameters), settings, iterations, steps

    @cached_property
    def _optimizer(self) -> torch.optim.Optimizer:
        """Made on first use: that takes a second, which a run without gradient steps is spared."""
        settings = self._settings
        options: dict[str, Any] = {"lr": settings.lr, "weight_decay": settings.weight_decay}
        if settings.name == "sgd":
            return torch.optim.SGD(self._parameters, momentum=settings.betas[0], **options)
        return torch.optim.AdamW(self._parameters, betas=settings.betas, fused=True, **options)

    def step(self, iteration: int, step: int) -> None:
        """Along the gradients that the parameters hold, which are then cleared."""
        if self._settings.schedule == "cosine":
            done = (self.iterations.index(iteration) + step / self.steps) / len(self.iterations)
            self._optimizer.param_groups[0]["lr"] = self._settings.lr * cosine_decay(done)
        self._optimizer.step()
        self._optimizer.zero_grad()

    def state_dict(self) -> dict[str, Any]:
        return self._optimizer.state_dict() if self.iterations else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.iterations:
            self._optimizer.load_state_dict(state)


def cosine_decay(done: float) -> float:
    return (1 + math.cos(math.pi * done)) / 2
