"""Steps of the uncontrolled state, and the environment that they are simulated in."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.learner.plan import PathPlan
from impulse_rl.numerics.random import Random
from impulse_rl.problem.bounds import Bounds
from impulse_rl.problem.costs import Costs
from impulse_rl.problem.period import mean_period
from impulse_rl.scaling.region import Region
from impulse_rl.scaling.scales import Scales

CHUNK = 2**20  # numbers simulated at a time


@dataclass(frozen=True)
class Transitions:
    x: Tensor  # (n, dim)
    f: Tensor  # (n,), the cost per unit of time during the step, with what the bounds charge
    dt: Tensor  # (n,)
    after: Tensor  # (n, branches, dim), where x went
    weights: Tensor  # (n, branches), summing to the chance that the problem goes on
    # In continuous time with a bound: the chance of each branch that met it, and what the bound charged
    met: Tensor | None = None  # (n, 2, branches)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> "Transitions":
        met = None if self.met is None else self.met[rows]
        return Transitions(self.x[rows], self.f[rows], self.dt[rows], self.after[rows], self.weights[rows], met)

    @property
    def branches(self) -> int:
        return self.weights.shape[1]

    def mean(self, values: Tensor) -> Tensor:
        """Over the branches. Those in which the problem has ended count as 0."""
        return (values * self.weights).sum(1)

    def rescued(self, value_after: Tensor, intervene: Tensor) -> tuple["Transitions", Tensor]:
        """In continuous time, a jump can be made just as the state meets a bound, and so spare what that charges.

        Return the steps without those charges where such a jump pays, and the branches in which it does.
        """
        if self.met is None:
            return self, torch.zeros_like(value_after, dtype=torch.bool)
        chance, charge = self.met.unbind(1)
        pays = (chance > 0) & (intervene < charge + value_after.where(self.weights > 0, 0))
        spared = (chance * charge).where(pays, 0).sum(1) / self.dt
        return replace(self, f=self.f - spared, weights=chance.where(pays, self.weights)), pays

    def fill(self, other: "Transitions") -> None:
        """Copy those in. Any branches that they lack go nowhere, and have no weight."""
        self.x[:], self.f[:], self.dt[:], count = other.x, other.f, other.dt, other.branches
        self.after[:, :count], self.after[:, count:] = other.after, other.x[:, None]
        self.weights[:, :count] = other.weights
        if self.met is not None and other.met is not None:
            self.met[..., :count] = other.met

    def blocks(self, rows: int) -> Iterator["Transitions"]:
        return (self[start : start + rows] for start in range(0, len(self), rows))


@dataclass(frozen=True)
class Environment:
    """All that the learner may know of a problem."""

    dynamics: Dynamics
    costs: Costs
    scales: Scales
    region: Region

    def simulate(self, paths: PathPlan, random: Random, confined: bool = True) -> Transitions:
        """Paths that may fork at every step, and go on along one branch.

        They stay in the region if they start all over it, or if it has bounds. With `confined` false, a step that
        leaves it or passes a bound is still recorded as it was.
        """
        x, dim, rows = self._starts(paths, random), self.costs.dim, paths.count * paths.steps
        room, watched = min(paths.branches, paths.atoms), self.costs.bounds.walls and not self.dynamics.period
        shapes = [(dim,), (), (), (room, dim), (room,), (2, room)]
        steps = Transitions(*(x.new_zeros(rows, *shape) for shape in (shapes if watched else shapes[:-1])))
        stay_inside = paths.starts == "scaled" or self.costs.bounds.finite
        row, drawn = 0, room if self.dynamics.shares_moves(paths.branches) else paths.branches
        used = min(room, 2)  # a lone branch would pass for a noisy one
        for step in range(paths.steps):
            for part in x.split(max(1, CHUNK // (drawn * dim))):
                new = self._step(part, paths, random, self.costs if confined else replace(self.costs, bounds=Bounds()))
                inside = self.region.confine(new.after) if stay_inside else new.after
                steps[row : row + len(part)].fill(replace(new, after=inside) if confined else new)
                row, used = row + len(part), max(used, new.branches)
                if step + 1 < paths.steps:
                    part.copy_(_one_branch(inside, new.weights, random))
        met = None if steps.met is None else steps.met[..., :used]
        return replace(steps, after=steps.after[:, :used], weights=steps.weights[:, :used], met=met)

    def _step(self, x: Tensor, paths: PathPlan, random: Random, costs: Costs) -> Transitions:
        """One from each of the states `(n, dim)`. On the line, more branches than atoms are condensed."""
        dynamics, dt = self.dynamics, self._time_steps(x, paths)
        if paths.branches <= paths.atoms:
            moved = dynamics.fork(x, dt, paths.branches, random)
            weights = dt.new_full((len(x), paths.branches), 1 / paths.branches)
        elif dynamics.period:
            moves_as = partial(dynamics.moves, x, dt, paths.branches, random=random)
            charges, after, weights = mean_period(costs, x, moves_as, dynamics.period, paths.atoms)
            return Transitions(x, charges / dt, dt, after, weights)
        else:
            moves = dynamics.moves(x, dt, paths.branches, paths.atoms, random)
            moved, weights = (x + moves.values)[..., None], moves.weights
        after, cost, alive = costs.close_period(x[:, None], moved, dt[:, None])
        met = None
        if costs.bounds.walls and not dynamics.period:
            chances = weights.where((after != moved).any(-1) | (alive == 0), 0)
            met = torch.stack([chances, costs.bounds.stop(moved).cost], 1)
        return Transitions(x, (cost * weights).sum(1) / dt, dt, after, weights * alive, met)

    def _starts(self, paths: PathPlan, random: Random) -> Tensor:
        if paths.starts == "uniform":
            return self.scales.range.at(random.uniform(paths.count), random)
        return self.region.sample(paths.count, random)

    def _time_steps(self, x: Tensor, paths: PathPlan) -> Tensor:
        """Those given, or else steps that cover a set share of the local length scale."""
        if dt := self.dynamics.period or paths.dt:
            return torch.full_like(x[:, 0], dt)
        share, length, r = paths.step_share, self.region.length(x), self.costs.fade
        pace = self.dynamics.motion(x, length, r).pace(share * length) + r / share**2
        return self.dynamics.usable_dt(1 / pace)


def _one_branch(ends: Tensor, weights: Tensor, random: Random) -> Tensor:
    """For each state, one of its next states `(n, atoms, dim)`, drawn with its weight."""
    atom = (weights.cumsum(1)[:, :-1] < weights.sum(1, keepdim=True) * random.uniform(len(ends), 1)).sum(1)
    return ends[torch.arange(len(ends), device=ends.device), atom]
