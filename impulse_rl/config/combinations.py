"""Settings that are each valid, but contradict one another or change nothing."""

from collections.abc import Iterable

from impulse_rl.config.formula import check_formulas
from impulse_rl.config.schema import Settings
from impulse_rl.config.solvers import SOLVERS, TIME
from impulse_rl.errors import InputError

ROUNDING = 1e-6  # of a period
LAW = ("lambda1", "lambda2", "landing_mean", "landing_std")


def network_name(settings: Settings) -> str:
    """What `network=auto` stands for. The hinges learn on their own paths, and the others on fixed ones."""
    if settings.network.name != "auto":
        return settings.network.name
    if settings.is_on_line:
        return "spline"
    return "mlp" if _fixed_path_options(settings) else "hinges"


def check_combination(settings: Settings, black_box: bool = False) -> None:
    """Refuse all that can be refused without torch. `black_box` says that the user gave a simulator."""
    data, td = settings.data, settings.td
    if data.follows:
        _check_forecast(settings)
    if settings.several:
        _check_several(settings)
    if black_box and data.path is not None:
        raise InputError("simulator and data.path both give the dynamics. Keep one.")
    _check_model(settings)
    _check_time(settings)
    _check_solver(settings, black_box)
    _check_data(settings)
    if settings.solver.kind.learns:
        _check_own_paths(settings)
    if settings.period and settings.paths.dt != "auto":
        raise InputError(f"paths.dt={settings.paths.dt} cannot apply, as each step is one model.period. Leave it out.")
    if td.steps == 0 and not td.least_squares:
        raise InputError("td.steps=0 with td.least_squares=false leaves no way to learn. Change one.")
    check_formulas(settings, black_box)


def _check_forecast(settings: Settings) -> None:
    model, data = settings.model, settings.data
    if data.path is None:
        raise InputError(f"data.forecast={data.forecast} needs the past demand. Give data.path.")
    functions = [f"model.{key} as a Python function" for key in ("f", "l") if callable(getattr(model, key))]
    unable = {
        f"data.kind={data.kind}": (data.kind not in (None, "demand"), "It follows data.kind=demand alone"),
        f"solver={settings.solver.name}": (settings.solver.name != "qvi", "It plans with solver=qvi"),
        "data.groups=joint": (data.groups == "joint", "It plans each series alone, with data.groups=each"),
        model.setting("dim"): (model.dim > 1, "It plans each series alone, with a model of one item"),
        model.setting("directions"): (model.directions not in ("up", "both", ["up"], ["both"]), "It only orders"),
        model.setting("horizon"): (model.horizon, "It takes the demand to go on"),
        "a bound that absorbs": ("absorb" in (model.at_lower, model.at_upper), "It takes the demand to go on"),
        "evaluation.band": (settings.evaluation.band, "Its backtest has the textbook rule as the only rival"),
        "".join(functions[:1]): (functions, "It saves the model with the plan, which takes a formula"),
    }
    for option, (is_used, reason) in unable.items():
        if is_used:
            raise InputError(
                f"data.forecast cannot go with {option}. {reason}. Change that, or set data.forecast=none."
            )


def _check_several(settings: Settings) -> None:
    model, solver, data = settings.model, settings.solver, settings.data
    one_dimensional = {
        f"solver={solver.name}": not solver.kind.takes_several,
        "network=spline": settings.network.name == "spline",
        "td.landing_rule=quadrature": settings.td.landing_rule == "quadrature",
        "evaluation.band": settings.evaluation.band is not None,
        "model.at_lower=absorb": model.at_lower == "absorb",
        "model.at_upper=absorb": model.at_upper == "absorb",
        "data.kind=paths": data.kind == "paths",
    }
    reason = f"model.dim={model.dim}" if model.dim > 1 else "data.groups=joint has several"
    for option, used in one_dimensional.items():
        if used:
            raise InputError(f"{option} works in one dimension only, and {reason}. Leave it out.")
    if solver.name == "qvi" and not settings.period:
        raise InputError(
            f"solver=qvi works in one dimension only unless there is a period, and {reason}. "
            "Give model.period, or use solver=td."
        )
    if data.path is not None and data.groups != "joint":
        raise InputError(
            f"model.dim={model.dim} with data.path needs a series for each coordinate. Set data.groups=joint."
        )


