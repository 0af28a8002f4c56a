"""Steps of the uncontrolled state, and the environment that they are simulated in."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.learner.plan import PathPlan
from impulse_rl.numerics.atoms import atom_edges
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.region import Region
from impulse_rl.scaling.scales import Scales

CHUNK = 2**20  # numbers simulated at a time


@dataclass(frozen=True)
class Transitions:
    x: Tensor  # (n, dim)
    f: Tensor  # (n,), the running cost during the step
    dt: Tensor  # (n,)
    after: Tensor  # (n, branches, dim), where x went
    weights: Tensor  # (branches,), summing to 1

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor | slice) -> "Transitions":
        return Transitions(self.x[rows], self.f[rows], self.dt[rows], self.after[rows], self.weights)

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
        leaves it is still recorded as it was.
        """
        x, dim, rows = self._starts(paths, random), self.costs.dim, paths.count * paths.steps
        edges = atom_edges(paths.branches, paths.atoms).to(x.device)
        states, times, after = x.new_empty(rows, dim), x.new_empty(rows), x.new_empty(rows, len(edges) - 1, dim)
        stay_inside = paths.starts == "scaled" or self.costs.bounds.finite
        row = 0
        for step in range(paths.steps):
            for part in x.split(max(1, CHUNK // (paths.branches * dim))):
                dt = self._time_steps(part, paths)
                ends = self.dynamics.fork_condensed(part, dt, edges, random)
                inside = self.region.confine(ends) if stay_inside else ends
                block, row = slice(row, row + len(part)), row + len(part)
                states[block], times[block], after[block] = part, dt, inside if confined else ends
                if step + 1 < paths.steps:
                    part.copy_(_one_branch(inside, edges, random))
        f = torch.cat([self.costs.f(part) for part in states.split(CHUNK)])
        return Transitions(states, f, times, after, edges.diff().double() / paths.branches)

    def _starts(self, paths: PathPlan, random: Random) -> Tensor:
        if paths.starts == "uniform":
            return self.scales.range.at(random.uniform(paths.count), random)
        return self.region.sample(paths.count, random)

    def _time_steps(self, x: Tensor, paths: PathPlan) -> Tensor:
        """Those given, or else steps that cover a set share of the local length scale."""
        if paths.dt is not None:
            return torch.full_like(x[:, 0], paths.dt)
        share, length, r = paths.step_share, self.region.length(x), self.costs.r
        pace = self.dynamics.motion(x, length, r).pace(share * length) + r / share**2
        return self.dynamics.usable_dt(1 / pace)


def _one_branch(ends: Tensor, edges: Tensor, random: Random) -> Tensor:
    """For each state, one of its next states `(n, atoms, dim)`, drawn with its weight."""
    atom = torch.searchsorted(edges, random.integers(int(edges[-1]), len(ends)), right=True) - 1
    return ends[torch.arange(len(ends), device=ends.device), atom]
