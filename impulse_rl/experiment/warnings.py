"""Say plainly where a run should not be trusted, in a sentence for each reason."""

from collections.abc import Iterator, Mapping

import torch

from impulse_rl.data.history import History
from impulse_rl.problem.bounds import DOWN, NAMES, UP
from impulse_rl.problem.problem import Problem
from impulse_rl.problem.randomization import Randomization
from impulse_rl.reports.summary import LEVELS, Evaluation, PolicyReport, Service
from impulse_rl.scales.scales import Scales
from impulse_rl.solvers.result import Ending

TOLERANCE = 0.01  # an error or an excess cost above this is flagged
GRID_TOLERANCE, SEARCH_TOLERANCE = 0.002, 0.005
FEWEST_POINTS = 5  # effective landing points
MISSED_WIDTHS, MISSED_SHARE = 1.25, 1e-3  # a simulated cost this far from the exact one, five standard errors, is off
TOUCHED = 1e-4  # widths cut off between two interventions: a time step's error stays below this
OFTEN, LITTLE = 0.01, 0.5  # a share of periods with a shortage, and one of demand met, that are worth a word
LAST_MOMENT = 0.025  # of the range
UNEXPECTED = 0.05  # the share of the cost by which a solver's own expectation may differ from it
PAPER_COSTS = "The costs are those of model=cash, the paper's example. Give your own with model_file."
LITTLE_MET = "Only {:.0%} of the demand is met. Check that costs and bounds are in the units of the demand."


def input_warnings(history: History | None, paper_model: bool) -> Iterator[str]:
    if history is not None:
        yield from history.report.get("warnings", [])
    if history is not None and paper_model:
        yield PAPER_COSTS


def free_warnings(
    problem: Problem, scales: Scales, rates: Mapping[str, float], met: Service | None, cost: float
) -> Iterator[str]:
    """Of what costs nothing, though it probably should. `rates` are those of the counts along paths."""
    bounds = problem.bounds
    free = [side for side in bounds.finite if not torch.as_tensor(bounds.price(side)).any()]
    for side in free:
        name = NAMES[side]
        if side in bounds.absorbing and rates.get(name) and cost > 0:
            yield f"The problem ends at model.{name}_bound for free, so the policy may seek it. Set model.{name}_cost."
        elif side not in bounds.absorbing and rates.get(name, 0) > TOUCHED * float(scales.width.min()) * scales.rate:
            meaning = ", so running dry costs nothing" if side == DOWN else ""
            yield (
                f"The state does reach model.{name}_bound, and what would pass it is cut off for free"
                f"{meaning}. Set model.{name}_cost to charge for each unit."
            )
    if met is None:
        return
    short, is_charged = 1 - met["periods_without_shortage"], problem.charge == "closing" or problem.lead_time
    if DOWN in bounds.finite and DOWN not in free and met["demand_met"] < LITTLE:
        yield LITTLE_MET.format(met["demand_met"])
    elif DOWN not in bounds.finite and not is_charged and short > OFTEN:
        yield (
            f"{short:.0%} of the periods end in a shortage, and one that the next order mends is never charged. "
            "Set model.charge=closing to charge f after the move."
        )


def solver_warnings(ending: Ending, errors: dict[str, float], advice: str) -> Iterator[str]:
    if not ending.converged:
        yield f"The solver did not converge, so these results are not reliable. {advice}."
    if errors.get("randomized", 0) > TOLERANCE:
        yield f"The value is {errors['randomized']:.1%} off the exact randomized one."
    if ending.diagnostics.get("grid_error", 0) > GRID_TOLERANCE:
        yield f"Halving the grid moves the value by {ending.diagnostics['grid_error']:.1%}. Raise solver.nodes."
    if (error := ending.diagnostics.get("time_step_error", 0)) > TOLERANCE:
        yield f"Halving the time steps still moves the value by {error:.1%}. A model.period would avoid that."
    if (saving := ending.diagnostics.get("search_saving", 0)) > SEARCH_TOLERANCE:
        yield f"A harder search for each jump would save about {saving:.1%}, so the policy is not the best there is."
    if (size := ending.diagnostics.get("effective_sample_size", FEWEST_POINTS)) < FEWEST_POINTS:
        yield (
            f"Importance sampling has collapsed to {size:.1f} effective landing points. "
            "Raise td.landing_points or lambda2."
        )


def cost_warnings(problem: Problem, law: Randomization | None, evaluation: Evaluation, settled: bool) -> Iterator[str]:
    aims_at_optimum = law is None or law.classical
    cost, (low, high), expected = evaluation["cost"], evaluation["interval"], evaluation["mean_value"]
    if aims_at_optimum and (excess := evaluation.get("percent_above_optimum", 0)) > 100 * TOLERANCE:
        yield f"The policy costs {excess:.1f}% more than the optimum. With a known model, use solver=qvi."
    size = abs(cost) + problem.money * (problem.gain_rate or 1)
    missed = abs(cost - evaluation.get("exact_cost", cost)) > MISSED_WIDTHS * (high - low) + MISSED_SHARE * size
    if missed or not settled:
        yield "The simulated cost had not settled by its horizon, so its interval may be too narrow."
    slack = high - low + UNEXPECTED * size
    if aims_at_optimum and "exact_cost" not in evaluation and abs(cost - expected) > slack:
        yield (
            f"The solver expects a cost of {expected:.4g}, but its policy costs {cost:.4g} "
            "when simulated. Trust the simulated figure."
        )


def rule_warnings(evaluation: Evaluation, advice: str) -> Iterator[str]:
    """Where there is no exact answer, a plain rule that wins shows that the learner fell short."""
    winners = [rule for rule in evaluation.get("rules", {}).values() if rule["extra_cost_interval"][1] < 0]
    if winners:
        best = min(winners, key=lambda rule: rule["cost"])
        yield (
            f"A plain rule ({best['name']}) is cheaper than the learned policy by "
            f"{-best['extra_cost'] / (abs(evaluation['cost']) or 1):.1%}. {advice}, or use that rule: its levels are "
            "under evaluation.rules in summary.json."
        )


def policy_warnings(problem: Problem, scales: Scales, policy: PolicyReport) -> Iterator[str]:
    if policy["shape"] == "several":
        yield "The best policy is not one band. Ask `act`, or see policy.action_regions in summary.json."
    (low, high), bounds = scales.range.ends[:, 0], problem.bounds
    for name, side in ((LEVELS[0], DOWN), (LEVELS[-1], UP)):
        if (trigger := policy[name]) is None:
            continue
        is_at_bound = abs(trigger - bounds.towards(side)) < LAST_MOMENT * (high - low)
        if is_at_bound and side in bounds.absorbing and not problem.period:
            yield f"The policy acts at the last moment before model.{NAMES[side]}_bound. In practice, keep a margin."
        elif not low <= trigger <= high:
            yield f"The {name.replace('_', ' ')}, {trigger:.4g}, lies outside model.x_range; it holds all the same."
