"""The triggers and targets of a policy that changes with time."""

import math
from itertools import islice

import torch

from impulse_rl.numerics.random import Random
from impulse_rl.policies.base import Policy
from impulse_rl.policies.targets import usual_targets
from impulse_rl.policies.timed import TimedPolicy
from impulse_rl.problem.problem import Problem
from impulse_rl.reports.summary import LEVELS, NO_LEVELS, LevelsAt
from impulse_rl.scales.scales import Scales
from impulse_rl.simulation.moves import EvenMoves, usual_step
from impulse_rl.simulation.paths import Paths

PATHS, SEEN_BY = 256, 0.02  # a level is shown at a time when this share of the paths made the jump
MOST_PERIODS, CONTINUOUS_TIMES = 128, 24  # for which the jumps are gathered


def levels_over_time(problem: Problem, scales: Scales, policy: Policy) -> list[LevelsAt]:
    """On the line they are the policy's own. Otherwise they are the medians before and after the jumps of paths."""
    if not (isinstance(policy, TimedPolicy) and problem.line):
        return _usual_levels(problem, scales, policy)
    rows = [LevelsAt(t=t, coordinate=0, **NO_LEVELS) for t in policy.times[:-1].tolist()]
    for row, report in zip(rows, (stage.describe() for stage in policy.stages), strict=True):
        for key in LEVELS:
            row[key] = report[key]
    return rows


@torch.inference_mode()
def _usual_levels(problem: Problem, scales: Scales, policy: Policy) -> list[LevelsAt]:
    clock, coordinates = problem.clock, problem.coordinates
    random, moves = Random(0, "levels"), EvenMoves(problem, scales, usual_step(problem, scales))
    assert clock is not None
    paths = Paths(problem, coordinates.state(scales.range.starts(problem.start, random.stratified(PATHS), random)))
    count = round(clock.length / moves.dt)
    skipped = count * clock.is_cycle  # in the second cycle, the start is forgotten
    steps = islice(paths.follow(policy.asked_every(moves.dt), moves, random), skipped, None)
    rows, stride = [], math.ceil(count / (MOST_PERIODS if problem.period else CONTINUOUS_TIMES))
    for k in range(0, count, stride):
        jumps = torch.cat([torch.stack([step.x, step.xi]) for step in islice(steps, min(stride, count - k))], 1)
        own = [LevelsAt(t=k * moves.dt, coordinate=j, **NO_LEVELS) for j in range(problem.dim)]
        x, xi = coordinates.position(jumps)
        for usual in usual_targets(x, xi, problem.names):
            if usual["share_of_jumps"] * len(x) >= SEEN_BY * PATHS:
                trigger, target = (LEVELS[0], LEVELS[1]) if usual["direction"] == "up" else (LEVELS[3], LEVELS[2])
                row = own[usual["coordinate"]]
                row[trigger], row[target] = usual["usual_state"], usual["usual_target"]
        rows += own
    return rows
