"""A problem, and its one step."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from impulse_rl.numerics import TINY, Function
from impulse_rl.numerics.random import Random
from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.clock import Clock, Time, Timed, at
from impulse_rl.problem.coordinates import Coordinates, JumpCost
from impulse_rl.problem.dynamics.base import PROBE_BRANCHES, Dynamics, Motion
from impulse_rl.problem.feasible import FeasibleSet

NO_COST_DIGITS = 25  # a fixed cost that is 0 to this many decimals is a power of TINY, and not a fee
SNAPSHOTS, STEADY_TIMES = 6, 512  # the times at which a problem that changes is measured
VANISHING = 1e-9  # of the gain rate: a discount that changes no digit shown, but keeps a policy's equations solvable


class Move(NamedTuple):
    """What the dynamics did to the user's coordinates. It may fork them into branches, by broadcasting."""

    x: Tensor  # (..., dim), where they went
    dt: Tensor  # (...), the time that passed
    cut: dict[int, Tensor] | None = None  # if they were watched all the way: what each bound cut off meanwhile


class Jumped(NamedTuple):
    x: Tensor
    cost: Tensor  # l
    last_cost: Tensor  # that of the bound, if the problem ends there
    alive: Tensor


class Step(NamedTuple):
    """From just before one decision to just before the next. Costs are discounted to its start."""

    x: Tensor  # (..., size)
    xi: Tensor  # (..., size), 0 for waiting
    decided: Tensor  # (..., size), after the jump
    move: Move
    after: Tensor  # (..., size)
    jump_cost: Tensor  # (...)
    running_cost: Tensor  # (...), of f and of the bounds
    alive: Tensor  # (...), 1, or 0 where the problem has ended


