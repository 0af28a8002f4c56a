"""One step of a state that a policy controls: from just after a decision to just before the next."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.numerics.random import Random
from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.costs import Costs, on_last
from impulse_rl.problem.limits import Limits

BANK_NUMBERS, BANK_ROWS = 2**21, (2**14, 2**17)  # moves that are drawn once: in all, and the fewest and most rows
TICK_SHARE = 0.25  # of the time in which the drift pulls the state back


StateOf = Callable[[Tensor, Tensor], Tensor]  # from the user's states (n, dim), and the jumps (n, k) that are pending


def position(x: Tensor, pending: Tensor) -> Tensor:
    """The state plus all that is on order."""
    return x + pending.sum(-1, keepdim=True)


def with_pipeline(x: Tensor, pending: Tensor) -> Tensor:
    """The state of a `Pipeline` before a decision, from stocks `(n, 1)` and what is due `(n, periods - 1)`."""
    return torch.cat([x, pending, torch.zeros_like(x)], -1).cumsum(-1)


class Process:
    """Decisions are about `dt` apart. A step goes there in ticks, which are periods or are at most `longest_tick`."""

    lead_time = 0.0
    state_of = staticmethod(position)

    def __init__(self, dynamics: Dynamics, costs: Costs, dt: float, longest_tick: float = math.inf) -> None:
        self.dynamics, self._charges = dynamics, costs
        self.costs = costs  # of a decision, in the coordinates of this process
        self._tick = float(dynamics.usable_dt(costs.home.new_tensor(min(dt, longest_tick))))
        self.ticks = max(1, math.floor(dt / self._tick))
        self.dt = self.ticks * self._tick
        self._bank: Tensor | None = None

    def lifted(self, x: Tensor) -> Tensor:
        """The user's states, in the coordinates of this process."""
        return x

    def confined(self, y: Tensor) -> Tensor:
        """The nearest states that a decision could leave."""
        return self._charges.bounds.clamp(y, 0)

    def banked(self, random: Random) -> Self:
        """If the moves do not depend on the state, they are drawn once, and each step then only picks some.

        Each coordinate of the noise takes every quantile once, so that the bank adds no error to speak of.
        """
        banked, dim = copy.copy(self), max(self.dynamics.noise_dim, 1)
        if self.dynamics.steady:
            rows = min(max(BANK_NUMBERS // dim, BANK_ROWS[0]), BANK_ROWS[1])
            ranks = random.uniform(dim, rows).argsort(1).T[:, None, : self.dynamics.noise_dim]
            noise = torch.special.ndtri((ranks.double() + 0.5) / rows)
            origin = noise.new_zeros(rows, 1, self._charges.dim)
            pairs = self.dynamics.step(origin, self._time(origin), torch.cat([noise, -noise], 1))
            banked._bank = pairs.expand(-1, 2, -1)
        return banked

    def step(self, y: Tensor, branches: int, random: Random) -> tuple[Tensor, Tensor]:
        """The next states `(k, n, branches, dim)` and the costs, from k sets of states that share their noise."""
        x, total = self._advance(y[:, :, None], branches, random)
        for tick in range(1, self.ticks):
            x, cost = self._advance(x, branches, random)
            total = total + math.exp(-self.costs.r * tick * self._tick) * cost
        return x, total.expand(x.shape[:-1])

    def _advance(self, y: Tensor, branches: int, random: Random) -> tuple[Tensor, Tensor]:
        costs, tick = self._charges, self._tick
        x, cost, _ = costs.close_period(y, self._moved(y, branches, random), tick)
        if not self.dynamics.period:  # f runs on between the two ends of the step
            cost = cost + (math.exp(-costs.r * tick) * costs.f(x) - costs.f(y)) * tick / 2
        return x, cost

    def _moved(self, y: Tensor, branches: int, random: Random) -> Tensor:
        """The branches are antithetic pairs."""
        paths, pairs = y.shape[1], (branches + 1) // 2
        if self._bank is not None:
            return y + self._bank[random.integers(len(self._bank), paths, pairs)].flatten(1, 2)[:, :branches]
        noise = random.normal(paths, pairs, self.dynamics.noise_dim)
        moved = self.dynamics.step(y, self._time(y), torch.cat([noise, -noise], 1)[:, :branches])
        return moved.expand(-1, paths, branches, -1)

    def _time(self, like: Tensor) -> Tensor:
        return like.new_full((1,), self._tick)


class Pipeline(Process):
    """One stock with a lead time, where a bound makes each pending jump matter.

    Coordinate k is the stock plus all that arrives within k periods. The last also counts the jump that is being
    decided, so it alone can be moved, and before a decision it equals the one before it.
    """

    state_of = staticmethod(with_pipeline)

    def __init__(self, dynamics: Dynamics, costs: Costs, dt: float, periods: int) -> None:
        super().__init__(dynamics, costs, dt)
        self.lead_time, self._periods = periods * dynamics.period, periods
        own, free = costs.limits, Limits.none(periods + 1)
        rise, fall, lot = (torch.nn.functional.pad(part, (periods, 0)) for part in (own.rise, own.fall, own.lot))
        self.costs = replace(
            costs,
            f=lambda x: costs.f(x[..., :1]),
            l=on_last(costs.l),
            home=self.lifted(costs.home),
            bounds=Bounds(),
            limits=replace(free, rise=rise, fall=fall, lot=lot, unit=free.unit + costs.allowed.unit),
        )

    def lifted(self, x: Tensor) -> Tensor:
        """With nothing on order."""
        return x.expand(*x.shape[:-1], self._periods + 1).clone()

    def confined(self, y: Tensor) -> Tensor:
        way, before = float(self._charges.limits.one_way), y[..., -2:-1]
        return torch.cat([y[..., :-1], y[..., -1:].where(way * (y[..., -1:] - before) >= 0, before)], -1)

    def _advance(self, y: Tensor, branches: int, random: Random) -> tuple[Tensor, Tensor]:
        stock, due = y[..., :1], y[..., 1:2]
        closed, cost = super()._advance(stock, branches, random)
        arrived, overflow, _ = self._charges.bounds.stop(closed + due - stock)
        later = torch.cat([y[..., 1:], y[..., -1:]], -1) - due
        return arrived + later, cost + math.exp(-self.costs.r * self._tick) * overflow


def longest_tick(dynamics: Dynamics, costs: Costs, center: Tensor, width: Tensor) -> float:
    """A longer step of Euler's would overshoot where the drift pulls the state back."""
    if dynamics.period or dynamics.steady:
        return math.inf
    x = costs.bounds.clamp(torch.cat([center[None], center + width.diag() / 2]), 0)
    drift = dynamics.motion(x, width.expand_as(x), costs.fade).mean
    slopes = (drift[1:] - drift[0]).diag() / (x[1:] - center).diag()
    return float(TICK_SHARE / slopes.nan_to_num(0, 0, 0).abs().max())