def _fixed_path_options(settings: Settings) -> dict[str, str]:
    """The settings in use that only a learner on fixed paths can follow, each with its usual value."""
    td, paths = settings.td, settings.paths
    options = {
        **{key: (getattr(settings, key), ("auto",)) for key in LAW},
        "network.name": (settings.network.name, ("auto", "hinges")),
        "td.landing_rule": (td.landing_rule, ("auto", "actor")),
        "td.error": (td.error, ("logistic",)),
        "td.accelerate": (str(td.accelerate).lower(), ("true",)),
        "td.steps": (td.steps and "auto", ("auto",)),
        "paths.steps": (paths.steps, (1,)),
        "paths.starts": (paths.starts, ("scaled",)),
    }
    return {f"{key}={given}": f"{key}={usual[0]}" for key, (given, usual) in options.items() if given not in usual}


def _check_own_paths(settings: Settings) -> None:
    """Some problems can only be learned on the policy's own paths."""
    model, is_hinges = settings.model, settings.network.name == "hinges"
    if is_hinges and settings.is_on_line:
        raise InputError("network=hinges is for several dimensions. In one, leave it on auto.")
    needs = {
        "network=hinges": is_hinges,
        "model.lead_time and a bound": model.has_pipeline,
        "model.lot in several dimensions": settings.several and model.lot is not None,
        "model.max_jump in several dimensions": settings.several and model.max_jump is not None,
        "model.allowed in several dimensions": settings.several and model.allowed is not None,
        "model.lead_time in several dimensions": settings.several and any(model.lead_times),
        f"model.{model.clock} in several dimensions": settings.several and model.clock,
        "a coordinate that is only observed": settings.several and "none" in model.directions,
    }
    for need in (need for need, used in needs.items() if used):
        _refuse_options(_fixed_path_options(settings), need)
    if model.clock:  # on the line, a spline is solved for at each time
        options, kept = _fixed_path_options(settings), (*LAW, "network.name=spline", "td.steps=0", "paths.")
        _refuse_options({key: options[key] for key in options if not key.startswith(kept)}, f"model.{model.clock}")


def _refuse_options(options: dict[str, str], need: str) -> None:
    if options:
        raise InputError(f"{next(iter(options))} cannot go with {need}. Set {' '.join(options.values())}.")


def _check_model(settings: Settings) -> None:
    model, period = settings.model, settings.period
    if model.move is not None and not period:
        raise InputError("model.move is the change over one period, but there is none. Give model.period, such as 1.")
    if model.period not in (None, period):
        raise InputError(
            f"model.period={model.period:g} and data.dt={period:g} are both the length of a row. Make them equal."
        )
    durations = {"lead_time": model.lead_times, "horizon": [model.horizon or 0], "cycle": [model.cycle or 0]}
    for name, times in durations.items():
        if period and any(abs(time / period - max(round(time / period), 1)) > ROUNDING for time in times if time):
            key = "model.period" if settings.data.path is None else "data.dt"
            raise InputError(f"{model.setting(name)} must be a whole number of periods, and {key}={period:g}.")
    for side in ("lower", "upper"):
        bound, rule, cost = (getattr(model, key) for key in (f"{side}_bound", f"at_{side}", f"{side}_cost"))
        if bound is None and (cost or rule == "absorb"):
            given = model.setting(f"{side}_cost") if cost else f"model.at_{side}=absorb"
            raise InputError(f"{given} needs a bound to apply at. Give model.{side}_bound, or leave it out.")
        if rule == "absorb" and not (model.r or model.horizon):
            raise InputError(
                f"model.at_{side}=absorb ends the problem, so it has no long-run average, which model.r=0 asks for. "
                "Give a positive model.r."
            )
        if bound is not None and any(model.lead_times) and (rule == "absorb" or not period):
            advice = f"Set model.at_{side}=reflect" if period else "Give model.period"
            raise InputError(
                f"{model.setting('lead_time')} with model.{side}_bound needs a period, and a bound that "
                f"reflects. {advice}, or leave one of them out."
            )


