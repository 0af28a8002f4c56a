"""Refuse a problem whose parts are each valid, but which has no answer as a whole."""

import torch

from impulse_rl.dynamics.base import Dynamics
from impulse_rl.errors import InputError
from impulse_rl.problem.bounds import DOWN, NAMES, UP
from impulse_rl.problem.costs import Costs
from impulse_rl.scaling.probes import LEAST_RISE, far_probes, keeps_rising
from impulse_rl.scaling.scales import Scales

STRIDE = 10  # every so many of the reported states are tried as the corners of a round trip
SAMPLED_MEAN = 1e-3  # how far a mean move may be off, as it is measured on a sample
FAR = 2**10  # widths, at which f shows whether it rises without end
NO_DRIFT = 1e-6  # of a move's spread: a mean this small is rounding


def check_meaning(dynamics: Dynamics, costs: Costs, scales: Scales) -> None:
    if costs.levy and not _moves(dynamics, costs, scales):
        raise InputError("model.r=0 asks for a long-run average, but the state never moves. Give a positive model.r.")
    if len(costs.sides) == 2:
        _check_round_trips(costs, scales)
    for side in {DOWN, UP} - set(costs.bounds.finite):
        _check_sales(costs, scales, side)
        if costs.levy:
            _check_return(dynamics, costs, scales, side)


def check_drifts(dynamics: Dynamics, costs: Costs, scales: Scales) -> None:
    """In several dimensions, the long-run average is finite only if each coordinate that costs can be brought back."""
    if not (costs.levy and dynamics.steady):
        return
    limits, center, motion = costs.limits, scales.center, dynamics.motion(scales.center[None], scales.width, costs.fade)
    slack = NO_DRIFT * (motion.variance[0] * scales.rate).sqrt()
    for side, back, bound in ((DOWN, limits.rise, limits.lower), (UP, limits.fall, limits.upper)):
        outward, far = side * motion.mean[0], side * FAR * scales.width.diag()
        costs_more = costs.f(center + 2 * far) > LEAST_RISE * costs.f(center + far).abs()
        escapes = torch.where(back > 0, outward * dynamics.period > back * (1 - SAMPLED_MEAN), outward > -slack)
        if runaways := (escapes & costs_more & bound.isinf()).nonzero()[:, 0].tolist():
            k = runaways[0]
            reason = "model.max_jump cannot keep up" if back[k] else "model.directions cannot bring it back"
            raise InputError(
                f"model.r=0 has no finite average cost here: coordinate {k} goes {'up' if side == UP else 'down'} "
                f"without end, and {reason}. Change that, or set model.{NAMES[side]}_bound."
            )


def _moves(dynamics: Dynamics, costs: Costs, scales: Scales) -> bool:
    x = scales.range.states[::STRIDE]
    return bool(dynamics.motion(x, scales.width.expand_as(x), costs.fade).pace(scales.width).any())


def _check_round_trips(costs: Costs, scales: Scales) -> None:
    """Floyd and Warshall's search for a cycle of negative cost."""
    x = torch.cat([scales.range.states[::STRIDE], *(far_probes(scales, costs, side)[0][:1] for side in (DOWN, UP))])
    trips = costs.of_going(x[:, None], x).nan_to_num(torch.inf, torch.inf).fill_diagonal_(0)
    for k in range(len(x) if trips.min() < 0 else 0):
        trips = trips.minimum(trips[:, k, None] + trips[k])
        if trips.diagonal().min() < 0:
            raise InputError(
                "model.l lets jumps earn without end: with model.directions=both, a round trip has a negative cost. "
                "Make the way back cost more than the way out earns, or allow one direction."
            )


def _check_sales(costs: Costs, scales: Scales, side: int) -> None:
    """Whether an ever longer jump towards a side with no bound earns more than staying there costs."""
    if side not in costs.sides or costs.allowed.cap < torch.inf:
        return
    x, _ = far_probes(scales, costs, side)
    earned = -costs.l(x - scales.center, scales.center)
    if keeps_rising(earned) and keeps_rising(earned - costs.f(x) / costs.fade):
        raise InputError(
            f"model.l lets jumps earn without end: the further {'up' if side == UP else 'down'}, the more. "
            f"Set model.{NAMES[side]}_bound, or let model.f charge for being there."
        )


def _check_return(dynamics: Dynamics, costs: Costs, scales: Scales, side: int) -> None:
    """The long-run average is finite only if the state comes back from where f is large."""
    x, length = far_probes(scales, costs, side)
    if not keeps_rising(costs.f(x)):
        return
    motion = dynamics.motion(x[:1], length[:1], costs.fade)
    outward, period, cap = side * float(motion.mean), dynamics.period, costs.allowed.largest
    slack, way = NO_DRIFT * float((motion.variance * scales.rate).sqrt()), "up" if side == UP else "down"
    if -side not in costs.sides and outward > -slack:
        raise InputError(
            f"model.r=0 has no finite average cost here: the state wanders {way} without end, and "
            f"model.directions={way} cannot bring it back. Allow both directions, or set model.{NAMES[side]}_bound."
        )
    if period and outward * period > cap * (1 - SAMPLED_MEAN) and (outward * period > cap or motion.variance > 0):
        raise InputError(
            f"model.r=0 has no finite average cost here: the state moves {way} by {outward * period:.3g} a period on "
            f"average, and model.max_jump={costs.allowed.cap:g} cannot keep up. "
            f"Raise it, or set model.{NAMES[side]}_bound."
        )
