"""A run's summary in a few lines of plain words."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Literal

from impulse_rl.reports.summary import (
    LEVELS,
    ActionRegion,
    BacktestReport,
    DataReport,
    PolicyReport,
    Price,
    RulePrice,
    Service,
    Summary,
    Target,
    clock_length,
    given_names,
    is_average,
    model_of,
    plain_names,
)

MOST_REGIONS, MOST_TARGETS, AMOUNT_DIGITS = 6, 4, 6
MOST_TIMED = 3  # coordinates whose levels are shown over time
USUAL_WORDS = ["raised from", "raised to", "lowered to", "lowered from"]  # for `LEVELS` that are medians of jumps
NAME_WIDTH, CENTS = 18, 2
MOST_NAMES, LONGEST_NAME = 40, 40  # in a message
TARGET_COARSENESS = 10  # a usual target is good to a digit less than an exact one
REGION_WORDS = "wait in a region around the centre, and jump back from outside it; ask `act` for the jump"
DISTANCES = {
    "randomized": "from the exact randomized value",
    "classical": "from the classical value",
    "sampling_error": "sampling error (90% bound)",
    "grid_error": "estimated grid error",
    "time_step_error": "estimated error of the time steps",
}


def closing_lines(summary: Summary) -> list[str]:
    headline = f"{_run_words(summary)} in {summary['seconds']:.1f} s"
    if summary["status"] == "infinite_cost":
        return [headline, str(summary["message"])]
    lines = _labelled_lines(summary) if "evaluation" in summary else _backtested_lines(summary)
    return [headline, *(f"  {label:<9}{text}" for label, text in lines)]


def one_line(summary: Summary) -> str:
    """How the run ended, its policy and its cost."""
    parts = [_run_words(summary)]
    if summary["status"] != "infinite_cost":
        parts.append(f"Policy: {policy_words(summary)}")
    if "evaluation" in summary:
        parts.append(f"Cost: {number(summary['evaluation']['cost'])}{_per(summary)}")
    if summary["warnings"]:
        parts.append(f"Warnings: {len(summary['warnings'])}, in summary['warnings']")
    return ". ".join(parts)


def _run_words(summary: Summary) -> str:
    settings = summary["settings"]
    name = settings["model_file"] or settings["model"]["name"]
    return f"{settings['solver']['name']} on {name}: {summary['status'].replace('_', ' ')}"


def _per(summary: Summary) -> str:
    return " per unit of time" if is_average(summary) else ""


def _labelled_lines(summary: Summary) -> Iterator[tuple[str, str]]:
    evaluation, lambda1 = summary["evaluation"], summary["settings"]["lambda1"]
    known = summary["errors"] | summary["diagnostics"]
    parts = [f"{percent(100 * known[key])} {text}" for key, text in DISTANCES.items() if known.get(key) is not None]
    if parts:
        yield "Value", ", ".join(parts)
    yield "Policy", policy_words(summary)
    yield from (("" if k else "Time", line) for k, line in enumerate(_time_lines(summary)))
    yield "Cost", _cost_words(evaluation, _per(summary))
    split = f"{number(evaluation['running_cost'])} running + {number(evaluation['intervention_cost'])} intervening"
    yield "", f"{split}; {evaluation['interventions_per_time']:.3g} interventions per unit of time"
    if "service" in evaluation:
        yield "Service", _service_words(evaluation["service"])
    for k, rule in enumerate(evaluation.get("rules", {}).values()):
        words = _rule_words(rule, evaluation["cost"])
        yield "" if k else "Rules", f"{words}, ignoring time" if clock_length(summary) else words
    if summary["policy"]["shape"] == "region" and "held_out_residual" in known:
        residual = percent(100 * known["held_out_residual"])
        check = f"learned value {number(evaluation['mean_value'])}; held-out residual {residual}"
        if "search_saving" in known:
            check += f"; a harder search would save {percent(100 * known['search_saving'])}"
        yield "Check", check
    if lambda1 != "auto" and "lambda1" in summary["chosen"]:
        yield "", f"This is the policy for lambda1={lambda1:g}; lambda1=auto gives the cheapest."
    if own := evaluation.get("own_band"):
        yield "Yours", f"{_cost_words(own)}; against ours {spread(own['extra_cost'], own['extra_cost_interval'], '+')}"
    if backtest := summary.get("backtest"):
        yield from _backtest_lines(backtest)
    yield from (("Warning", warning) for warning in summary["warnings"])


def _time_lines(summary: Summary) -> Iterator[str]:
    """A table of the levels, with a column for each of a few times."""
    if not (rows := summary["policy"].get("by_time")):
        return
    dim = 1 + rows[-1]["coordinate"]
    names, table = given_names(summary) or plain_names(dim), [["t", *(f"{row['t']:.4g}" for row in rows[::dim])]]
    words = USUAL_WORDS if summary["policy"]["shape"] == "region" else [key.replace("_", " ") for key in LEVELS]
    for k, (key, word) in product(range(min(dim, MOST_TIMED)), zip(LEVELS, words, strict=True)):
        cells = ["-" if (level := row[key]) is None else amount(float(f"{level:.4g}")) for row in rows[k::dim]]
        if set(cells) != {"-"}:
            table.append([f"{names[k]} {word}" if dim > 1 else word, *cells])
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    for name, *cells in table if len(table) > 1 else ():
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) + "   (all in levels.csv)" * (name == "t")


def _backtested_lines(summary: Summary) -> Iterator[tuple[str, str]]:
    """Of a fleet, or of a plan on a forecast. The backtest is all that prices them."""
    fleet, forecast = summary.get("fleet"), summary.get("forecast")
    if forecast:
        source = summary["settings"]["data"]["forecast"]
        season = f"a season of {forecast['season']} periods" if forecast["season"] > 1 else "no season"
        basis = f"the level and {season}" if source == "auto" else source
        total = number(forecast["demand"]) + " in all" * bool(fleet)
        yield "Forecast", f"{total} for {forecast['first']}, which is t = 0, from {basis}"
    if fleet:
        yield "Policies", f"for {fleet['solved']:,} of {fleet['groups']:,} groups, in policies.csv"
    else:
        yield "Policy", policy_words(summary)
    if backtest := summary.get("backtest"):
        yield from _backtest_lines(backtest, rolls=bool(forecast))
    if backtest and fleet:
        own, *_, rival = (result["name"] for result in backtest["policies"].values())
        count = f"{fleet['cheaper']:,} of {fleet['compared']:,} series"
        yield "", f"The {own} policy was {f'cheaper than {rival}' if forecast else 'the cheaper'} in {count}."
    yield from (("Warning", warning) for warning in summary["warnings"])


def reading_lines(report: DataReport) -> Iterator[str]:
    """What was read from a data file, and what it was taken to mean."""
    text = f"Read {report['rows']:,} rows of {report['column']!r}"
    if report.get("group", report["column"]) != report["column"]:
        text += f" for {report['group']!r}"
    if "groups" in report or report["paths"] > 1:
        text += f" in {report['groups']:,} groups" if "groups" in report else f" in {report['paths']:,} paths"
    if "first_date" in report:
        text += f", {report['first_date']} to {report['last_date']}"
    yield f"{text}; {handled(report['dropped'], report['notes'])}."
    if "period" in report:
        what = {"demand": "Demand", "flows": "The flow"}.get(report["kind"], "The level")
        mean, low, high = map(amount, (report["mean"], *report["range"]))
        text = f"A period is a {report['period']}. {what} has mean {mean}, from {low} to {high}"
        if report["kind"] != "flows":
            text += f"; the mean move is {amount(report['mean_move'])}"
        yield f"{text}; {report['zeros']:.0%} of the moves are zero."
    yield from (f"Warning: {warning}" for warning in report.get("warnings", []))


def handled(dropped: Mapping[str, int], notes: Sequence[str]) -> str:
    counts = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    return "; ".join([f"dropped {counts or 'none'}", *dict.fromkeys(notes)])


def policy_words(summary: Summary) -> str:
    policy, model = summary["policy"], model_of(summary)
    when = "at t = 0, " if clock_length(summary) or "forecast" in summary else ""
    if "forecast" in summary and summary["chosen"]["pipeline"]:
        return "each order depends on the stock and on all that is pending; ask `act`"
    if policy["shape"] == "never":
        return f"{when}wait" if when else "never intervene"
    if policy["shape"] == "region":
        return _target_words(summary) if "targets" in policy else REGION_WORDS
    regions, unit, lot = policy["action_regions"], summary["chosen"].get("unit"), model.get("lot")
    phrases = [
        _region_words(region, policy, unit, bool(lot or model.get("allowed"))) for region in regions[:MOST_REGIONS]
    ]
    text = when + "; ".join(phrases if len(regions) <= MOST_REGIONS else [*phrases, "..."])
    if lot:
        text += f", in lots of {lot:,.12g}"
    if allowed := model.get("allowed"):
        text += f", such that {allowed}"
    return f"{text}, counting what is on order" if model.get("lead_time") else text


def _target_words(summary: Summary) -> str:
    targets, model = summary["policy"]["targets"], model_of(summary)
    if not targets:
        return "no jump paid on any path that was tried"
    phrases = []
    for way, verb in (("up", "raise"), ("down", "lower")):
        own = [target for target in targets if target["direction"] == way]
        levels = [f"{target['name']} to {_level(target)}" for target in own[:MOST_TARGETS]]
        more = f" and {len(own) - MOST_TARGETS} more" if len(own) > MOST_TARGETS else ""
        if own and model.get("lead_time") and len(summary["policy"]["center"]) == 1:
            phrases.append(f"{verb} from about {_level(own[0], 'usual_state')} to about {_level(own[0])}")
        elif own:
            phrases.append(f"{verb} {', '.join(levels)}{more}")
    if model.get("lead_time"):
        return f"usually {'; '.join(phrases)}, counting what is on order; ask `act` for the jump"
    return f"when a jump pays, usually {'; '.join(phrases)}; see targets.csv, and ask `act` for the jump"


def _level(target: Target, key: Literal["usual_state", "usual_target"] = "usual_target") -> str:
    jump = target["usual_target"] - target["usual_state"]
    return amount(level) if (level := target[key]) == round(level) else number(level, TARGET_COARSENESS * jump)


def _rule_words(rule: RulePrice, own_cost: float) -> str:
    extra, low, high = (cost / (abs(own_cost) or 1) for cost in (rule["extra_cost"], *rule["extra_cost_interval"]))
    return f"{rule['name']:<{NAME_WIDTH}}{number(rule['cost']):>14}   {extra:+.1%} (95%: {low:+.1%} to {high:+.1%})"


def _region_words(region: ActionRegion, policy: PolicyReport, unit: float | None, is_rounded: bool) -> str:
    levels = [level for name in LEVELS if (level := policy[name]) is not None]

    def shown(level: float | None) -> str:
        if unit and level is not None:
            return f"{rounded(level):z,.12g}"
        return number(level, max(levels, default=0) - min(levels, default=0))

    low, high, target = region["from"], region["to"], region["target"]
    if policy["shape"] == "band" and (low is None) != (high is None):
        where, verb = (f"below {shown(high)}", "raise") if low is None else (f"above {shown(low)}", "lower")
        first = shown(policy["lower_target" if low is None else "upper_target"])
        if "jump" in region:
            what = f"by {shown(abs(region['jump']))}"
        elif target is not None:
            what = f"to {first}"
        else:
            what = f"to about {first}" if is_rounded else f"to {first} (from further out the target differs: ask `act`)"
        return f"at or {where} {verb} {what}" if unit else f"{where} {verb} {what}"
    start, end = "-inf" if low is None else shown(low), "inf" if high is None else shown(high)
    if "jump" in region:
        return f"from {start} to {end} jump by {shown(region['jump'])}"
    return f"from {start} to {end} jump " + ("as `act` says" if target is None else f"to {shown(target)}")


def _service_words(service: Service) -> str:
    return (
        f"no shortage in {service['periods_without_shortage']:.1%} of periods; "
        f"{service['demand_met']:.1%} of demand met; "
        f"mean stock {number(service['mean_stock'])}; mean order {number(service['mean_order'])}"
    )


def listed(names: Sequence[str], most: int = MOST_NAMES) -> str:
    """The user's names, for a message."""
    shown = [repr(name[:LONGEST_NAME]) for name in names[:most]]
    return ", ".join(shown if len(names) <= most else [*shown, "..."])


