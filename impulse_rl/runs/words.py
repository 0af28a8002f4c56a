"""A run's summary in a few lines of plain words."""

import math
from typing import Any

from impulse_rl.config.schema import LEVELS
from impulse_rl.runs.summary import Summary


def closing_lines(summary: Summary) -> list[str]:
    settings, errors = summary["settings"], summary["errors"]
    name, solver = settings["model_file"] or settings["model"]["name"], settings["solver"]["name"]
    lines = [f"{solver} on {name}: {summary['status'].replace('_', ' ')} in {summary['seconds']:.1f} s"]
    if summary["status"] == "infinite_cost":
        return [*lines, summary["message"]]
    rows = []
    measures = {
        "randomized": "from the exact randomized value",
        "classical": "from the classical value",
        "grid_error": "estimated grid error",
    }
    known = errors | summary["diagnostics"]
    if parts := [f"{percent(100 * known[key])} {text}" for key, text in measures.items() if known.get(key) is not None]:
        rows.append(("Value", ", ".join(parts)))
    rows.append(("Policy", policy_words(summary["policy"])))
    evaluation = summary["evaluation"]
    rows.append(("Cost", _cost_words(evaluation)))
    rows.append(
        (
            "",
            f"{number(evaluation['running_cost'])} running + {number(evaluation['intervention_cost'])} intervening; "
            f"{evaluation['interventions_per_time']:.3g} interventions per unit of time",
        )
    )
    if settings["model"]["dim"] > 1:
        residual = percent(100 * summary["diagnostics"]["held_out_residual"])
        rows.append(("Check", f"learned value {number(evaluation['mean_value'])}; held-out residual {residual}"))
    if settings["lambda1"] != "auto" and solver in ("td", "hjb") and summary["chosen"]["lambda1"]:
        rows.append(("", f"This is the policy for lambda1={settings['lambda1']:g}; lambda1=auto gives the cheapest."))
    if own := evaluation.get("own_band"):
        rows.append(
            (
                "Yours",
                f"{_cost_words(own)}; against ours {spread(own['extra_cost'], own['extra_cost_interval'], '+')}",
            )
        )
    if backtest := summary.get("backtest"):
        rows += [("Backtest" if k == 0 else "", line) for k, line in enumerate(_backtest_words(backtest))]
    rows += [("Warning", warning) for warning in summary["warnings"]]
    return lines + [f"  {label:<9}{text}" for label, text in rows]


def reading_words(report: dict[str, Any]) -> str:
    """What was read from a data file."""
    text = f"Read {report['rows']:,} rows of {report['column']!r}"
    text += f" in {report['paths']:,} paths" * (report["paths"] > 1)
    if "first_date" in report:
        text += f", {report['first_date']} to {report['last_date']}"
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in report["dropped"].items())
    return "; ".join([text, f"dropped {dropped or 'none'}", *report["notes"]]) + "."


def policy_words(policy: dict[str, Any]) -> str:
    if policy["shape"] == "never":
        return "never intervene"
    if policy["shape"] == "region":
        return "wait in a region around the centre, and jump back from outside it; act(x) gives the jump"
    levels = [policy[key] for key in LEVELS]
    known = [level for level in levels if level is not None]
    scale = max(known) - min(known) if known else None
    phrases = []
    for region in policy["action_regions"][:6]:
        low, high, target = region["from"], region["to"], region["target"]
        if (low is None) != (high is None) and policy["shape"] == "band":
            where, verb = (
                (f"below {number(high, scale)}", "raise") if low is None else (f"above {number(low, scale)}", "lower")
            )
            phrase = f"{where} {verb} to {number(levels[1 if low is None else 2], scale)}"
            phrases.append(phrase + " (from further out the target differs: use act(x))" * (target is None))
        else:
            ends = [
                "-inf" if low is None else number(low, scale),
                "inf" if high is None else number(high, scale),
            ]
            phrases.append(
                f"from {ends[0]} to {ends[1]} jump "
                + ("as act(x) says" if target is None else f"to {number(target, scale)}")
            )
    return "; ".join(phrases) + "; ..." * (len(policy["action_regions"]) > 6)


def number(value: float | None, scale: float | None = None, sign: str = "") -> str:
    """Four significant digits of `scale`, or of the value itself."""
    if value is None:
        return "?"
    size = abs(scale or value) or 1
    if not 1e-4 <= size < 1e13:
        return f"{value:{sign}.4g}"
    return f"{value:{sign}z,.{max(0, 3 - math.floor(math.log10(size)))}f}"


def percent(value: float) -> str:
    return "<0.0001%" if abs(value) < 1e-4 else f"{value:.1f}%" if abs(value) >= 10 else f"{value:.2g}%"


def spread(value: float, interval: list[float], sign: str = "") -> str:
    return f"{number(value, sign=sign)} (95%: {number(interval[0], value)} to {number(interval[1], value)})"


def _cost_words(result: dict[str, Any]) -> str:
    text = spread(result["cost"], result["interval"])
    if result.get("percent_above_optimum") is not None:
        text += f", {percent(max(result['percent_above_optimum'], 0))} above the optimum"
    return text


def _backtest_words(backtest: dict[str, Any]) -> list[str]:
    lines = [f"on the last {backtest['rows']:,} rows, which training never saw:"]
    for result in backtest["policies"].values():
        line = f"{result['name']:<18}{number(result['cost']):>14} {result['interventions']:>6,} interventions"
        if "extra_cost" in result:
            line += f"   {spread(result['extra_cost'], result['extra_cost_interval'], '+')}"
        lines.append(line)
    return [*lines, backtest["verdict"]]
