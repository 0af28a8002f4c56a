"""Score a solution, and say plainly where it should not be trusted."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from impulse_rl.evaluation.references import exact_cost, range_mean
from impulse_rl.evaluation.rollout import Outcome, mean_and_interval, roll_out, start_states
from impulse_rl.solution.line_policy import LinePolicy, band_policy
from impulse_rl.solution.solution import Parts, Policy
from impulse_rl.solvers.fit import Fit
from impulse_rl.solvers.task import Task

TOLERANCE = 0.01  # an error or an excess cost above this is flagged


@dataclass(frozen=True)
class Score:
    evaluation: dict[str, Any]
    outcome: Outcome


def score_policy(task: Task, parts: Parts, references: dict[str, Tensor]) -> Score:
    """Simulate the policy, and the user's band if there is one, from states spread over the range."""
    settings, costs, scales = task.settings, task.costs, task.scales
    starts, x = start_states(costs, scales, int(settings.evaluation.paths), settings.seed), task.report_states
    mean = range_mean if costs.dim == 1 else lambda values: float(values.mean())

    def score(policy: Policy) -> tuple[dict[str, Any], Outcome]:
        outcome = roll_out(task.simulator, costs, scales, policy, starts, settings.seed)
        result = outcome.summary()
        if task.coefficients and isinstance(policy, LinePolicy):
            result["exact_cost"] = mean(exact_cost(task.coefficients, costs, task.mesh, policy, x))
            if "classical" in references:
                excess, size = (
                    result["exact_cost"] - mean(references["classical"]),
                    references["classical"].abs(),
                )
                result["percent_above_optimum"] = 100 * excess / max(mean(size), 1e-9 * scales.cost)
        return result, outcome

    evaluation, outcome = score(parts.policy)
    evaluation |= {"paths": len(starts), "mean_value": mean(parts.value(x))}
    if "classical" in references:
        evaluation["optimal_cost"] = mean(references["classical"])
    if settings.evaluation.band is not None:
        own, theirs = score(band_policy(settings.evaluation.band, costs))
        difference, interval = mean_and_interval(theirs.total - outcome.total)
        evaluation["own_band"] = own | {"extra_cost": difference, "extra_cost_interval": interval}
    return Score(evaluation, outcome)


def doubts(task: Task, fit: Fit, errors: dict[str, float], policy: dict[str, Any], score: Score) -> list[str]:
    """A sentence for each reason to distrust the run."""
    settings, evaluation, found = task.settings, score.evaluation, []
    aims_at_optimum = fit.randomization is None or settings.lambda1 == "auto"
    if not fit.converged:
        advice = "Raise td.iterations" if settings.solver.name == "td" else "Try another solver.nodes"
        found.append(f"The solver did not converge, so these results are not reliable. {advice}.")
    if errors.get("randomized", 0) > TOLERANCE:
        found.append(f"The value is {errors['randomized']:.1%} off the exact randomized one.")
    if fit.facts.get("grid_error", 0) > TOLERANCE / 5:
        found.append(f"Halving the grid moves the value by {fit.facts['grid_error']:.1%}. Raise solver.nodes.")
    if aims_at_optimum and evaluation.get("percent_above_optimum", 0) > 100 * TOLERANCE:
        excess = evaluation["percent_above_optimum"]
        found.append(f"The policy costs {excess:.1f}% more than the optimum. With a known model, use solver=qvi.")
    size = fit.facts.get("effective_sample_size")
    if size is not None and size < 5:
        found.append(
            f"Importance sampling has collapsed to {size:.1f} effective landing points. "
            "Raise td.landing_points or lambda2."
        )
    cost, (low, high) = evaluation["cost"], evaluation["interval"]
    if not score.outcome.settled or abs(cost - evaluation.get("exact_cost", cost)) > 1.25 * (high - low) + 1e-3 * abs(
        cost
    ):
        found.append("The simulated cost had not settled by its horizon, so its interval may be too narrow.")
    slack = (high - low) + 0.05 * (abs(cost) + task.scales.cost)
    if aims_at_optimum and "exact_cost" not in evaluation and abs(cost - evaluation["mean_value"]) > slack:
        found.append(
            f"The solver expects a cost of {evaluation['mean_value']:.4g}, but its policy costs {cost:.4g} "
            "when simulated. Trust the simulated figure."
        )
    if policy["shape"] == "several":
        found.append("The best policy is not one band. Use act(x), or policy.action_regions in summary.json.")
    ends = task.scales.x_range[:, 0]
    for name in ("lower_trigger", "upper_trigger"):
        if policy[name] is not None and not ends[0] <= policy[name] <= ends[1]:
            found.append(
                f"The {name.replace('_', ' ')}, {policy[name]:.4g}, lies outside model.x_range; act(x) applies it."
            )
    return found
