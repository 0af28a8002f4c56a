"""How a controlled path is stepped: how long a step is, and what happens when it crosses a trigger."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.problem.model import Costs
from impulse_rl.simulation.extent import build_mesh
from impulse_rl.simulation.motion import measure_motion
from impulse_rl.simulation.regions import locate
from impulse_rl.simulation.scales import Scales
from impulse_rl.simulation.simulators import Random, Simulator, branch, usable_dt
from impulse_rl.solution.line_policy import LinePolicy


@dataclass(frozen=True)
class EvenClock:
    """The policy is consulted every `dt`: once a row for data, and often enough in several dimensions."""

    simulator: Simulator
    dt: float

    def advance(self, x: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """The states `(n, dim)` at the next decision, and the time `(n,)` that passed."""
        dt = usable_dt(self.simulator, torch.full_like(x[:, :1], self.dt))
        return self.simulator.step(x, dt, random.normal(len(x), self.simulator.noise_dim)), dt[:, 0]


class BridgeClock:
    """Watches the triggers of a one-dimensional policy continuously.

    Looking only at the ends of steps would be late by a term in √Δt. Instead a Brownian bridge decides whether
    a step touched a trigger, and if so the path stops there, part-way through. Each path has its own time, and
    steps lengthen away from the triggers.
    """

    def __init__(self, simulator: Simulator, costs: Costs, scales: Scales, policy: LinePolicy) -> None:
        self._simulator, self._bounds = simulator, costs.bounds
        self._nodes = torch.cat([build_mesh(scales, simulator, costs).nodes(257), policy.triggers]).unique()
        x = (self._nodes[1:] + self._nodes[:-1])[:, None] / 2
        fences = torch.cat([x.new_tensor([-math.inf]), policy.triggers, x.new_tensor([math.inf])])
        index = torch.searchsorted(fences, x[:, 0].contiguous())
        below, above = fences[index - 1, None], fences[index, None]
        # With a trigger on one side only, the state can roam much further than a jump carries it.
        home = measure_motion(simulator, scales.center[None], scales.width, costs.r)
        roams = home.variance / (4 * home.mean.abs() + (8 * costs.r * home.variance).sqrt()).clamp(min=1e-300)
        room = (scales.width.maximum(roams) + (x - scales.center).abs()).minimum((above - below) / 2)
        shortest = min((abs(a - b) for a, b in policy.pairs()), default=math.inf)
        length = (room / 8).minimum(
            (torch.minimum(x - below, above - x) / 2).maximum((room / 24).clamp(max=shortest / 4))
        )
        motion = measure_motion(simulator, x, 5 * length, costs.r)
        pace = motion.pace(length) + 40 * (motion.mean.abs() / room)[:, 0] + 50 * costs.r
        if simulator.gaussian:  # Euler's bias grows with the slopes of the coefficients
            slopes = [torch.gradient(v[:, 0], spacing=(x[:, 0],))[0] for v in (motion.mean, motion.variance.sqrt())]
            pace += 200 * (slopes[0].abs() + slopes[1] ** 2).clamp(max=100 * scales.rate)
        else:
            pace += 200 * scales.rate * (scales.width / room)[:, 0].clamp(0.3, 1)
        dt = usable_dt(simulator, 1 / pace.nan_to_num(scales.rate))
        variance = motion.variance[:, 0] * dt
        if not simulator.gaussian:  # quartiles see the diffusion and not the jumps
            ends = branch(simulator, x, dt, 1024, Random(0, "bridge"))[..., 0]
            variance = (ends.quantile(x.new_tensor([0.25, 0.75]), dim=1).diff(dim=0)[0] / 1.349) ** 2
        reach = 5 * variance.sqrt() + 2 * motion.mean[:, 0].abs() * dt
        self._table = torch.stack([dt, variance.maximum(1e-24 * length[:, 0] ** 2), below[:, 0], above[:, 0], reach], 1)
        self.dt = float(dt[(x - scales.center).abs().argmin()])

    def advance(self, x: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        dt, variance, below, above, reach = self._table[locate(self._nodes, x[:, 0])[0]].split(1, 1)
        after = self._simulator.step(x, dt, random.normal(len(x), self._simulator.noise_dim))
        for bound, past in zip(self._bounds, (torch.le, torch.ge), strict=True):
            if math.isfinite(bound):
                after = torch.where(past(after, bound), (x + bound) / 2, after)
        trigger = torch.where(x + after - below < above, below, above).nan_to_num(0, 1e100, -1e100)
        start, end = x - trigger, after - trigger
        touched = -2 * start * end > variance * random.uniform(len(x), 1).log()
        leapt = (start * end < 0) & (end.abs() > reach)  # the process itself jumped over the trigger
        # The bridge's mean hitting time, as a share of the step, is a times Mills' ratio at a + b.
        a, b = start.abs() / variance.sqrt(), end.abs() / variance.sqrt()
        share = torch.where(leapt, 0.5, a * math.sqrt(math.pi / 2) * torch.special.erfcx((a + b) / math.sqrt(2)))
        return torch.where(touched & ~leapt, trigger, after), (dt * share.where(touched, 1))[:, 0]


Clock = EvenClock | BridgeClock