def number(value: float | None, scale: float | None = None, sign: str = "") -> str:
    """Four significant digits of `scale`, or of the value itself."""
    if value is None:
        return "?"
    size = abs(scale or value) or 1
    if not 1e-4 <= size < 1e13:
        return f"{value:{sign}.4g}"
    return f"{value:{sign}z,.{max(0, 3 - math.floor(math.log10(size)))}f}"


def amount(value: float) -> str:
    """Up to six digits, and all of those before the point."""
    return f"{value:z,.0f}" if abs(value) >= 10**AMOUNT_DIGITS else f"{value:z,.{AMOUNT_DIGITS}g}"


def rounded(value: float) -> float:
    """To the digits of `amount`, but with its cents."""
    return round(value, max(CENTS, AMOUNT_DIGITS - 1 - math.floor(math.log10(abs(value) or 1))))


def percent(value: float) -> str:
    return "<0.0001%" if abs(value) < 1e-4 else f"{value:.1f}%" if abs(value) >= 10 else f"{value:.2g}%"


def spread(value: float, interval: list[float], sign: str = "") -> str:
    return f"{number(value, sign=sign)} (95%: {number(interval[0], value)} to {number(interval[1], value)})"


def _cost_words(result: Price, per: str = "") -> str:
    text = spread(result["cost"], result["interval"]) + per
    if result.get("percent_above_optimum") is not None:
        excess = percent(max(result["percent_above_optimum"], 0))
        text += f"; exactly {amount(result['exact_cost'])}, {excess} above the optimum"
    return text


def _backtest_lines(backtest: BacktestReport, rolls: bool = False) -> Iterator[tuple[str, str]]:
    later = f"on the last {backtest['rows']:,} rows"
    if rolls:
        yield "Backtest", f"costs of {backtest['rows']:,} periods, each decided from the rows before it:"
    elif "earlier_rows" in backtest:
        yield "Backtest", f"{later}, of policies made without them. The advice above is made from every row."
    else:
        yield "Backtest", f"{later}, which training never saw:"
    for result in backtest["policies"].values():
        line = f"{result['name']:<{NAME_WIDTH}}{number(result['cost']):>14} {result['interventions']:>6,} interventions"
        if "service" in result:
            line += f" {result['service']['demand_met']:>7.1%} of demand met"
        if "ended_at" in result:
            line += f", ended in row {result['ended_at'] + 1:,}"
        if "extra_cost" in result:
            line += f"   {spread(result['extra_cost'], result['extra_cost_interval'], '+')}"
        yield "", line
    yield "", backtest["verdict"]
