"""The automatic sizes of the learner."""

from typing import Any

import torch

from impulse_rl.config.combinations import network_name
from impulse_rl.config.schema import Settings
from impulse_rl.errors import InputError
from impulse_rl.machine import memory_of
from impulse_rl.simulation.empirical import Empirical
from impulse_rl.simulation.simulators import Simulator
from impulse_rl.simulation.transitions import ATOMS, budget_fineness


def with_sizes(settings: Settings, simulator: Simulator) -> Settings:
    """`settings` with the learner's automatic sizes and methods filled in."""
    dim, td = settings.model.dim, settings.td
    spline = network_name(settings) == "spline"
    if not spline:  # in many dimensions a step's noise averages out over the coordinates
        count, branches = 2**17 if dim <= 5 else 2**16, 2 if simulator.gaussian else 16
    else:
        count, branches = (4096, 2) if simulator.gaussian else (2048, 4000)
    if isinstance(simulator, Empirical):
        count, branches = 2048, simulator.size
    fineness = budget_fineness(count if settings.paths.count == "auto" else settings.paths.count) if spline else 1
    chosen: dict[str, dict[str, Any]] = {
        "network": {"name": "spline" if spline else "mlp"},
        "paths": {"count": count, "branches": branches},
        "td": {
            "iterations": 80 if spline and td.steps in ("auto", 0) else 36,
            "steps": 0 if spline and td.least_squares else 100,
            "landing_rule": "quadrature" if dim == 1 else "importance",
            "landing_points": 1 + round(768 * fineness) if dim == 1 else 256 if dim <= 5 else 160,
        },
        "evaluation": {"paths": 2048 if dim == 1 else 512 if dim <= 10 else 256},
    }
    sections = {}
    for name, values in chosen.items():
        section = getattr(settings, name)
        sections[name] = section.model_copy(update={k: v for k, v in values.items() if getattr(section, k) == "auto"})
    return settings.model_copy(update=sections)


def check_memory(settings: Settings, device: torch.device) -> None:
    """Refuse sizes that cannot fit. Each entry is a rough count of the float64 numbers that a setting asks for."""
    paths, td, network, dim = settings.paths, settings.td, settings.network, settings.model.dim
    branches, points, nodes = int(paths.branches), int(td.landing_points), settings.solver.nodes or 0
    kept = min(branches, ATOMS) if dim == 1 else branches
    row = dim * (kept + 1) + 2
    needs = {
        f"paths.count={paths.count} with paths.steps={paths.steps}": int(paths.count) * (paths.steps * row + 8 * dim),
        f"paths.branches={branches}": 8 * branches * dim + 2**14 * kept * network.width,
        f"td.batch={td.batch} with td.steps={td.steps}": td.batch * (int(td.steps) * row + 8 * kept * network.width),
        f"td.landing_points={points}": 6 * points * (points if td.landing_rule == "quadrature" else 1024 + dim),
        f"network.knots={network.knots}": 4 * network.knots * (network.knots + 2**13),
        f"network.width={network.width}": 4 * network.width * (network.depth * network.width + 2**15),
        f"solver.nodes={nodes}": nodes * (8 * nodes if settings.solver.name == "hjb" else 200),
        f"evaluation.paths={settings.evaluation.paths}": int(settings.evaluation.paths) * (64 + 16 * dim),
    }
    for setting, numbers in sorted(needs.items(), key=lambda need: -need[1]):
        memory = memory_of(torch.device("cpu") if setting.startswith(("solver", "evaluation")) else device)
        if 8 * numbers > 0.8 * memory.bytes:
            raise InputError(
                f"{setting} needs about {8 * numbers / 1e9:,.1f} GB, "
                f"and {memory.owner} has {memory.bytes / 1e9:.1f} GB. Lower it."
            )
