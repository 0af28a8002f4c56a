"""Is the optimal cost infinite? A solver on a bounded region would answer with a finite, wrong number."""

import math

from impulse_rl.problem.model import Costs
from impulse_rl.simulation.extent import outward_probes
from impulse_rl.simulation.motion import measure_motion
from impulse_rl.simulation.scales import Scales
from impulse_rl.simulation.simulators import Random, Simulator, branch, usable_dt


def infinite_cost(simulator: Simulator, costs: Costs, scales: Scales) -> tuple[float, str] | None:
    """+inf or -inf and the reason, or None. One dimension only: it looks at f far out towards each end."""
    for side, end in ((1, "upwards"), (-1, "downwards")):
        x, length = (part[-16:] for part in outward_probes(scales, costs, side))
        f = costs.f(x)
        if len(x) < 16 or not ((f.abs().diff() > 0).all() and f[-1] / f[0] > 1.2):
            continue
        pace = measure_motion(simulator, x, length, costs.r).pace(length) + costs.r
        dt = usable_dt(simulator, (1e-6 if simulator.gaussian else 1e-2) / pace)
        after = branch(simulator, x, dt, 2 if simulator.gaussian else 2**15, Random(0, "growth"))
        samples = (costs.f(after) / f[:, None] - 1) / dt[:, None]
        doubt = 0 if simulator.gaussian else 2 * samples.std(1) / math.sqrt(samples.shape[1])
        growth = samples.mean(1) - doubt  # of E f(X), per unit of time
        if (growth >= 0.999 * costs.r).all() and (f[-1] < 0 or -side not in costs.sides):
            pace_text = f"grows at the rate {growth[-1]:.3g} as the state runs {end}, and r is only {costs.r:g}"
            if f[-1] < 0:
                return -math.inf, f"The reward is infinite: it {pace_text}."
            return math.inf, f"The cost is infinite: f {pace_text}. No allowed jump can bring the state back."
        if f[-1] < 0 and side in costs.sides:
            net = f / (costs.r - growth) + costs.l(x - scales.center)
            if (net < 0).all() and (net.diff() < 0).all():
                return (
                    -math.inf,
                    f"The reward is infinite: an ever larger jump {end} earns more than it costs.",
                )
    return None


def reached_bounds(simulator: Simulator, costs: Costs, scales: Scales) -> list[str]:
    """The keys of the bounds that the process does reach, by Feller's test just inside them."""
    reached = []
    for side, key in ((-1, "model.lower_bound"), (1, "model.upper_bound")):
        if math.isfinite(costs.bounds[side > 0]):
            x, gap = (part[-1:] for part in outward_probes(scales, costs, side))
            motion = measure_motion(simulator, x, gap, costs.r)
            repelled = -2 * side * motion.mean * gap >= 0.99 * motion.variance
            if not repelled and motion.pace(gap) > 1e3 * scales.rate:
                reached.append(key)
    return reached
