"""Users' Python functions, made to take and return tensors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from impulse_rl.errors import InputError


class UserFunction:
    """Calls `function` on `(n, dim)` NumPy arrays, or on tensors if its first call rejects arrays.

    It must return `width` numbers for each of the n rows, or one number for all.
    """

    def __init__(self, key: str, function: Callable[..., Any], width: int) -> None:
        self.key, self.function, self.width = key, function, width
        self.wants_tensors: bool | None = None

    def __call__(self, x: Tensor, *others: Tensor | float) -> Tensor:
        arguments = [a.reshape(-1, a.shape[-1]).clone() if isinstance(a, Tensor) else a for a in (x, *others)]
        rows = x.shape[:-1].numel()
        output = self._call(arguments)
        result = (output.detach() if isinstance(output, Tensor) else torch.tensor(np.array(output, float))).to(x)
        if result.ndim == 0 or (result.shape == (self.width,) and rows != self.width):
            result = result.expand(rows, self.width)
        if result.shape != (rows, self.width) and not (self.width == 1 and result.shape == (rows,)):
            wanted = f"({rows},)" if self.width == 1 else f"({rows}, {self.width})"
            raise InputError(
                f"{self.key} returned shape {tuple(result.shape)} for input of shape "
                f"({rows}, {x.shape[-1]}); it must return shape {wanted}."
            )
        return result.reshape(*x.shape[:-1], self.width)

    def _call(self, arguments: list[Tensor | float]) -> Any:
        if self.wants_tensors:
            return self.function(*arguments)
        try:
            with np.errstate(all="ignore"):  # the search for scales probes far-off states
                output = self.function(*(a.cpu().numpy() if isinstance(a, Tensor) else a for a in arguments))
        except (TypeError, AttributeError, ValueError) as on_arrays:
            if self.wants_tensors is False:
                raise
            try:
                output = self.function(*arguments)
            except (TypeError, AttributeError, ValueError, RuntimeError):
                raise InputError(
                    f"{self.key} must work on a whole NumPy array or tensor of shape (n, dim), "
                    f"but it raised {type(on_arrays).__name__}: {on_arrays}"
                ) from on_arrays
            self.wants_tensors = True
        else:
            self.wants_tensors = False
        return output
