"""The typed settings of a run. Defaults live in `conf/`; a field's description says what it accepts.

A key that came after the first release also has a default here: the value that it had, in effect, in older runs.
"""

import re
from collections.abc import Callable
from difflib import get_close_matches
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.fields import FieldInfo

from impulse_rl.config.solvers import FEWEST_MOVES, SolverKind, solver_kind
from impulse_rl.errors import InputError


def _tidy(value: Any) -> Any:
    """Refuse true and false, and undo the rounding of Hydra's range(): 0.30000000000000004 is 0.3."""
    if isinstance(value, bool):
        raise ValueError("not a number")
    return float(f"{value:.14g}") if isinstance(value, float) else value


def _divided(value: Any) -> Any:
    """A time may be written as 1/52."""
    if isinstance(value, str) and (parts := re.fullmatch(r" *([\d.]+) */ *([\d.]*[1-9][\d.]*) *", value)):
        return _tidy(float(parts[1]) / float(parts[2]))
    return value


def _unwrapped(value: Any) -> Any:
    """A list of one stands for all coordinates."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _null_as_none(value: Any) -> Any:
    """A model file reads the word none as null."""
    return "none" if value is None else value


def _as_words(value: Any) -> Any:
    """Names may be article numbers, and one name needs no list."""
    items = value if isinstance(value, list | tuple) else [value]
    return [f"{item:.15g}" if isinstance(item, int | float) else item for item in items]


Auto = Literal["auto"]
Number = Annotated[float, BeforeValidator(_tidy)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_tidy), Field(ge=0, lt=2**63)]
Count = Annotated[Whole, Field(ge=1)]
Fraction = Annotated[Number, Field(ge=0, lt=1)]
Interval = tuple[Number, Number]
Level = Number | None
Levels = Annotated[Level | list[Level], BeforeValidator(_unwrapped)]
Sizes = Annotated[Positive | list[Positive | None] | None, BeforeValidator(_unwrapped)]
Prices = Annotated[Number | list[Number], BeforeValidator(_unwrapped)]
Time = Annotated[Number, BeforeValidator(_divided)]
Duration = Annotated[Time, Field(gt=0)]
Delay = Annotated[Time, Field(ge=0)]
Delays = Annotated[Delay | list[Delay], BeforeValidator(_unwrapped)]
Names = str | list[str] | None
Direction = Literal["both", "up", "down"]
DirectionOrNone = Annotated[Direction | Literal["none"], BeforeValidator(_null_as_none)]
AtBound = Literal["reflect", "absorb"]
Expression = Number | str | list[Number | str] | Callable[..., Any]

MOST_COORDINATES = 200

COUNT, POSITIVE = "a whole number from 1", "a positive number"
FORMULA, EACH = "a finite number or a formula", "or a list with one for each coordinate"


def _shown(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def accepts(description: str, **options: Any) -> Any:
    return Field(description=description, **options)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class ModelSettings(Section):
    name: str = accepts("a name", coerce_numbers_to_str=True)
    dim: Count = accepts(f"a whole number from 1 to {MOST_COORDINATES}", le=MOST_COORDINATES)
    names: Annotated[list[str], BeforeValidator(_as_words)] | None = accepts(
        "a list with a name for each coordinate, or null", default=None
    )
    drift: Expression | None = accepts(FORMULA)
    sigma: Expression | None = accepts(FORMULA)
    correlation: Number | list[list[Number]] = accepts("a number or a matrix")
    period: Duration | None = accepts("a positive time, or null", default=None)
    move: Number | str | list[Number | str] | None = accepts(f"{FORMULA} in x, with random draws", default=None)
    charge: Literal["opening", "closing"] | None = accepts("opening or closing", default=None)
    r: Number = accepts("a positive discount rate, or 0 for the long-run average", ge=0)
    f: Expression = accepts(f"the running cost, {FORMULA} in x")
    l: Expression = accepts(f"the cost of an intervention, {FORMULA} in xi and x")
    horizon: Duration | None = accepts("a positive time, or null", default=None)
    terminal_cost: Expression = accepts(f"the cost at the horizon, {FORMULA} in x", default=0.0)
    cycle: Duration | None = accepts("a positive time, or null", default=None)
    params: dict[str, Number | list[Number]] = accepts("a finite number, or a list of them, for each name")
    x_range: Auto | Interval | list[Interval] = accepts("auto, [low, high], or one such pair per coordinate")
    directions: Direction | list[DirectionOrNone] = accepts(
        "both, up or down, or a list of these and none with one for each coordinate"
    )
    allowed: str | None = accepts("a condition on xi and x, such as sum(xi) >= 40, or null", default=None)
    lead_time: Delays = accepts(f"a time from 0, {EACH}", default=0.0)
    lot: Sizes = accepts(f"{POSITIVE} or null, {EACH}", default=None)
    max_jump: Sizes = accepts(f"{POSITIVE} or null, {EACH}", default=None)
    lower_bound: Levels = accepts(f"a number or null, {EACH}")
    upper_bound: Levels = accepts(f"a number or null, {EACH}")
    at_lower: AtBound = accepts("reflect or absorb", default="reflect")
    at_upper: AtBound = accepts("reflect or absorb", default="reflect")
    lower_cost: Prices = accepts(f"a finite number, {EACH}", default=0.0)
    upper_cost: Prices = accepts(f"a finite number, {EACH}", default=0.0)

    def setting(self, key: str) -> str:
        """As the user would type it, for a message."""
        return f"model.{key}={_shown(getattr(self, key))}"

    @property
    def clock(self) -> str | None:
        """The key that gives the problem its time, if it has any."""
        return "horizon" if self.horizon else "cycle" if self.cycle else None

    @property
    def lead_times(self) -> list[float]:
        """One for all coordinates, or one for each."""
        return self.lead_time if isinstance(self.lead_time, list) else [self.lead_time]

    @property
    def has_pipeline(self) -> bool:
        """Whether a bound makes each pending jump matter, and not only their sum."""
        return any(self.lead_times) and not (self.lower_bound is None and self.upper_bound is None)


class SolverSettings(Section):
    name: str = accepts("the name of a solver")
    nodes: Whole | None = accepts("a whole number from 65", default=None, ge=65)

    @property
    def kind(self) -> SolverKind:
        return solver_kind(self.name)


class NetworkSettings(Section):
    name: str = accepts("auto, or the name of a network")
    knots: Whole = accepts("a whole number from 16", ge=16)
    width: Count = accepts(COUNT)
    depth: Count = accepts("a whole number from 1 to 32", le=32)


class OptimizerSettings(Section):
    name: Literal["adamw", "sgd"] = accepts("adamw or sgd")
    lr: Positive = accepts(POSITIVE)
    weight_decay: Number = accepts("a number from 0", ge=0)
    betas: tuple[Fraction, Fraction] = accepts("two numbers from 0 to below 1")
    schedule: Literal["cosine", "constant"] = accepts("cosine or constant")


class DataSettings(Section):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    path: str | None = accepts("the path of a file")
    column: Names = accepts("a column's header, a pattern with *, or a list of headers")
    kind: Literal["flows", "demand", "levels", "paths"] | None = accepts("flows, demand, levels or paths")
    dt: Duration = accepts(POSITIVE)
    holdout: Number = accepts("a share from 0 to 0.9", ge=0, le=0.9)
    path_column: str | None = accepts("a column's header")
    date_column: str | None = accepts("a column's header, or none")
    date_order: Literal["dmy", "mdy", "ymd", "oldest_first", "newest_first"] | None = accepts(
        "dmy, mdy or ymd, or for periods along a header oldest_first or newest_first"
    )
    decimal: Literal["point", "comma"] | None = accepts("point or comma")
    encoding: str | None = accepts("the name of an encoding, such as cp1252")
    sheet: str | None = accepts("the name of a sheet")
    outflow_column: str | None = accepts("a column's header", default=None)
    sign_column: str | None = accepts("a column's header, or none", default=None)
    outflow_mark: Names = accepts("a word of the file, or a list of them", default=None)
    calendar: Literal["rows", "days", "business_days", "weeks"] | None = accepts(
        "rows, days, business_days or weeks", default=None
    )
    group_column: Names = accepts("a column's header, or a list of them", default=None)
    group: str | None = accepts("the name of a group", default=None)
    groups: Literal["each", "sum", "joint"] | None = accepts("each, sum or joint", default=None)
    group_params: str | None = accepts("the path of a file", default=None)
    in_stock: Names = accepts("a column's header, a list of them, or the path of a file", default=None)
    forecast: Annotated[str, BeforeValidator(_null_as_none)] = accepts(
        "none, auto or the path of a file", default="none"
    )
    season: Auto | Count = accepts("auto, or a whole number of periods, where 1 means none", default="auto")

    @property
    def is_one_problem(self) -> bool:
        """And not one for each series, or for each day's forecast."""
        return self.groups != "each" and not self.follows

    @property
    def follows(self) -> bool:
        """Whether the policy is planned on a forecast."""
        return self.forecast != "none"

    @property
    def adds(self) -> bool:
        """Whether rows are amounts that add up over a period, and not levels."""
        return self.kind in ("flows", "demand")

    @property
    def columns(self) -> list[str]:
        return _as_list(self.column)

    @property
    def group_columns(self) -> list[str]:
        return _as_list(self.group_column)

    @property
    def outflow_marks(self) -> list[str]:
        return _as_list(self.outflow_mark)

    @property
    def in_stock_sources(self) -> list[str]:
        return _as_list(self.in_stock)

    def for_other_file(self, path: str) -> "DataSettings":
        """For a small table that goes with the data, and has a layout of its own."""
        return self.model_copy(update={"path": path, "column": None, "sheet": None, "encoding": None})


