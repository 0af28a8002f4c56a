"""Follow a policy through recorded moves.

Each row starts where the last one ended, and a step for every row would be slow. But most rows only add their move to
the state. So the next rows are stepped as one batch from the states that they would then have, and are kept as far as
that guess proves right.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from impulse_rl.data.history import History
from impulse_rl.numerics.random import Random
from impulse_rl.policies.base import Policy
from impulse_rl.problem.problem import Move, Problem, Step
from impulse_rl.reports.summary import Service
from impulse_rl.scales.scales import Scales
from impulse_rl.scales.search import cheapest_state
from impulse_rl.scales.stock import is_stock
from impulse_rl.simulation.counts import COSTS, Counts, counts_of, service
from impulse_rl.simulation.moves import Moves
from impulse_rl.simulation.paths import Paths

FEWEST_AHEAD, MOST_AHEAD = 32, 2**14  # rows in a batch. In between, it has twice as many as were last kept
ROUNDING = 1e-11  # of the width: a guess this close is right
BOUND_MARGIN = 1e-3  # of the width, kept from a bound on which the model does not hold


@dataclass(frozen=True)
class Replay:
    """A row for each period, up to that in which a bound ended the problem. Costs are not discounted."""

    states: Tensor  # (n, dim), before the decision
    jumps: Tensor  # (n, dim)
    counts: Counts
    has_ended: bool

    @property
    def costs(self) -> Tensor:
        return self.counts[COSTS[0]] + self.counts[COSTS[1]]

    @property
    def service(self) -> Service | None:
        means = {key: float(count.mean()) for key, count in self.counts.items()}
        return service(means) if "demand" in means else None


class RecordedMoves(Moves):
    """One for each path. Those that depend on the state are shifted and scaled to it."""

    def __init__(self, problem: Problem, shocks: Tensor, margin: Tensor) -> None:
        self.dt, self._problem, self._shocks, self._margin = problem.period, problem, shocks, margin

    def move(self, x: Tensor, random: Random) -> Move:
        dynamics, bounds = self._problem.dynamics, self._problem.bounds
        moved = x + (self._shocks if dynamics.steady else torch.addcmul(*dynamics.profile(x), self._shocks))
        for side in set(bounds.finite) - set(bounds.walls) if x.shape[1] == 1 else ():
            moved = side * (side * moved).minimum(side * bounds.towards(side) - self._margin)
        return Move(moved, x.new_tensor(self.dt))


@torch.inference_mode()
def replay(problem: Problem, scales: Scales, policy: Policy, history: History) -> Replay:
    """Through the later rows of the `history`."""
    problem, kept = replace(problem, r=0.0), []
    for step, count in _steps(problem, scales, policy, history):
        tensors = (step.x, step.xi, step.decided, step.move.x, step.jump_cost, step.running_cost, step.alive)
        kept.append([tensor[:count] for tensor in tensors])
        if not step.alive[count - 1]:
            break
    x, xi, decided, moved, jump_cost, running_cost, alive = map(torch.cat, zip(*kept, strict=True))
    every = Step(x, xi, decided, step.move._replace(x=moved), x.roll(-1, 0), jump_cost, running_cost, alive)
    counts = counts_of(every, problem, is_stock(problem, scales))
    return Replay(problem.coordinates.own(x), problem.coordinates.position(xi), counts, not alive[-1])


def _steps(problem: Problem, scales: Scales, policy: Policy, history: History) -> Iterator[tuple[Step, int]]:
    """Each batch of rows, and how many of them count.

    Each path begins at the first state, or where it was seen to if its moves depend on that.
    """
    coordinates, rows, decide = problem.coordinates, len(history.moves), policy.asked_every(problem.period)
    shocks = problem.dynamics.profile.shocks_of(history).reshape(rows, -1)
    moves = history.moves.reshape(rows, -1).clone()
    times = problem.period * (torch.arange(rows, dtype=torch.float64) - history.split)
    firsts = [history.split, *(row for row in history.first.nonzero()[:, 0].tolist() if row > history.split)]
    start, random = _first_state(problem, scales), Random(0)
    slack, margin = ROUNDING * coordinates.state(scales.width), BOUND_MARGIN * scales.width
    for row, end in zip(firsts, [*firsts[1:], rows], strict=True):
        x, count = coordinates.state(start if history.states is None else history.states[row, None]), 0
        while row < end:
            ahead = slice(row, min(row + min(max(2 * count, FEWEST_AHEAD), MOST_AHEAD), end))
            later = problem.bounds.clamp(x + coordinates.state(moves[ahead][:-1].cumsum(0)))
            guess = torch.cat([x[None], later])
            paths = Paths(problem, guess, times[ahead])
            step = next(paths.follow(decide, RecordedMoves(problem, shocks[ahead], margin), random))
            is_right = ((step.after[:-1] - guess[1:]).abs() <= slack).all(1) & (step.alive[:-1] > 0)
            count = 1 + int(is_right.cumprod(0).sum())
            if not problem.dynamics.steady:  # these are a better guess than the moves that were seen
                moves[ahead] = step.move.x - coordinates.own(step.decided)
            x, row = step.after[count - 1], row + count
            yield step, count


def _first_state(problem: Problem, scales: Scales) -> Tensor:
    """The user's, or else the cheapest state. If a bound absorbs, that may be next to it, so then the centre."""
    if problem.start is not None:
        return problem.start
    return problem.feasible.whole(
        scales.center if problem.bounds.absorbing or problem.dim > 1 else cheapest_state(problem)
    )
