"""Judge a run's policy: against the exact solutions where there are any, and by its price beside its rivals'."""

from contextlib import suppress

from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.experiment.preparation import Experiment
from impulse_rl.numerics import Function
from impulse_rl.policies.base import Policy
from impulse_rl.policies.intervals import band_policy
from impulse_rl.policies.rules import RULE_NAMES, Rule
from impulse_rl.problem.bounds import DOWN, UP
from impulse_rl.problem.problem import Problem
from impulse_rl.reports.summary import LEVELS, Evaluation, PolicyReport, Price, RulePrice
from impulse_rl.simulation.pricing import Pricer
from impulse_rl.simulation.rollout import Outcome
from impulse_rl.solvers.backward import LineAnswer
from impulse_rl.solvers.base import Solver
from impulse_rl.solvers.exact.product.answer import GridAnswer, quick_answer
from impulse_rl.solvers.exact.references import exact_fits, yardstick
from impulse_rl.solvers.grids import GridQvi
from impulse_rl.solvers.result import Result
from impulse_rl.solvers.rivals import tuned_rules
from impulse_rl.solvers.tabulation.greedy import greedy_policy
from impulse_rl.solvers.tabulation.values import exact_value
from impulse_rl.solvers.timed import exact_answers

NO_COST = 1e-9  # of the fixed cost: an optimum below this is no base for a percentage


class References:
    """The exact solutions of a solver's problem: on the line, by symmetry, or on a product grid."""

    def __init__(self, solver: Solver) -> None:
        law, problem, scales, self._solver = solver.law, solver.problem, solver.scales, solver
        is_wanted = law is not None and not law.classical and solver.solves_exactly != "randomized"
        self._fits = exact_fits(problem, scales, law if is_wanted else None)
        self._yardstick = exact = yardstick(problem, scales)
        values = {name: exact_value(fit, exact.line) if exact else fit.value for name, fit in self._fits.items()}
        self._average = self._fits["classical"].ending.average if "classical" in self._fits else None
        grid = solver.answer if isinstance(solver, GridQvi) else quick_answer(problem, scales)
        answers: dict[str, GridAnswer | LineAnswer] = {"classical": grid} if grid else {**exact_answers(solver)}
        self._values = {name: _of_states(value, problem) for name, value in values.items()}
        self._values |= {name: answer.result.policy.value for name, answer in answers.items()}
        if answer := answers.get("classical"):
            self._average = answer.result.ending.average
        self._answer = answer

    def values(self, states: Tensor) -> dict[str, Tensor]:
        """But for the solver's own."""
        return {name: value(states) for name, value in self._values.items() if name != self._solver.solves_exactly}

    def as_learned(self) -> dict[str, Tensor]:
        """At the reported states, and just after the decision, as a learner's iterates are."""
        x, own = self._solver.scales.range.states, self._solver.solves_exactly
        return {name: fit.value(x) for name, fit in self._fits.items() if name != own}

    def optimal_policy(self, own: PolicyReport) -> PolicyReport | None:
        classical, line = self._fits.get("classical"), self._solver.problem.line
        if classical is None or line is None:
            return self._answer.result.policy.describe() if self._answer else None
        return own if self._solver.solves_exactly == "classical" else greedy_policy(classical, line).describe()

    def optimum(self, absolute: bool = False) -> float | None:
        """If it is `absolute`, costs and rewards do not cancel in it, which makes it a base for percentages."""
        if (value := self._values.get("classical")) is None:
            return None
        if self._average is not None:
            return abs(self._average) if absolute else self._average
        return _mean_cost(self._solver, lambda x: value(x).abs() if absolute else value(x))

    def add_exact_cost(self, price: Price, policy: Policy) -> None:
        exact = self._yardstick or self._answer
        if exact is None or (cost := exact.policy_cost(policy)) is None:
            return
        price["exact_cost"] = cost
        if (optimum := self.optimum()) is not None:
            size = max(self.optimum(absolute=True) or 0, NO_COST * self._solver.problem.money)
            price["percent_above_optimum"] = 100 * (cost - optimum) / size


def _of_states(value: Function, problem: Problem) -> Function:
    return lambda states: value(problem.coordinates.position(states))


def expected_cost(solver: Solver, result: Result) -> float:
    """What the solver itself takes its policy to cost."""
    if result.ending.average is not None:
        return result.ending.average
    return _mean_cost(solver, result.policy.value)


def _mean_cost(solver: Solver, value: Function) -> float:
    return solver.scales.range.mean(lambda x: value(solver.problem.coordinates.state(x)), solver.problem.start)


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
        rival = _as_watched(rule, solver.problem)
        price = RulePrice(**pricer.rival_price(rival, name, outcome), name=name, levels=levels)
        evaluation.setdefault("rules", {})[kind] = price
    return evaluation, outcome


def _as_watched(rule: Rule, problem: Problem) -> Policy:
    """On the line and without a period, a band's triggers are watched all the time, as the policy's are."""
    if problem.line and not problem.period:
        has_side = [UP in problem.feasible.sides] * 2 + [DOWN in problem.feasible.sides] * 2
        levels = [float(getattr(rule, key)[-1]) if has else None for key, has in zip(LEVELS, has_side, strict=True)]
        with suppress(InputError):  # not every rule can be put as a band
            return band_policy(levels, problem)
    return rule
