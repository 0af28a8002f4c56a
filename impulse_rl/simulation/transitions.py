"""The experience that the learner gets: simulated once, then reused."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.config.schema import PathSettings
from impulse_rl.problem.model import Costs
from impulse_rl.simulation.motion import measure_motion
from impulse_rl.simulation.regions import Mesh, Region
from impulse_rl.simulation.scales import Scales
from impulse_rl.simulation.simulators import Random, Simulator, branch, usable_dt

ATOMS = 96  # in one dimension, the most next states kept for each state
CHUNK = 2**20  # steps simulated at a time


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


def simulate(
    simulator: Simulator, costs: Costs, scales: Scales, region: Region, paths: PathSettings, random: Random
) -> Transitions:
    """Simulate paths that fork at every step and go on along the first branch. `paths` has no auto sizes."""
    count, branches = int(paths.count), int(paths.branches)
    if paths.starts == "uniform":
        x = scales.states_at(random.uniform(count), random, costs)
    else:
        x = region.sample(count, random)
    rows, condensed = count * paths.steps, costs.dim == 1 and branches > ATOMS
    edges = _atom_edges(branches) if condensed else torch.arange(branches + 1)
    weights = (edges.diff().double() / branches).to(x.device)
    states, times, after = (
        x.new_empty(rows, costs.dim),
        x.new_empty(rows),
        x.new_empty(rows, len(weights), costs.dim),
    )
    row = 0
    for _ in range(paths.steps):
        moved = []
        for part in x.split(max(1, CHUNK // (branches * costs.dim))):
            if fixed := simulator.period or (None if paths.dt == "auto" else paths.dt):
                dt = torch.full_like(part[:, 0], fixed)
            else:
                dt = usable_dt(simulator, _time_steps(simulator, costs, scales, region, part, count))
            ends = branch(simulator, part, dt, branches, random)
            if paths.starts == "scaled" or any(map(math.isfinite, costs.bounds)):
                ends = region.confine(part[:, None], ends)
            block = slice(row, row := row + len(part))
            states[block], times[block] = part, dt
            moved.append(ends[:, 0].clone())
            if condensed:
                ends = (part + bin_means((ends[..., 0] - part).sort(1).values, edges.to(x.device)))[..., None]
            after[block] = ends
        x = torch.cat(moved)
    return Transitions(states, torch.cat([costs.f(part) for part in states.split(CHUNK)]), times, after, weights)


def budget_fineness(count: int) -> float:
    """How much finer than usual a spline's steps and landing points should be for `count` paths.

    With antithetic pairs, more paths remove no noise. What is left is the error of discretising, so they buy that down.
    """
    return min(max(math.sqrt(count / 4096), 1), 2.5)


def _time_steps(simulator: Simulator, costs: Costs, scales: Scales, region: Region, x: Tensor, count: int) -> Tensor:
    """Steps that cover a set share of the local length scale.

    Antithetic Gaussian steps are as informative when tiny, so they are made tiny and the time-step bias goes;
    the limit is rounding, which comes sooner in a float32 network. Other steps must stand out from noise.
    """
    tiny = 1e-3 / budget_fineness(count) if isinstance(region, Mesh) else 0.04
    share = torch.full_like(x, tiny if simulator.gaussian else 0.1)
    length = region.length(x)
    if isinstance(region, Mesh):  # the last cells take long steps, so that they feel the end of the mesh
        from_end = 0.5 - (region.position(x)[:, None] - 0.5).abs()
        share = share.maximum(0.1 * torch.exp(-((from_end / 0.015) ** 2)))
        if not simulator.gaussian:
            length = length.maximum(scales.width.to(x) / 2)
    motion = measure_motion(simulator, x, length, costs.r)
    return 1 / (motion.pace(share * length) + costs.r / share[:, 0] ** 2)


def _atom_edges(branches: int) -> Tensor:
    """Cut ranks into bins that shrink to single draws in the tails, so fat tails and skew survive."""
    scores = torch.linspace(-1, 1, ATOMS + 1, dtype=torch.float64) * torch.special.ndtri(torch.tensor(0.5 / branches))
    inner = (torch.special.ndtr(scores) * branches).round().long()
    return torch.cat([inner, torch.tensor([0, branches])]).unique()


def bin_means(values: Tensor, edges: Tensor) -> Tensor:
    """The mean of each row of `values` between consecutive column indices `edges`."""
    return torch.nn.functional.pad(values.cumsum(1), (1, 0))[:, edges].diff(dim=1) / edges.diff()
