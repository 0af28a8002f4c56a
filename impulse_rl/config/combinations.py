"""Settings that are each valid, but contradict one another or change nothing."""

from collections.abc import Iterable

from impulse_rl.config.schema import Settings
from impulse_rl.errors import InputError

ROUNDING = 1e-6  # of a period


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
        f"model.directions={model.directions}": model.directions not in ("both", ["both"] * model.dim),
        f"model.lower_bound={model.lower_bound}": model.lower_bound is not None,
        f"model.upper_bound={model.upper_bound}": model.upper_bound is not None,
        "evaluation.band": settings.evaluation.band is not None,
        "data.path": data.path is not None,
        **dict.fromkeys(_features(settings).values(), True),
    }
    for option, used in one_dimensional.items():
        if used and model.dim > 1:
            raise InputError(f"{option} works in one dimension only, and model.dim={model.dim}. Leave it out.")
    if black_box and data.path is not None:
        raise InputError("simulator and data.path both give the dynamics. Keep one.")
    _check_model(settings)
    _check_solver(settings, black_box)
    _check_data(settings)
    if settings.period and settings.paths.dt != "auto":
        raise InputError(f"paths.dt={settings.paths.dt} cannot apply, as each step is one model.period. Leave it out.")
    if td.steps == 0 and not td.least_squares:
        raise InputError("td.steps=0 with td.least_squares=false leaves no way to learn. Change one.")


def _check_model(settings: Settings) -> None:
    model, period = settings.model, settings.period
    if isinstance(model.directions, list) and (len(model.directions) != model.dim or set(model.directions) == {"none"}):
        raise InputError(
            f"model.directions={model.directions}: give one for each of the {model.dim} coordinates, "
            "and not none for all."
        )
    if model.move is not None and not period:
        raise InputError("model.move is the change over one period, but there is none. Give model.period, such as 1.")
    if model.period not in (None, period):
        raise InputError(
            f"model.period={model.period:g} and data.dt={period:g} are both the length of a row. Make them equal."
        )
    if period and abs(model.lead_time / period - round(model.lead_time / period)) > ROUNDING:
        key = "model.period" if settings.data.path is None else "data.dt"
        raise InputError(
            f"model.lead_time={model.lead_time:g} must be a whole number of periods, and {key}={period:g}."
        )
    if model.lot and model.max_jump and model.lot > model.max_jump:
        raise InputError(f"model.lot={model.lot:g} is above model.max_jump={model.max_jump:g}, so no jump is allowed.")
    for side in ("lower", "upper"):
        bound, rule, cost = (getattr(model, key) for key in (f"{side}_bound", f"at_{side}", f"{side}_cost"))
        if bound is None and (cost or rule == "absorb"):
            given = f"model.{side}_cost={cost:g}" if cost else f"model.at_{side}=absorb"
            raise InputError(f"{given} needs a bound to apply at. Give model.{side}_bound, or leave it out.")
        if rule == "absorb" and not model.r:
            raise InputError(
                f"model.at_{side}=absorb ends the problem, so it has no long-run average, which model.r=0 asks for. "
                "Give a positive model.r."
            )
        if bound is not None and model.lead_time:
            raise InputError(
                f"model.lead_time={model.lead_time:g} with model.{side}_bound is not supported, as the best "
                "policy then depends on each pending jump. Leave one out; for a stock, let model.f charge "
                "for a backlog."
            )


def _check_data(settings: Settings) -> None:
    data = settings.data
    if data.path is not None and data.kind is None:
        raise InputError(
            "data.kind is missing. Give demand if each row is an amount that leaves, flows if it is a net change, "
            "levels if it is a balance, or paths if it is a state whose moves may depend on where it is."
        )
    if data.group is not None and data.groups is not None:
        raise InputError(
            f"data.group={data.group} asks for one group, and data.groups={data.groups} for all. Keep one."
        )
    if data.groups == "each" and settings.evaluation.band is not None:
        raise InputError(
            "evaluation.band is one series' rule, and data.groups=each has many. Choose one with data.group."
        )
    if data.group_params is not None and data.group is None and data.groups in (None, "sum"):
        raise InputError("data.group_params sets parameters by group. Give data.groups=each, or data.group.")
    if data.kind == "paths" and data.calendar not in (None, "rows"):
        raise InputError(f"data.calendar={data.calendar} cannot apply to data.kind=paths. Leave it out.")
    for key in ("column", "kind", "calendar", "group", "groups", "group_column"):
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


def _features(settings: Settings) -> dict[str, str]:
    """The settings in use that not every solver can deal with, by their key."""
    model = settings.model
    keys = [key for key in ("period", "lead_time", "lot", "max_jump") if getattr(model, key)]
    numbers = {key: f"model.{key}={getattr(model, key):g}" for key in (keys if model.r else [*keys, "r"])}
    return numbers | {key: f"model.{key}=absorb" for key in ("at_lower", "at_upper") if getattr(model, key) == "absorb"}


def _check_solver(settings: Settings, black_box: bool) -> None:
    solver, rule, features = settings.solver.name, settings.td.landing_rule, _features(settings)
    if black_box and solver not in ("td", "baseline"):
        raise InputError(f"solver={solver} needs drift and sigma. With a simulator, use solver=td or solver=baseline.")
    if settings.data.path is not None and solver in ("hjb", "analytic"):
        raise InputError(f"solver={solver} needs drift and sigma. With data.path, use solver=td, qvi or baseline.")
    for key, setting in features.items():
        if solver == "analytic" or (solver == "hjb" and key == "period"):
            raise InputError(f"solver={solver} cannot solve a problem with {setting}. Use solver=qvi or solver=td.")
        if solver == "td" and rule in ("importance", "monte_carlo") and key not in ("period", "lead_time", "r"):
            raise InputError(f"td.landing_rule={rule} cannot follow {setting}. Leave it on auto.")


def idle_notes(settings: Settings, typed: Iterable[str]) -> list[str]:
    """A sentence for each of the `typed` keys that changes nothing."""
    td, solver, spline = settings.td, settings.solver.name, network_name(settings) == "spline"
    idle = {
        ("td.", "network", "optimizer"): (solver != "td", f"solver={solver} does not learn"),
        ("lambda", "landing_"): (solver not in ("td", "hjb"), f"solver={solver} is not randomized"),
        ("solver.nodes",): (solver in ("td", "analytic"), f"solver={solver} has no grid"),
        ("model.drift", "model.sigma", "model.move"): (settings.data.path is not None, "data.path gives the dynamics"),
        ("model.drift", "model.sigma"): (settings.model.move is not None, "model.move gives the dynamics"),
        ("model.charge",): (not settings.period, "there is no model.period"),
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
