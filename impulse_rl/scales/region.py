"""The part of the state space that a solver works on. It is much wider than the reported range."""

from typing import Protocol

from torch import Tensor

from impulse_rl.numerics.random import Random


class Region(Protocol):
    """Its edge has to distort the dynamics somehow, so it lies where the process is unlikely to go."""

    def nodes(self, count: int) -> Tensor:
        """`count` rising nodes from end to end, in one dimension."""

    def sample(self, count: int, random: Random) -> Tensor:
        """States `(count, dim)`, dense where ψ has most detail."""

    def length(self, x: Tensor) -> Tensor:
        """The local length scale at states `(n, dim)`."""

    def confine(self, x: Tensor) -> Tensor:
        """Bring states back to where the network and the costs are defined."""
