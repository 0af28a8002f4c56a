"""The shape of summary.json, which docs/runs.md explains."""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict

FORMAT_VERSION = 1
FINISHED = ("converged", "not_converged", "infinite_cost")
GROUP_KEYS = ("lead_time", "lot", "max_jump", "lower_bound", "upper_bound", "lower_cost", "upper_cost")  # of the model

Level = Literal["lower_trigger", "lower_target", "upper_target", "upper_trigger"]
LEVELS: tuple[Level, ...] = ("lower_trigger", "lower_target", "upper_target", "upper_trigger")  # of a band


class Levels(TypedDict):
    lower_trigger: float | None
    lower_target: float | None
    upper_target: float | None
    upper_trigger: float | None


NO_LEVELS = Levels(lower_trigger=None, lower_target=None, upper_target=None, upper_trigger=None)


class LevelsAt(Levels):
    t: float
    coordinate: int


ActionRegion = TypedDict(
    "ActionRegion", {"from": float | None, "to": float | None, "target": float | None, "jump": NotRequired[float]}
)


class Target(TypedDict):
    """Of the jumps that move one coordinate one way."""

    coordinate: int
    name: str
    direction: str
    share_of_jumps: float
    usual_state: float  # medians, before and after
    usual_target: float
    low_target: float  # eight in ten land between these
    high_target: float


class PolicyReport(Levels, total=False):
    shape: Literal["band", "never", "several", "region"]  # the last is any policy that intervals cannot describe
    action_regions: list[ActionRegion]
    center: list[float]
    targets: list[Target]
    by_time: list[LevelsAt]  # at a few times. The levels above are then those of time 0


class Service(TypedDict):
    periods_without_shortage: float  # shares
    demand_met: float
    mean_stock: float
    mean_order: float


class Price(TypedDict):
    cost: float
    interval: list[float]
    running_cost: float
    intervention_cost: float
    interventions_per_time: float
    service: NotRequired[Service]
    exact_cost: NotRequired[float]
    percent_above_optimum: NotRequired[float]


class RivalPrice(Price):
    extra_cost: float
    extra_cost_interval: list[float]


class RulePrice(RivalPrice):
    name: str
    levels: dict[str, list[float] | float]


class Evaluation(Price):
    paths: int
    mean_value: float
    optimal_cost: NotRequired[float]
    own_band: NotRequired[RivalPrice]
    rules: NotRequired[dict[str, RulePrice]]


class DataOrigin(TypedDict, total=False):
    group_columns: list[str]  # the headers of those that name the groups
    in_stock_digest: str
    params_digest: str
    forecast_digest: str


class DataReport(DataOrigin):
    column: str
    rows: int
    paths: int
    dropped: dict[str, int]
    notes: list[str]
    first_date: NotRequired[str]
    last_date: NotRequired[str]
    # Release 1.0 wrote none of these.
    warnings: NotRequired[list[str]]
    kind: NotRequired[str]
    period: NotRequired[str]
    mean: NotRequired[float]  # of the values, as the file has them
    range: NotRequired[list[float]]
    mean_move: NotRequired[float]
    zeros: NotRequired[float]  # the share of periods without a move
    group: NotRequired[str]
    groups: NotRequired[int]  # in a fleet, or in a joint problem
    names: NotRequired[list[str]]  # of the coordinates of a joint problem
    params: NotRequired[dict[str, Any]]  # from data.group_params
    ended: NotRequired[str]  # the warning that the series seems to have ended


class ReplayReport(TypedDict):
    name: str
    cost: float
    interventions: int
    levels: list[float | None]
    service: NotRequired[Service]
    cost_parts: NotRequired[dict[str, float]]  # with a forecast: holding, shortage and ordering
    ended_at: NotRequired[int]  # the row in which a bound absorbed the state
    extra_cost: NotRequired[float]
    extra_cost_interval: NotRequired[list[float]]


class BacktestReport(TypedDict):
    rows: int
    block: int
    policies: dict[str, ReplayReport]
    verdict: str
    earlier_rows: NotRequired[int]  # that its policies were made from. Up to release 1.1, so was the run's own


class FleetReport(TypedDict):
    groups: int
    solved: int
    with_warnings: int
    cheaper: int  # than the textbook rule in the backtest, of those
    compared: int


class ForecastReport(TypedDict):
    season: int  # in periods
    periods: int  # for which the policy answers
    first: str  # the date or the number of the period t = 0
    demand: float  # expected in it, of all series


class Summary(TypedDict):
    """The keys that are not required come with the answer."""

    format_version: int
    status: str
    message: str | None
    errors: dict[str, float]
    policy: PolicyReport
    seconds: float | None
    transitions: int
    warnings: list[str]
    settings: dict[str, Any]
    python_functions: bool
    data_digest: str | None
    data: DataReport | None
    versions: dict[str, str]
    evaluation: NotRequired[Evaluation]
    diagnostics: NotRequired[dict[str, float]]
    chosen: NotRequired[dict[str, Any]]  # what each `auto` became
    optimal_policy: NotRequired[PolicyReport]
    backtest: NotRequired[BacktestReport]
    fleet: NotRequired[FleetReport]
    forecast: NotRequired[ForecastReport]


def from_data(summary: Mapping[str, Any], key: str, default: Any = None) -> Any:
    """An entry of the report on the data, if there is data and the entry."""
    return (summary.get("data") or {}).get(key, default)


def own_keys(params: Mapping[str, Any], model_params: Mapping[str, Any]) -> dict[str, Any]:
    """Of a group's parameters, those that set a key of the model. One of model.params wins over a key of its name."""
    return {key: params[key] for key in GROUP_KEYS if key in params and key not in model_params}


def model_of(summary: Summary) -> dict[str, Any]:
    """As it was solved, with what data.group_params set."""
    model, own = summary["settings"]["model"], from_data(summary, "params", {})
    return model | own_keys(own, model["params"]) | {"params": model["params"] | own}


def plain_names(dim: int) -> list[str]:
    return [f"x{k}" for k in range(dim)] if dim > 1 else ["x"]


def given_names(summary: Summary) -> list[str] | None:
    """Of the coordinates, if the data or the model names them."""
    return from_data(summary, "names") or summary["settings"]["model"].get("names")


def lead_times(summary: Summary) -> list[float]:
    """For each coordinate."""
    model = model_of(summary)
    given = model.get("lead_time", 0)
    return given if isinstance(given, list) else [given] * (len(from_data(summary, "names", ())) or model["dim"])


def lead_periods(summary: Summary) -> list[int] | None:
    """The same in periods. None for a lead time in continuous time."""
    settings, times = summary["settings"], lead_times(summary)
    period = settings["model"].get("period") if summary["data"] is None else settings["data"]["dt"]
    return [round(time and time / period) for time in times] if period or not any(times) else None


def pending_count(summary: Summary) -> int | None:
    """How many earlier jumps can be on their way at a decision. In continuous time there is no limit."""
    periods = lead_periods(summary)
    return None if periods is None else max(max(periods) - 1, 0)


def clock_length(summary: Summary) -> float | None:
    """The horizon or the cycle."""
    model = summary["settings"]["model"]
    return model.get("horizon") or model.get("cycle")


def is_average(summary: Summary) -> bool:
    """Whether costs are for a unit of time."""
    model = summary["settings"]["model"]
    return not (model["r"] or model.get("horizon"))