@dataclass(frozen=True, eq=False)
class Problem:
    """Its fields are in the user's coordinates. `step` takes whole states, as `Coordinates` lays them out.

    With model.r=0, the value solves the same equations as ever with f - g in the place of f. The average cost, or gain,
    g is one more unknown, and the level of the value is free. So as in relative value iteration, a solver takes g to
    be `gain_rate` times the value at one state. That fixes both, with no equation added.
    """

    dynamics: Dynamics
    f: Function  # (..., dim) -> (...)
    l: JumpCost  # infinite for a jump in a forbidden direction
    r: float
    feasible: FeasibleSet
    reference: Tensor  # (dim,), an ordinary state, at which the fixed cost is read
    gain_rate: float = 0.0  # positive if the long-run average is asked for
    charge: Literal["opening", "closing", "trapezoid"] = "opening"  # where f is read: before the move, after, or both
    l_uses_state: bool = False
    lead_times: tuple[float, ...] = ()  # for each coordinate, if any has one
    reduced: "Problem | None" = None  # the same on the position alone, if lead_time.py can reduce it to that
    overhead: Function | None = None  # of a reduced problem: the cost that comes before any jump can arrive
    x_range: Tensor | None = None  # (2, dim), if the user gave one
    start: Tensor | None = None  # (dim,), if the user gave one
    names: tuple[str, ...] = ("x",)
    clock: Clock | None = None  # with one, f, l and the overhead may be `Timed`
    terminal: Function | None = None  # the cost at the horizon, if there is one
    end_rate: float = 0.0  # one over the longest time that matters, where neither r nor the gain rate says that

    def step(self, x: Tensor, xi: Tensor | None, move: Callable[[Tensor, Tensor | None], Move]) -> Step:
        """One period, or a short time if there is none: jump, move, meet the bounds, pay f, and receive what is due.

        Without `xi`, it starts after the jump. `move` gets the user's x, and the time if there is a clock. All that is
        simulated or listed goes through here. Only the grids of continuous time take no steps, and read f and the
        bounds themselves.
        """
        coordinates, nought = self.coordinates, x.new_zeros(())
        decided, jump_cost, last_cost, goes_on = (x, nought, nought, nought + 1) if xi is None else self.jump(x, xi)
        start, t = coordinates.own(decided), coordinates.time(decided)
        if t is not None and t.min() == t.max():  # one law for all is much quicker to draw from
            t = t.flatten()[:1]
        moved, dt, cut = move(start, t)
        moved = self.feasible.tidy(moved)
        after, cost, alive = self.bounds.stop(moved)
        if cut is not None:  # a path that was seen to touch a bound can still jump off it in time
            touches = (after == moved).all(-1)
            cost, alive = cost.masked_fill(touches, 0), alive.masked_fill(touches, 1)

        f, decay = at(self.f, t), (-self.r * dt).exp()
        if self.charge == "trapezoid":
            cost = decay * cost + (f(start) + decay * f(after)) * dt / 2
            for side, amount in (cut or {}).items():
                cost = cost + decay.sqrt() * self.bounds.price(side) * amount
        else:
            cost = cost + f(after if self.charge == "closing" else start) * dt
        if coordinates.lead_periods:  # the next period opens with what is due, as far as that fits
            after, overflow, _ = self.bounds.stop(self.feasible.tidy(after + coordinates.due(decided)))
            cost = cost + decay * overflow
        if self.clock and t is not None:
            t, is_over = self.clock.after(t, dt[..., None])
            if self.terminal and is_over.any():
                cost = cost + (decay * alive * self.terminal(after)).where(is_over[..., 0], 0)
                alive = alive * ~is_over[..., 0]
        if xi is not None and self.bounds.absorbing:
            after, moved = (part.where(goes_on[..., None] > 0, start) for part in (after, moved))
            cost, alive = cost.where(goes_on > 0, last_cost), alive * goes_on
        after = coordinates.shifted(decided, after, t)
        return Step(x, nought if xi is None else xi, decided, Move(moved, dt, cut), after, jump_cost, cost, alive)

    def jump(self, x: Tensor, xi: Tensor, landing: Tensor | None = None) -> Jumped:
        """Pay for the jumps. One that lands on an absorbing bound ends the problem. `landing` is x + xi, if at hand."""
        landing = self.state_feasible.tidy(x + xi) if landing is None else landing
        cost = self.state_l(xi, x).where(xi.any(-1), 0)
        if not self.bounds.absorbing:
            return Jumped(landing, cost, x.new_zeros(()), x.new_ones(()))
        _, last_cost, alive = self.bounds.stop(self.coordinates.own(landing))
        return Jumped(landing, cost, last_cost, alive)

    def at(self, t: Time) -> "Problem":
        """The problem with no clock, as it is at the time t. What does not change stays the same object."""
        if self.clock is None:
            return self
        parts = {"f": at(self.f, t), "l": at(self.l, t), "overhead": at(self.overhead, t)}
        parts |= {"dynamics": self.dynamics.at(t), "feasible": self.feasible.at(t), "reduced": None}
        return replace(self, **parts, clock=None, terminal=None, gain_rate=0.0, end_rate=self.effective_r - self.r)

    def some_times(self, most: int = STEADY_TIMES) -> list[float]:
        """Spread over the clock, or just 0 if there is none."""
        return self.clock.some_times(most) if self.clock else [0.0]

    def waiting_parts(self) -> Hashable:
        """Of those that may change with time, the ones that say what waiting brings."""
        return self.dynamics, self.f

    def jumping_parts(self) -> Hashable:
        return self.l, self.feasible

    @cached_property
    def all_along(self) -> list["Problem"]:
        """As it is at many times. There are fewer if the moves depend on the state, as they then take long to try."""
        most = STEADY_TIMES if self.dynamics.steady and self.period else SNAPSHOTS
        return [self.at(t) for t in self.some_times(most)]

    @cached_property
    def snapshots(self) -> list["Problem"]:
        """As it is at a few times, with that of its largest moves. The terminal cost is spread over the horizon."""
        if self.clock is None:
            return [self]
        x, moments = self.reference[None], [self.at(t) for t in self.clock.some_times(SNAPSHOTS)]
        if self.dynamics.is_timed:
            moments.append(max(self.all_along, key=lambda now: float(now.motion(x, 1 + x.abs()).pace(1 + x.abs()))))
        return [now.charging(self.end_rate, self.terminal) for now in moments] if self.terminal else moments

    def charging(self, rate: float, cost: Function) -> "Problem":
        """With an f that also counts a `cost` that comes at this rate."""
        return replace(self, f=lambda x: self.f(x) + rate * cost(x))

    @cached_property
    def coordinates(self) -> Coordinates:
        leads = tuple(round(time / self.period) for time in self.lead_times if self.period)
        return Coordinates(leads or (0,) * self.dim, self.clock)

    @cached_property
    def state_l(self) -> JumpCost:
        return self.coordinates.jump_cost(self.l)

    @cached_property
    def state_feasible(self) -> FeasibleSet:
        return self.coordinates.feasible(self.feasible)

    @property
    def lead_time(self) -> float:
        """The longest."""
        return max(self.lead_times, default=0.0)

    @property
    def simplest(self) -> "Problem":
        """The form in which to solve it."""
        return self.reduced or self

    @property
    def simulated(self) -> "Problem":
        """The form in which to step it. Without a period, pending jumps have no coordinates, and x is the position."""
        return self if self.period else self.simplest

    @property
    def line(self) -> "Problem | None":
        """The same problem on the line, if one number says all that a policy needs to know."""
        return self.simplest if self.dim == 1 and not self.simplest.lead_time else None

    @property
    def dim(self) -> int:
        return len(self.reference)

    @property
    def period(self) -> float:
        return self.dynamics.period

    @property
    def bounds(self) -> Bounds:
        return self.feasible.bounds

    @property
    def effective_r(self) -> float:
        """One over the longest time that matters. It is r, if there is a discount."""
        return self.r + self.gain_rate + self.end_rate

    def called(self, k: int) -> str:
        """A coordinate, in a message."""
        return f"coordinate {k}" if self.names[k] == f"x{k}" else repr(self.names[k])

    def averaged(self, gain_rate: float) -> "Problem":
        return replace(self, r=VANISHING * gain_rate, gain_rate=gain_rate)

    def motion(self, x: Tensor, length: Tensor) -> Motion:
        """At the states `(n, dim)`, as it looks over distances like `length`. If it changes, its mean over time."""
        if not self.dynamics.is_timed:
            return self.dynamics.motion(x, length, self.effective_r)
        motions = [now.motion(x, length) for now in self.all_along]
        means, variances = torch.stack([torch.stack([each.mean, each.variance]) for each in motions]).mean(0)
        return Motion(means, variances)

    @cached_property
    def fixed_costs(self) -> Tensor:
        """The cost of a vanishing jump along each axis, in each allowed direction, at the cheapest time."""
        axes = torch.eye(self.dim, dtype=torch.float64)
        xi = TINY * torch.cat([axes[self.feasible.rise > 0], -axes[self.feasible.fall > 0]])
        times = self.some_times() if isinstance(self.l, Timed) else [0.0]
        return torch.stack([at(self.l, t)(xi, self.reference) for t in times]).amin(0)

    @cached_property
    def fixed_cost(self) -> float:
        """The least of them."""
        return float(self.fixed_costs.min())

    @cached_property
    def money(self) -> float:
        """The problem's own unit of it: the fixed cost, or without one, what a period's move puts at stake."""
        if self.has_fixed_cost or not self.period:
            return self.fixed_cost
        x = self.reference[None]
        moved = self.dynamics.fork(x, x.new_tensor([self.period]), PROBE_BRANCHES, Random(0, "money"))[0]
        after, cost, _ = self.bounds.stop(moved)
        return float((cost + (self.f(after) - self.f(x)) * self.period).abs().nanmean().nan_to_num(0, 0)) or 1.0

    @property
    def has_fixed_cost(self) -> bool:
        return round(self.fixed_cost, NO_COST_DIGITS) > 0

    def travel_cost(self, x: Tensor, y: Tensor) -> Tensor:
        """About what it costs to get from x to y, in several jumps if the cap calls for that."""
        pieces = ((y - x).abs().amax(-1) / self.feasible.cap).clamp(min=1)
        return pieces * self.l((y - x) / pieces[..., None], x)

    def with_overhead(self, value: Function) -> Function:
        """A solver's value, with what comes before any jump can arrive."""
        overhead = self.overhead
        return value if overhead is None else lambda x: value(x) + overhead(x)
