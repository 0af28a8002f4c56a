"""Settings that are each valid, but contradict one another or change nothing."""

from collections.abc import Iterable

from impulse_rl.config.schema import Settings
from impulse_rl.errors import InputError


def network_name(settings: Settings) -> str:
    """What `network=auto` stands for."""
    if settings.network.name != "auto":
        return settings.network.name
    return "spline" if settings.model.dim == 1 else "mlp"


def check_combination(settings: Settings, black_box: bool = False) -> None:
    """Refuse options that do not go together. `black_box` says that the user gave a simulator."""
    model, solver, data, td = settings.model, settings.solver.name, settings.data, settings.td
    one_dimensional = {
        f"solver={solver}": solver != "td",
        "network=spline": settings.network.name == "spline",
        "td.landing_rule=quadrature": td.landing_rule == "quadrature",
        f"model.directions={model.directions}": model.directions != "both",
        f"model.lower_bound={model.lower_bound}": model.lower_bound is not None,
        f"model.upper_bound={model.upper_bound}": model.upper_bound is not None,
        "evaluation.band": settings.evaluation.band is not None,
        "data.path": data.path is not None,
    }
    for option, used in one_dimensional.items():
        if used and model.dim > 1:
            raise InputError(f"{option} works in one dimension only, and model.dim={model.dim}. Leave it out.")
    if black_box and data.path is not None:
        raise InputError("simulator and data.path both give the dynamics. Keep one.")
    if (black_box or data.path is not None) and solver not in ("td", "baseline"):
        source = "a simulator" if black_box else "data.path"
        raise InputError(f"solver={solver} needs drift and sigma. With {source}, use solver=td or solver=baseline.")
    for key in ("column", "kind"):
        if data.path is None and getattr(data, key) is not None:
            raise InputError(f"data.{key}={getattr(data, key)} describes a file, but there is none. Give data.path.")
    if data.path is not None and settings.paths.dt != "auto":
        raise InputError(f"paths.dt={settings.paths.dt} cannot apply to data. Give the length of a row as data.dt.")
    if data.path is not None and settings.paths.steps != 1:
        raise InputError(
            f"paths.steps={settings.paths.steps} cannot apply to data, nor can experiment=paper. Leave it out."
        )
    if data.path is not None and settings.paths.branches == 1:
        raise InputError("paths.branches=1 cannot apply to data, whose rows are one path already. Leave it out.")
    if td.steps == 0 and not td.least_squares:
        raise InputError("td.steps=0 with td.least_squares=false leaves no way to learn. Change one.")


def idle_notes(settings: Settings, typed: Iterable[str]) -> list[str]:
    """A sentence for each of the `typed` keys that changes nothing."""
    td, solver, spline = settings.td, settings.solver.name, network_name(settings) == "spline"
    idle = {
        ("td.", "network", "optimizer"): (solver != "td", f"solver={solver} does not learn"),
        ("lambda", "landing_"): (solver not in ("td", "hjb"), f"solver={solver} is not randomized"),
        ("solver.nodes",): (solver in ("td", "analytic"), f"solver={solver} has no grid"),
        ("model.drift", "model.sigma"): (settings.data.path is not None, "data.path gives the dynamics"),
        ("network.width", "network.depth"): (spline, "it is for network=mlp"),
        ("optimizer", "td.batch"): (
            spline and td.least_squares and td.steps in ("auto", 0),
            "a spline takes no gradient steps; set network=mlp or td.steps",
        ),
    }
    notes = []
    for key in typed:
        if reasons := [reason for prefixes, (holds, reason) in idle.items() if holds and key.startswith(prefixes)]:
            notes.append(f"Note: {key} has no effect, as {reasons[0]}.")
    return notes
