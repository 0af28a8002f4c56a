"""The learner beyond grids: accounts, many items, lead times, menu costs and regimes."""

from functools import partial

from benchmarks.problems import accounts as two_rules
from benchmarks.problems import beyond_grids as beyond
from benchmarks.problems import replenishment as joint
from benchmarks.runs import Process, Rows, against_known, extra_cost, model_file, seeds, train


def against_best_rule(run: Process) -> str:
    own = run.summary["evaluation"]
    best = min(own["rules"].values(), key=lambda rule: rule["cost"])
    return f"{extra_cost(best, own)}; {len(run.summary['warnings'])} warnings"


def accounts() -> Rows:
    for dim in (2, 5, 20):
        run = train("model=multi_account", f"model.dim={dim}")
        results = two_rules.against_rules(run.solution)
        cost = results.pop("learned")[0]
        parts = [
            f"{name} {mean / cost:+.1%} ({low / cost:+.1%} to {high / cost:+.1%})"
            for name, (mean, (low, high)) in results.items()
        ]
        if dim == 2:
            optimum, learned = two_rules.grid_gap(run.solution)
            parts.append(f"{learned / optimum - 1:.2%} above the grid optimum")
        yield f"{dim} accounts", [run], f"cost {cost:.2f}; " + "; ".join(parts)


def replenishment() -> Rows:
    for number, case in joint.CASES.items():
        runs = seeds(2, model_file(case.model), "evaluation.start=0")
        cost = max(joint.cost_from_empty(case, run.solution.act, 2048)[0] for run in runs)
        others = {"their network": case.network, "the best rule": case.classical, "the optimum": case.optimum}
        parts = [f"{cost / other - 1:+.2%} on {name}" for name, other in others.items() if other]
        yield f"case {number}", runs, f"{cost:,.0f}; " + ", ".join(parts)


def items() -> Rows:
    """Case 11 with more items, and the same fixed cost for each."""
    for count in (50, 200):
        run = train(model_file(joint.many(count, 0.5, 3 * count, 0, 0).model), "evaluation.start=0")
        yield f"{count} items", [run], against_best_rule(run)


def plain_rules() -> Rows:
    for name, model in beyond.SUITED_TO_RULES.items():
        yield name, [run := train(model_file(model))], against_best_rule(run)


def lead_times() -> Rows:
    """With no known optimum, the yardstick is the best (s, S) rule with a cap on the order."""
    for lead in (2, 4, 8):
        known = beyond.LOST_SALES_OPTIMA.get(lead) or beyond.best_capped_rule(lead)[0]
        cost = partial(beyond.lost_sales_cost, lead_time=lead)
        yield from against_known(f"lost sales, lead time {lead}", beyond.lost_sales(lead), cost, known, False)


def menu_costs() -> Rows:
    for prices in (2, 10, 50):
        runs, optimum = seeds(2, model_file(beyond.menu_costs(prices))), beyond.menu_optimum(prices)
        cost = max(beyond.menu_cost(run.solution.act, prices, 1024) for run in runs)
        miss = max(abs(run.summary["evaluation"]["mean_value"] / optimum - 1) for run in runs)
        yield (
            f"{prices} prices",
            runs,
            f"{cost / optimum - 1:+.2%} against the optimum; learned value {miss:.2%} from it",
        )


def regimes() -> Rows:
    runs = seeds(2, model_file(beyond.REGIMES))
    pairs = [beyond.regime_costs(run.solution.act) for run in runs]
    yield "two regimes", runs, f"{max(cost / optimum - 1 for optimum, cost in pairs):+.3%} against the optimum"


SECTIONS = (accounts, replenishment, items, plain_rules, lead_times, menu_costs, regimes)
