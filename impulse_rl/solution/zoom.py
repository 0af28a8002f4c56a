"""Sharpen the scales of a one-dimensional task on a rough policy, so that nodes go where it acts."""

from dataclasses import replace

from impulse_rl.simulation.scales import focus_on
from impulse_rl.solution.line_policy import LinePolicy
from impulse_rl.solution.solution import capture
from impulse_rl.solvers.dispatch import solve_roughly
from impulse_rl.solvers.task import Task

MOST_TRIGGERS = 6


def zoom(task: Task) -> Task:
    """A given λ on a given range needs none of this: its value is smooth, and the range says where to look."""
    settings, keep_range = task.settings, task.settings.model.x_range != "auto"
    randomized = settings.solver.name in ("td", "hjb") and settings.lambda1 != "auto"
    if task.costs.dim > 1 or (randomized and keep_range):
        return task
    first = task.scales
    for _ in range(3):
        policy = LinePolicy(**capture(solve_roughly(task), task.costs)["policy"])
        pairs = sorted(policy.pairs(), key=lambda pair: abs(pair[0] - policy.home))[:MOST_TRIGGERS]
        before, after = task.scales, focus_on(first, pairs, task.simulator, task.costs, keep_range)
        task = replace(task, scales=after)
        if 1 / 3 < after.width / before.width < 3 and (after.center - before.center).abs() < 2 * before.width:
            break
    return task
