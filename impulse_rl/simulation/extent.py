"""How far a solver's region must reach, found like the scales: from simulated steps and pointwise costs."""

import math

import torch
from torch import Tensor

from impulse_rl.problem.model import Costs
from impulse_rl.simulation.motion import measure_motion
from impulse_rl.simulation.regions import Ball, Mesh
from impulse_rl.simulation.scales import Scales, wander_distance
from impulse_rl.simulation.simulators import Random, Simulator, branch, usable_dt

E_FOLDS = 12  # how unlikely, after discounting, the process must be to reach the end of a mesh


def build_mesh(scales: Scales, simulator: Simulator, costs: Costs) -> Mesh:
    center, width, (low, high) = float(scales.center), float(scales.width), scales.x_range[:, 0].tolist()
    places = scales.focus or ((center, width),)
    focus = (((low + high) / 2, (high - low) / 2, 0.25), *((*place, 0.45 / len(places)) for place in places))
    ends = [_mesh_end(scales, simulator, costs, side) for side in (-1, 1)]
    return Mesh(ends[0], ends[1], center, width, focus, costs.bounds)


def build_ball(scales: Scales, simulator: Simulator, costs: Costs) -> Ball:
    center, random = scales.center[None], Random(0, "ball")
    covers_range = ((scales.x_range - center).abs() / scales.width).max()
    axes = scales.width * covers_range.clamp(min=2)
    wander = 3 * (wander_distance(simulator, costs, scales.center) / axes).norm()
    dt = usable_dt(simulator, center.new_tensor([0.5 / scales.rate]))
    moves = (branch(simulator, center, dt, 2047, random)[0] - center) / axes
    spread = torch.nn.functional.normalize(moves + 1e-12 * random.normal(*moves.shape), dim=-1)
    return Ball(scales.center, axes, float((1 + wander).clamp(2, 4)), torch.cat([spread, -spread]), costs.bounds)


def outward_probes(scales: Scales, costs: Costs, side: int) -> tuple[Tensor, Tensor]:
    """States `(n, 1)` ever further towards one end of the line, while f stays in reason, and their lengths."""
    center, width, bound = float(scales.center), float(scales.width), costs.bounds[side > 0]
    steps = 2.0 ** torch.arange(0, 22, 0.25, dtype=torch.float64)[:, None]
    length = width * steps
    x = center + side * (length - width)
    if math.isfinite(bound):
        length = abs(bound - center) / steps
        x = bound - side * length
    in_range = side * x[:, 0] <= (side * scales.x_range).max()
    f = costs.f(x).abs()
    ordinary = f[in_range].nan_to_num(0, 0).sum() + f[:8].nan_to_num(0, 0).min() + scales.cost * scales.rate
    count = max(2, int((f < 1e10 * ordinary).cumprod(0).sum()))
    return x[:count], length[:count]


def _mesh_end(scales: Scales, simulator: Simulator, costs: Costs, side: int) -> float:
    """Walk outwards until the discounted chance of getting that far outweighs the growth of f."""
    x, length = outward_probes(scales, costs, side)
    motion = measure_motion(simulator, x, length, costs.r)
    drift, variance = side * motion.mean[:, 0], motion.variance[:, 0]
    # The chance falls as exp(-∫θ dx), where variance θ²/2 + drift θ = r.
    theta = 2 * costs.r / (drift + (drift**2 + 2 * costs.r * variance).sqrt()).clamp(min=1e-300)
    x, edge = x[:, 0], float((side * scales.x_range).max()) + float(scales.width)
    beyond = side * x[:-1] >= edge
    folds = (theta[:-1].minimum(theta[1:]) * x.diff().abs()).clamp(max=E_FOLDS / 4).where(beyond, 0).cumsum(0)
    f = costs.f(x[1:, None]).abs() + scales.cost * scales.rate
    enough = folds >= E_FOLDS + (f / f[: int((~beyond).sum()) + 1].max()).log().clamp(min=0)
    # Or until well past the point where waiting plainly costs more than jumping home.
    home = x[1:, None] - scales.center
    waiting = (costs.f(x[1:, None]) - costs.f(scales.center[None])) / (motion.pace(length)[1:] + costs.r)
    urgency = (waiting / (3 * costs.l(-home))).nan_to_num(0).flip(0).cummin(0).values.flip(0)
    enough |= urgency.log().clamp(1.5, 8).where((urgency > 1) & beyond, 0).cumsum(0) >= 15
    if not simulator.gaussian:  # one step from the range must stay on the mesh
        ends = scales.x_range.clamp(*sorted((float(x[0]), float(x[-1]))))
        dt = usable_dt(simulator, x.new_full((2,), 0.1 / scales.rate))
        furthest = (side * branch(simulator, ends, dt, 16384, Random(0, "end")) - side * ends[:, None]).max()
        enough &= side * x[1:] >= edge + 1.5 * furthest
    enough |= ~torch.cat([theta[2:], theta[-1:]]).isfinite()
    return float(x[1:][enough][0] if enough.any() else x[-1])
