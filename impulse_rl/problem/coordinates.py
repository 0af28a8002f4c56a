"""The coordinates of a state: the user's own, and then one more block of them for each period of a lead time.

Block k is the user's x plus all that arrives within k periods. The last block, the position, also counts the jump that
is being decided. So it alone can be jumped, and before a decision it equals the block before it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from impulse_rl.problem.feasible import FeasibleSet

JumpCost = Callable[[Tensor, Tensor], Tensor]  # of jumps (..., dim) from states that broadcast against them: (...)


@dataclass(frozen=True)
class Coordinates:
    dim: int  # of the user's x
    lead_periods: int = 0

    @property
    def size(self) -> int:
        return self.dim * (self.lead_periods + 1)

    def state(self, x: Tensor, pending: Tensor | None = None) -> Tensor:
        """Before a decision. `pending` has what arrives 1, 2, ... periods from now, block after block."""
        if not self.lead_periods:
            return x
        if pending is None:
            return x.tile(self.lead_periods + 1)
        return torch.cat([x, pending, torch.zeros_like(x)], -1).unflatten(-1, (-1, self.dim)).cumsum(-2).flatten(-2)

    def own(self, state: Tensor) -> Tensor:
        """The user's x."""
        return state[..., : self.dim]

    def position(self, state: Tensor) -> Tensor:
        """The user's x plus all that is on order. Of a jump, this is the jump as the user sees it."""
        return state[..., -self.dim :]

    def due(self, state: Tensor) -> Tensor:
        """What arrives in the next period."""
        return state[..., self.dim : 2 * self.dim] - self.own(state)

    def shifted(self, state: Tensor, x: Tensor) -> Tensor:
        """The state one period later, when the user's x has become `x` and what was due is in it."""
        later = torch.cat([state[..., self.dim :], self.position(state)], -1)
        return self.state(x) + (later - self.state(self.own(later)))

    def reachable(self, state: Tensor, one_way: Tensor) -> Tensor:
        """The nearest states that a decision could leave, if jumps go the `one_way` that the feasible set says."""
        if not self.lead_periods:
            return state
        before = state[..., -2 * self.dim : -self.dim]
        is_possible = self.position(one_way) * (self.position(state) - before) >= 0
        return torch.cat([state[..., : -self.dim], self.position(state).where(is_possible, before)], -1)

    def jump_cost(self, l: JumpCost) -> JumpCost:
        """The user's l, for whole states and their jumps."""
        return (lambda xi, state: l(self.position(xi), self.own(state))) if self.lead_periods else l

    def feasible(self, own: FeasibleSet) -> FeasibleSet:
        """The same of the user's feasible set. The bounds do not hold for what has yet to arrive."""
        if not self.lead_periods:
            return own
        rise, fall, lots = (pad(part, (self.size - self.dim, 0)) for part in (own.rise, own.fall, own.lots))
        return FeasibleSet(rise, fall, lots, self.state(own.units))