def _as_list(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else names or []


class PathSettings(Section):
    count: Auto | Count = accepts(f"auto or {COUNT}")
    steps: Count = accepts(COUNT)
    dt: Auto | Positive = accepts(f"auto or {POSITIVE}")
    branches: Auto | Count = accepts(f"auto or {COUNT}")
    starts: Literal["scaled", "uniform"] = accepts("scaled or uniform")


class TdSettings(Section):
    iterations: Auto | Count = accepts(f"auto or {COUNT}")
    steps: Auto | Whole = accepts("auto or a whole number from 0")
    batch: Count = accepts(COUNT)
    least_squares: bool = accepts("true or false")
    tolerance: Positive = accepts(POSITIVE)
    error: Literal["logistic", "paper"] = accepts("logistic or paper")
    landing_rule: str = accepts("auto, or the name of a rule")
    landing_points: Auto | Annotated[Whole, Field(ge=16)] = accepts("auto or a whole number from 16")
    accelerate: bool = accepts("true or false", default=True)


class EvaluationSettings(Section):
    paths: Auto | Annotated[Whole, Field(ge=16)] = accepts("auto or a whole number from 16")
    band: tuple[Level, Level, Level, Level] | None = accepts(
        "[lower_trigger, lower_target, upper_target, upper_trigger], with null for a side that never acts"
    )
    start: Number | list[Number] | None = accepts("a state, or null for the whole range", default=None)


class Settings(Section):
    model: ModelSettings
    model_file: str | None = accepts("the path of a YAML file")
    lambda1: Auto | Positive = accepts(f"auto or {POSITIVE}")
    lambda2: Auto | Positive = accepts(f"auto or {POSITIVE}")
    landing_mean: Auto | Number = accepts("auto or a finite number")
    landing_std: Auto | Positive = accepts(f"auto or {POSITIVE}")
    solver: SolverSettings
    network: NetworkSettings
    optimizer: OptimizerSettings
    data: DataSettings
    paths: PathSettings
    td: TdSettings
    evaluation: EvaluationSettings
    seed: Whole = accepts("a whole number from 0")
    device: str = accepts("auto, cpu, cuda or cuda:N (mps has no float64)", pattern=r"^(auto|cpu|cuda(:\d+)?)$")
    threads: Count = accepts("a whole number from 1 to 1024", le=1024)

    model_config = ConfigDict(protected_namespaces=())

    @property
    def period(self) -> float:
        """The time between decisions, or 0 if they can be made at any moment."""
        return (self.model.period or 0.0) if self.data.path is None else self.data.dt

    @property
    def several(self) -> bool:
        """Whether the state has several coordinates."""
        return self.model.dim > 1 or self.data.groups == "joint"

    @property
    def is_on_line(self) -> bool:
        """Whether one number says all that a policy needs to know."""
        return not (self.several or self.model.has_pipeline)

    @property
    def fewest_moves(self) -> int:
        """To make a policy from. The learner's sampling error takes more, and so do moves that depend on the state."""
        return FEWEST_MOVES if self.data.kind == "paths" else self.solver.kind.fewest_moves

    def plain(self) -> dict[str, Any]:
        """The settings as nested JSON values, with a Python function standing as its name."""

        def convert(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: convert(item) for key, item in value.items()}
            if isinstance(value, list | tuple):
                return [convert(item) for item in value]
            return f"<python {getattr(value, '__name__', 'function')}>" if callable(value) else value

        return convert(self.model_dump(warnings=False))


def _fields(section: type[BaseModel] = Settings, prefix: str = "") -> dict[str, FieldInfo]:
    fields: dict[str, FieldInfo] = {}
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            fields |= _fields(field.annotation, f"{prefix}{name}.")
        else:
            fields[prefix + name] = field
    return fields


def known_keys() -> dict[str, str]:
    """Every dotted key, with what it accepts."""
    return {key: field.description or "" for key, field in _fields().items()}


def later_defaults() -> dict[str, Any]:
    return {key: field.default for key, field in _fields().items() if not field.is_required()}


def unknown_key(key: str) -> InputError:
    keys = list(known_keys())
    close = [k for k in keys if k.endswith("." + key.rpartition(".")[2])] or get_close_matches(key, keys, 1)
    advice = f"Did you mean {' or '.join(close)}?" if close else "--help lists the keys."
    return InputError(f"{key} is not a setting. {advice}")


def validate(raw: dict[str, Any]) -> Settings:
    """Check nested plain values against the schema, and report the first fault by its dotted key."""
    try:
        return Settings.model_validate(raw)
    except ValidationError as failure:
        # A mistyped key also shows as a missing one; the typo is the more useful news.
        error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    path, keys = [str(part) for part in error["loc"]], known_keys()
    if error["type"] == "extra_forbidden":
        raise unknown_key(".".join(path))
    key = next((key for key in (path[0], ".".join(path[:2])) if key in keys), None)
    if key is None:
        raise InputError(f"{path[0]}={error['input']!r}: expected a section of settings; --help lists them.")
    if error["type"] == "missing" and len(path) <= 2:
        raise InputError(f"{key} is missing: give {keys[key]}.")
    given: Any = raw
    shown = path[:3] if key == "model.params" else key.split(".")
    for part in shown:
        given = given.get(part, error["input"])
    raise InputError(f"{'.'.join(shown)}={given}: expected {keys[key]}.")
