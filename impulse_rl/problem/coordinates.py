"""The coordinates of a state: the user's own, and for each of them one more for each period of its lead time.

The k-th of these is the user's x plus all that arrives within k periods. The last, the position, also counts the jump
that is being decided. So it alone can be jumped, and before a decision it equals the one before it. They are laid out
in the order of k, with all the positions at the end. If the problem has a clock, the time comes just before those.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.clock import Clock, Time, as_time, at
from impulse_rl.problem.feasible import FeasibleSet

JumpCost = Callable[[Tensor, Tensor], Tensor]  # of jumps (..., dim) from states that broadcast against them: (...)


@dataclass(frozen=True)
class Coordinates:
    leads: tuple[int, ...]  # in periods, for each coordinate of the user's x
    clock: Clock | None = None

    @property
    def dim(self) -> int:
        return len(self.leads)

    @property
    def size(self) -> int:
        return self.dim + sum(self.leads) + bool(self.clock)

    @property
    def lead_periods(self) -> int:
        return max(self.leads)

    @property
    def clock_place(self) -> int:
        """From the end of a state."""
        return -self.dim - 1

    def state(self, x: Tensor, pending: Tensor | None = None, t: Time | None = None) -> Tensor:
        """Before a decision. `pending` `(..., dim, lead_periods - 1)` is what arrives 1, 2, ... periods from now."""
        if self.lead_periods:
            items, periods = self._undated_layout
            x = x[..., items] + (0 if pending is None else pad(pending, (1, 1)).cumsum(-1)[..., items, periods])
        return self.dated(x, t)

    def dated(self, state: Tensor, t: Time | None) -> Tensor:
        """Put the time, or 0, into states that lack it."""
        return with_time(state, 0.0 if t is None else t, self.dim) if self.clock else state

    def time(self, state: Tensor) -> Tensor | None:
        """With shape (..., 1), if there is a clock."""
        return self.clock.tidy(state[..., self.clock_place, None]) if self.clock else None

    def own(self, state: Tensor) -> Tensor:
        """The user's x."""
        return state[..., self._places[0, :-1]] if self.lead_periods else self.position(state)

    def position(self, state: Tensor) -> Tensor:
        """The user's x plus all that is on order. Of a jump, this is the jump as the user sees it."""
        return state[..., -self.dim :]

    def pending(self, state: Tensor) -> Tensor:
        """Before a decision, as `state` takes it."""
        return state[..., self._places[: max(self.lead_periods, 1), :-1].T].diff()

    def due(self, state: Tensor) -> Tensor:
        """What arrives in the next period."""
        return state[..., self._places[1, :-1]] - self.own(state)

    def shifted(self, state: Tensor, x: Tensor, t: Tensor | None) -> Tensor:
        """The state one step later, at the time t, when the user's x has become `x` and what was due is in it."""
        if not self.lead_periods:
            return self.dated(x, t)
        later, due = (state.index_select(-1, places.to(state.device)) for places in (self._later, self._due))
        return self.state(x, t=t) + (later - due)

    def amounts(self, state: Tensor) -> Tensor:
        """The same state as the user's x, and what arrives in each period."""
        return state - state[..., self._earlier] * self.is_pending.to(state.device)

    def accumulated(self, amounts: Tensor) -> Tensor:
        """The state that has these `amounts`."""
        items, periods = self._layout
        return amounts @ ((items[:, None] == items) & (periods[:, None] <= periods)).to(amounts)

    @cached_property
    def is_pending(self) -> Tensor:
        """Which of the `amounts` have yet to arrive."""
        return self._layout[1] > 0

    def reachable(self, state: Tensor, one_way: Tensor) -> Tensor:
        """The nearest states that a decision could leave, if jumps go the `one_way` that the feasible set says."""
        if not self.lead_periods:
            return state
        before = state[..., self._earlier]
        return state.where(one_way * (state - before) >= 0, before)

    def jump_cost(self, l: JumpCost) -> JumpCost:
        """The user's l, for whole states and their jumps."""
        if self.size == self.dim:
            return l
        return lambda xi, state: at(l, self.time(state))(self.position(xi), self.own(state))

    def feasible(self, own: FeasibleSet) -> FeasibleSet:
        """The same of the user's feasible set. The bounds do not hold for what has yet to arrive."""
        if self.size == self.dim:
            return own
        rise, fall, lots = (pad(part, (self.size - self.dim, 0)) for part in (own.rise, own.fall, own.lots))
        bounds, is_held = Bounds(), (rise + fall > 0) & ~self.is_pending
        if is_held.any() and own.bounds.finite:
            lower, upper = self.state(own.lower), self.state(own.upper)
            bounds = Bounds(lower.where(is_held, -math.inf), upper.where(is_held, math.inf))
        places, clock = self.own(torch.arange(self.size)).tolist(), self.clock_place if self.clock else None
        condition = own.condition and replace(own.condition, own=places, clock=clock)
        return FeasibleSet(rise, fall, lots, self.state(own.units), bounds, condition)

    @cached_property
    def _layout(self) -> tuple[Tensor, Tensor]:
        """For each coordinate of a state: which of the user's it belongs to, and its k. The time comes after theirs."""
        pending = [(item, k) for k in range(self.lead_periods) for item, lead in enumerate(self.leads) if k < lead]
        items, periods = zip(*pending, *[(self.dim, 0)] * bool(self.clock), *enumerate(self.leads), strict=True)
        return torch.tensor(items), torch.tensor(periods)

    @cached_property
    def _undated_layout(self) -> tuple[Tensor, Tensor]:
        return replace(self, clock=None)._layout

    @cached_property
    def _places(self) -> Tensor:
        """The reverse, by k and then by the user's coordinate. Past a lead time, it is the position."""
        (items, periods), places = self._layout, torch.arange(self.size)
        table = pad(self.position(places), (0, 1), value=self.size + self.clock_place).repeat(self.lead_periods + 2, 1)
        table[periods, items] = places
        return table

    @cached_property
    def _later(self) -> Tensor:
        return self._places[self._layout[1] + 1, self._layout[0]]

    @cached_property
    def _due(self) -> Tensor:
        """For each coordinate: that which will be the user's own in the next period."""
        return self._places[1, self._layout[0]]

    @cached_property
    def _earlier(self) -> Tensor:
        return self._places[(self._layout[1] - 1).clamp(min=0), self._layout[0]]


def with_time(state: Tensor, t: Time, dim: int) -> Tensor:
    """Put the time before the `dim` positions."""
    pending, positions = state.tensor_split([-dim], -1)
    return torch.cat([pending, as_time(t).to(state).expand_as(state[..., :1]), positions], -1)
