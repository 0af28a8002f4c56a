"""Refuse sizes that cannot fit in memory. Each estimate counts the float64 numbers of the largest arrays."""

from impulse_rl.learner.experience import EXPERIENCES
from impulse_rl.learner.least_squares import BLOCK_BRANCHES, BLOCK_ROWS
from impulse_rl.learner.plan import PathPlan, Plan
from impulse_rl.machine import require_room
from impulse_rl.task import Task

COPIES = 8  # of an array that are alive at once, while it is worked on
SPARSE_NUMBERS = 200  # for each node of a sparse grid, with its factors and its coarser grids


def check_grid(nodes: int, dense: bool) -> int:
    require_room({f"solver.nodes={nodes}": nodes * (COPIES * nodes if dense else SPARSE_NUMBERS)})
    return nodes


def check_paths(paths: PathPlan, task: Task) -> None:
    dim = task.costs.dim
    stored = paths.count * (paths.steps * _row(paths, dim) + COPIES * dim)
    stored += EXPERIENCES[paths.experience].numbers_per_move * paths.transitions
    needs = {
        f"paths.count={paths.count} with paths.steps={paths.steps}": stored,
        f"paths.branches={paths.branches}": COPIES * paths.branches * dim,
    }
    require_room(needs, task.device)


def check_learner(plan: Plan, task: Task) -> None:
    check_paths(plan.paths, task)
    td, network, dim = plan.td, plan.network, task.costs.dim
    hidden = COPIES * min(plan.paths.branches, plan.paths.atoms) * network.width  # for one transition
    points, knots, width = td.landing_points, network.knots, network.width
    needs = {
        f"paths.branches={plan.paths.branches}": BLOCK_ROWS * hidden,
        f"td.batch={td.batch} with td.steps={td.steps}": td.batch * (td.steps * _row(plan.paths, dim) + hidden),
        f"td.landing_points={points}": COPIES * points * (points if td.landing_rule == "quadrature" else BLOCK_ROWS),
        f"network.knots={knots}": COPIES * knots * (knots + BLOCK_ROWS),
        f"network.width={width}": COPIES * width * (network.depth * width + BLOCK_BRANCHES) // 2,  # float32
    }
    require_room(needs, task.device)


def _row(paths: PathPlan, dim: int) -> int:
    """The numbers in one transition: its state, next states, running cost and time step."""
    return dim * (1 + min(paths.branches, paths.atoms)) + 2
