"""Refuse sizes that cannot fit in memory. Each estimate counts the float64 numbers of the largest arrays."""

import torch

from impulse_rl.solvers.td.fixed_paths.experience import EXPERIENCES
from impulse_rl.solvers.td.fixed_paths.least_squares import BLOCK_BRANCHES, BLOCK_ROWS
from impulse_rl.solvers.td.plan import PathPlan, Plan
from impulse_rl.system.machine import require_room

COPIES = 8  # of an array that are alive at once, while it is worked on
SPARSE_NUMBERS = 200  # for each node of a sparse grid, with its factors and its coarser grids


def check_grid(nodes: int, dense: bool) -> int:
    require_room({f"solver.nodes={nodes}": nodes * (COPIES * nodes if dense else SPARSE_NUMBERS)})
    return nodes


def check_paths(paths: PathPlan, dim: int, device: torch.device) -> None:
    stored = paths.count * (paths.steps * _row(paths, dim) + COPIES * dim)
    stored += EXPERIENCES[paths.experience].numbers_per_move * paths.transitions
    needs = {
        f"paths.count={paths.count} with paths.steps={paths.steps}": stored,
        f"paths.branches={paths.branches}": COPIES * paths.branches * dim,
    }
    require_room(needs, device)


def check_learner(plan: Plan, dim: int, device: torch.device) -> None:
    check_paths(plan.paths, dim, device)
    td, network = plan.td, plan.network
    hidden = COPIES * min(plan.paths.branches, plan.paths.atoms) * network.width  # for one transition
    points, knots, width = td.landing_points, network.knots, network.width
    needs = {
        f"paths.branches={plan.paths.branches}": BLOCK_ROWS * hidden,
        f"td.batch={td.batch} with td.steps={td.steps}": td.batch * (td.steps * _row(plan.paths, dim) + hidden),
        f"td.landing_points={points}": COPIES * points * (points if td.landing_rule == "quadrature" else BLOCK_ROWS),
        f"network.knots={knots}": COPIES * knots * (knots + BLOCK_ROWS),
        f"network.width={width}": COPIES * width * (network.depth * width + BLOCK_BRANCHES) // 2,  # float32
    }
    require_room(needs, device)


def _row(paths: PathPlan, dim: int) -> int:
    """The numbers in one transition: its state, next states, running cost and time step."""
    return dim * (1 + min(paths.branches, paths.atoms)) + 2
