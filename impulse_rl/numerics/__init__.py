"""Small tools that know nothing of control problems."""

from collections.abc import Callable

from torch import Tensor

Function = Callable[[Tensor], Tensor]

TINY = 1e-300  # all but zero: it keeps a divisor positive, and gives a vanishing jump its sign
