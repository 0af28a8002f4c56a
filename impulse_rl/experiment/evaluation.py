"""Judge a run's policy: against the exact solutions where there are any, and by its price beside its rivals'."""

from torch import Tensor

from impulse_rl.experiment.preparation import Experiment
from impulse_rl.numerics import Function
from impulse_rl.policies.base import Policy
from impulse_rl.policies.intervals import IntervalPolicy
from impulse_rl.policies.rules import RULE_NAMES
from impulse_rl.reports.summary import Evaluation, PolicyReport, Price, RulePrice
from impulse_rl.simulation.pricing import Pricer
from impulse_rl.simulation.rollout import Outcome
from impulse_rl.solvers.base import Solver
from impulse_rl.solvers.exact.references import exact_fits, yardstick
from impulse_rl.solvers.result import Result
from impulse_rl.solvers.rivals import tuned_rules
from impulse_rl.solvers.tabulation.greedy import greedy_policy
from impulse_rl.solvers.tabulation.values import exact_value

NO_COST = 1e-9  # of the fixed cost: an optimum below this is no base for a percentage


class References:
    """The exact solutions of a solver's problem."""

    def __init__(self, solver: Solver) -> None:
        law, self._solver = solver.law, solver
        is_wanted = law is not None and not law.classical and solver.solves_exactly != "randomized"
        self._fits = exact_fits(solver.problem, solver.scales, law if is_wanted else None)
        self._yardstick = exact = yardstick(solver.problem, solver.scales)
        self._values = {name: exact_value(fit, exact.line) if exact else fit.value for name, fit in self._fits.items()}

    def values(self, as_learned: bool = False) -> dict[str, Tensor]:
        """At the reported states, but for the solver's own. A learner's iterates are just after the decision."""
        x, names = self._solver.scales.range.states, set(self._fits) - {self._solver.solves_exactly}
        return {
            name: (fit.value if as_learned else self._values[name])(x)
            for name, fit in self._fits.items()
            if name in names
        }

    def optimal_policy(self, own: PolicyReport) -> PolicyReport | None:
        classical, line = self._fits.get("classical"), self._solver.problem.line
        if classical is None or line is None:
            return None
        return own if self._solver.solves_exactly == "classical" else greedy_policy(classical, line).describe()

    def optimum(self, absolute: bool = False) -> float | None:
        """If it is `absolute`, costs and rewards do not cancel in it, which makes it a base for percentages."""
        if "classical" not in self._fits:
            return None
        value, average = self._values["classical"], self._fits["classical"].ending.average
        if average is not None:
            return abs(average) if absolute else average
        return _mean_cost(self._solver, lambda x: value(x).abs() if absolute else value(x))

    def add_exact_cost(self, price: Price, policy: Policy) -> None:
        if self._yardstick is not None and isinstance(policy, IntervalPolicy):
            price["exact_cost"] = cost = self._yardstick.policy_cost(policy)
            if (optimum := self.optimum()) is not None:
                size = max(self.optimum(absolute=True) or 0, NO_COST * self._solver.problem.fixed_cost)
                price["percent_above_optimum"] = 100 * (cost - optimum) / size


def expected_cost(solver: Solver, result: Result) -> float:
    """What the solver itself takes its policy to cost."""
    if result.ending.average is not None:
        return result.ending.average
    return _mean_cost(solver, lambda x: result.policy.value(solver.problem.coordinates.state(x)))


def _mean_cost(solver: Solver, value: Function) -> float:
    return solver.scales.range.mean(value, solver.problem.start)


def evaluate(experiment: Experiment, result: Result, references: References) -> tuple[Evaluation, Outcome]:
    solver = experiment.solver
    pricer = Pricer(solver.problem, solver.scales, experiment.pricing_paths, solver.settings.seed, solver.device)
    outcome = pricer.roll_out(result.policy)
    evaluation = Evaluation(**pricer.price(outcome), paths=len(pricer.starts), mean_value=expected_cost(solver, result))
    references.add_exact_cost(evaluation, result.policy)
    if (optimum := references.optimum()) is not None:
        evaluation["optimal_cost"] = optimum
    if experiment.band is not None:
        evaluation["own_band"] = pricer.rival_price(experiment.band, "your band", outcome)
        references.add_exact_cost(evaluation["own_band"], experiment.band)
    for kind, rule in tuned_rules(solver).items():
        name, levels = RULE_NAMES[kind], rule.levels(solver.problem.dim)
        evaluation.setdefault("rules", {})[kind] = RulePrice(
            **pricer.rival_price(rule, name, outcome), name=name, levels=levels
        )
    return evaluation, outcome