def _check_time(settings: Settings) -> None:
    model = settings.model
    if model.horizon and model.cycle:
        raise InputError(
            f"{model.setting('horizon')} ends the problem, and {model.setting('cycle')} repeats it for ever. Keep one. "
            f"For a pattern that repeats until the horizon, write t % {model.cycle:g}."
        )
    if model.terminal_cost and not model.horizon:
        raise InputError("model.terminal_cost is paid at the horizon, but there is none. Give model.horizon.")
    if model.terminal_cost and any(model.lead_times) and not settings.period:
        raise InputError(f"model.terminal_cost with {model.setting('lead_time')} needs a period. Give model.period.")
    if model.clock and settings.data.groups == "each" and not settings.data.follows:
        raise InputError(f"model.{model.clock} cannot go with data.groups=each. Choose one series with data.group.")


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
        raise InputError("data.group_params sets parameters by group. Give data.groups=each or joint, or data.group.")
    if data.kind == "paths" and settings.model.has_pipeline:
        raise InputError(
            "data.kind=paths cannot go with model.lead_time, as its moves may depend on the state. Use "
            "data.kind=levels."
        )
    if data.kind == "paths" and data.calendar not in (None, "rows"):
        raise InputError(f"data.calendar={data.calendar} cannot apply to data.kind=paths. Leave it out.")
    for key in ("column", "kind", "calendar", "group", "groups", "group_column", "in_stock"):
        if data.path is None and getattr(data, key) is not None:
            raise InputError(f"data.{key}={getattr(data, key)} describes a file, but there is none. Give data.path.")
    if data.in_stock is not None and data.kind != "demand":
        raise InputError(f"data.in_stock is for data.kind=demand, and this is data.kind={data.kind}. Leave it out.")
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
    keys = [key for key in ("period", "lead_time", "lot", "max_jump", "allowed", *sorted(TIME)) if getattr(model, key)]
    numbers = {key: model.setting(key) for key in (keys if model.r or model.horizon else [*keys, "r"])}
    return numbers | {key: f"model.{key}=absorb" for key in ("at_lower", "at_upper") if getattr(model, key) == "absorb"}


def _check_solver(settings: Settings, black_box: bool) -> None:
    name, kind, rule = settings.solver.name, settings.solver.kind, settings.td.landing_rule
    pending = f"{settings.model.setting('lead_time')} with a bound, as the policy then depends on each pending jump"
    for is_used, ability, refusal in (
        (settings.model.has_pipeline, "takes_several", f"cannot solve {pending}. Use"),
        (black_box, "takes_simulator", "needs drift and sigma. With a simulator, use"),
        (settings.data.path is not None, "takes_data", "needs drift and sigma. With data.path, use"),
    ):
        if is_used and not getattr(kind, ability):
            able = (f"solver={other}" for other in SOLVERS if getattr(SOLVERS[other], ability))
            raise InputError(f"solver={name} {refusal} {' or '.join(able)}.")
    samples_on_line = kind.learns and not settings.several and rule in ("importance", "monte_carlo")
    for key, setting in _features(settings).items():
        if key not in kind.features:
            raise InputError(f"solver={name} cannot solve a problem with {setting}. Use solver=qvi or solver=td.")
        if samples_on_line and key not in ("period", "lead_time", "r"):
            raise InputError(f"td.landing_rule={rule} cannot follow {setting}. Leave it on auto.")


def idle_notes(settings: Settings, typed: Iterable[str]) -> list[str]:
    """A sentence for each of the `typed` keys that changes nothing."""
    td, solver, kind = settings.td, settings.solver.name, settings.solver.kind
    spline = network_name(settings) == "spline"
    idle = {
        ("td.", "network", "optimizer"): (not kind.learns, f"solver={solver} does not learn"),
        ("lambda", "landing_"): (not kind.is_randomized, f"solver={solver} is not randomized"),
        ("solver.nodes",): (not kind.has_grid, f"solver={solver} has no grid"),
        ("solver.nodes", "evaluation.paths", "model.x_range"): (
            settings.data.follows,
            "a plan on a forecast has no use for it",
        ),
        ("data.season",): (not settings.data.follows, "there is no data.forecast"),
        ("model.drift", "model.sigma", "model.move"): (settings.data.path is not None, "data.path gives the dynamics"),
        ("model.drift", "model.sigma"): (settings.model.move is not None, "model.move gives the dynamics"),
        ("td.error",): (settings.period > 0 and td.error == "paper", "a period is learned with the logistic error"),
        ("model.charge",): (not settings.period, "there is no model.period"),
        ("network.width", "network.depth"): (spline, "a spline has only network.knots"),
        ("network.knots", "td.least_squares", "td.tolerance"): (
            network_name(settings) == "hinges",
            "the hinges take a set number of gradient steps",
        ),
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
