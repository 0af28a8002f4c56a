"""What the learner learns from."""

from abc import ABC, abstractmethod
from dataclasses import replace

from impulse_rl.numerics.random import Random
from impulse_rl.problem.dynamics.base import Forks
from impulse_rl.problem.dynamics.observed import Observed
from impulse_rl.problem.transitions import Transitions
from impulse_rl.solvers.td.fixed_paths.environment import Environment
from impulse_rl.solvers.td.plan import PathPlan

MOST_RESAMPLED = 2**12  # transitions: a smaller sample tells the noise of a larger, which falls as 1 / √n
FEWEST_RESAMPLED = 256  # however many branches each has
POOLED_STEP = 0.002  # of the time between interventions. Deciding only this often costs about 0.1%


class Experience(ABC):
    """Paths without control. They know what other data might have been gathered instead."""

    transitions: Transitions
    delay = 0.0  # a time step that stands in for deciding at any moment, if it is long enough to matter
    numbers_per_move = 0  # of memory, beyond the transitions themselves

    @abstractmethod
    def __init__(self, environment: Environment, paths: PathPlan, random: Random) -> None: ...

    @abstractmethod
    def resampled(self, random: Random) -> tuple[Transitions, float] | None:
        """A bootstrap sample, and its size as a share of the data's. None if there is no noise."""


class Raw(Experience):
    """Noisy steps, as they were simulated."""

    def __init__(self, environment: Environment, paths: PathPlan, random: Random) -> None:
        self.transitions = environment.simulate(paths, random)

    def resampled(self, random: Random) -> tuple[Transitions, float] | None:
        rows = len(self.transitions)
        count = min(rows, max(MOST_RESAMPLED // self.transitions.branches, FEWEST_RESAMPLED))
        return self.transitions[random.integers(rows, count)], count / rows


class Exact(Raw):
    """Paths that fork in such a way that their noise cancels."""

    def resampled(self, random: Random) -> None:
        return None


class Replayed(Experience):
    """Observed moves, each of which is tried from every state that it may stand for."""

    def __init__(self, environment: Environment, paths: PathPlan, random: Random) -> None:
        assert isinstance(environment.problem.dynamics, Observed)
        self._environment, self._observed, self._paths = environment, environment.problem.dynamics, paths
        self.transitions = self._replay(self._observed, paths.branches, random)

    def resampled(self, random: Random) -> tuple[Transitions, float]:
        observed, share = self._observed.resampled(random)
        return self._replay(observed, observed.size, random), share

    def _replay(self, observed: Observed, branches: int, random: Random) -> Transitions:
        same_states = Random(0, "replay", device=random.device)
        environment = self._environment.under(observed)
        return environment.simulate(replace(self._paths, branches=branches), same_states)


class Pooled(Replayed):
    """Ordinary paths on the line. No state is visited twice, so neighbours lend each other their moves.

    A TD error from one step is nearly all noise. Most of that averages out between neighbours, which leaves a few
    thousand transitions to iterate on, and the rest is smoothed as far as the moves themselves allow.
    """

    numbers_per_move = 14  # every move is kept, sorted and scaled

    def __init__(self, environment: Environment, paths: PathPlan, random: Random) -> None:
        problem = environment.problem
        dt = problem.period or paths.dt or POOLED_STEP / environment.scales.rate
        self.delay = 0.0 if problem.period else dt
        steps = environment.simulate(replace(paths, dt=dt, atoms=paths.branches), random, confined=False)
        states, moves = steps.x.expand(-1, paths.branches).flatten(), (steps.after[..., 0] - steps.x).flatten()
        del steps
        sound = moves.isfinite()
        keeps_to_units = problem.feasible.unit and problem.dynamics.steady  # so its moves are not scaled
        observed = Observed(moves[sound], None if keeps_to_units else states[sound], dt)
        count, branches = observed.forks_needed(Forks(paths.count, paths.branches))
        replay = replace(paths, count=count, steps=1, dt=dt, branches=branches, starts="scaled")
        super().__init__(environment.under(observed), replay, random)

    def _replay(self, observed: Observed, branches: int, random: Random) -> Transitions:
        """In continuous time, f runs on between the two ends of a step, so it is taken at both."""
        step, problem = super()._replay(observed, branches, random), self._environment.problem
        if not self.delay:
            return step
        closing = (-problem.r * step.dt).exp() * step.mean(problem.f(step.after))
        return replace(step, f=step.f + (closing - problem.f(step.x)) / 2)


EXPERIENCES: dict[str, type[Experience]] = {
    "exact": Exact,
    "raw": Raw,
    "replayed": Replayed,
    "pooled": Pooled,
}
