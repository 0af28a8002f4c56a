"""The experience that the learner gets: simulated once, then reused."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.learner.plan import PathPlan
from impulse_rl.numerics.interpolation import bin_means, evenly
from impulse_rl.numerics.random import Random
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.region import Region
from impulse_rl.scaling.scales import Scales

ATOMS = 96  # on the line, the most next states kept for each state
CHUNK = 2**20  # numbers simulated at a time


@dataclass(frozen=True)
class Transitions:
    x: Tensor  # (n, dim)
    f: Tensor  # (n,), the running cost at x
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

    def simulate(self, paths: PathPlan, random: Random) -> Transitions:
        """Paths that fork at every step, and go on along the first branch."""
        x = self._starts(paths, random)
        rows, dim, kept = paths.count * paths.steps, self.costs.dim, kept_branches(paths.branches, self.costs.dim)
        edges = (_atom_edges(paths.branches) if kept < paths.branches else torch.arange(kept + 1)).to(x.device)
        states, times, after = x.new_empty(rows, dim), x.new_empty(rows), x.new_empty(rows, len(edges) - 1, dim)
        row = 0
        for _ in range(paths.steps):
            for part in x.split(max(1, CHUNK // (paths.branches * dim))):
                dt = self._time_steps(part, paths)
                ends = self.dynamics.fork(part, dt, paths.branches, random)
                if paths.starts == "scaled" or self.costs.bounds.finite:
                    ends = self.region.confine(ends)
                block = slice(row, row + len(part))
                states[block], times[block], after[block] = part, dt, _condensed(part, ends, edges)
                part.copy_(ends[:, 0])
                row += len(part)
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


def kept_branches(branches: int, dim: int) -> int:
    """Only on the line can next states be sorted, and their neighbours averaged."""
    return min(branches, ATOMS) if dim == 1 else branches


def _atom_edges(branches: int) -> Tensor:
    """Cut ranks into bins that shrink to single draws in the tails, so fat tails and skew survive."""
    furthest = torch.special.ndtri(torch.tensor(0.5 / branches))
    inner = (torch.special.ndtr(evenly(-1, 1, ATOMS + 1) * furthest) * branches).round().long()
    return torch.cat([inner, torch.tensor([0, branches])]).unique()


def _condensed(x: Tensor, ends: Tensor, edges: Tensor) -> Tensor:
    if len(edges) - 1 == ends.shape[1]:
        return ends
    return (x + bin_means((ends[..., 0] - x).sort(1).values, edges))[..., None]
