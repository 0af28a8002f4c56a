"""Follow a policy through the later rows of the data, period by period."""

import math
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from impulse_rl.data.history import History
from impulse_rl.evaluation.paths import dispatch, receive
from impulse_rl.numerics.interpolation import evenly
from impulse_rl.solution.line_policy import LinePolicy
from impulse_rl.solution.policy import Moment, Policy
from impulse_rl.task import Task

PROFILE_CELLS = 4096
BOUND_MARGIN = 1e-3  # of the width, kept from a bound on which the model does not hold


@dataclass(frozen=True)
class Replay:
    """The costs are (n,) and the rest (n, dim). They are padded after a row in which a bound ended the problem."""

    states: Tensor  # before each row's decision
    jumps: Tensor
    decided: Tensor  # after it, and after any arrival
    moved: Tensor  # after the row's move, before any bound cut it off
    costs: Tensor  # not discounted
    ended_at: int | None


class Rule:
    """A policy on plain numbers. The rows depend on each other, and these step through them fastest."""

    def __init__(self, policy: LinePolicy) -> None:
        self._allowed, self._states, self._targets = policy.allowed, policy.states.tolist(), policy.targets.tolist()
        widened = policy.edges.reshape(-1, 2) + policy.allowed.unit / 2 * evenly(-1, 1, 2)
        self._edges = [-math.inf, *widened.flatten().tolist(), math.inf]
        self.waits_above = self.waits_below = 0.0  # the waiting region of the last call

    def jump(self, x: float) -> float:
        k = bisect_left(self._edges, x)
        if k % 2 and x < self._edges[k]:
            self.waits_above, self.waits_below = self._edges[k - 1], self._edges[k]
            return 0.0
        states, targets = self._states, self._targets
        k = min(max(bisect_left(states, x), 1), len(states) - 1)
        along = min(max((x - states[k - 1]) / (states[k] - states[k - 1]), 0), 1)
        return self._allowed.one_towards(x, targets[k - 1] + along * (targets[k] - targets[k - 1]))


def replay(task: Task, history: History, policy: Policy, start: Tensor) -> Replay:
    if task.on_line:
        assert isinstance(policy, LinePolicy)
        return _replay_numbers(task, history, policy, float(start))
    return _replay_tensors(task, history, policy, start)


@torch.inference_mode()
def _replay_tensors(task: Task, history: History, policy: Policy, start: Tensor) -> Replay:
    """The stocks or accounts are carried through any gap in the record."""
    costs = task.stated
    x, pipeline, rows = start[None], start.new_zeros(1, task.lead_periods), []
    for row, move in enumerate(history.moves[history.split :]):
        opened, overflow, pending = receive(costs, x, pipeline)
        jump = policy.decide(Moment(opened, pending, row * history.dt, history.dt))
        decided, pipeline = dispatch(costs, opened, jump, pipeline)
        x, running, _ = costs.close_period(decided, decided + move, history.dt)
        rows.append((opened, jump, decided, decided + move, running + overflow))
    states, jumps, decided, moved, running = map(torch.cat, zip(*rows, strict=True))
    return Replay(states, jumps, decided, moved, running + costs.l(jumps, states).where(jumps.any(-1), 0), None)


def _replay_numbers(task: Task, history: History, policy: LinePolicy, start: float) -> Replay:
    """Each path begins at `start`, or where it was seen to if its moves depend on that."""
    profile, costs = task.dynamics.profile, task.stated
    later = slice(history.split, None)
    firsts = [0, *history.first[later].nonzero()[:, 0].tolist()]
    restarts = {row: start if history.states is None else float(history.states[later][row]) for row in firsts}
    grid = evenly(profile.nodes[0], profile.nodes[-1], PROFILE_CELLS if history.states is not None else 1)
    cells, (means, sizes) = grid[:-1].tolist(), (values.tolist() for values in profile(grid))
    margins = [BOUND_MARGIN * float(task.scales.width) * (side not in costs.bounds.walls) for side in (-1, 1)]
    lowest, highest = costs.bounds.lower + margins[0], costs.bounds.upper - margins[1]

    rule, pipeline, x, on_order = Rule(policy), deque([0.0] * task.lead_periods), start, 0.0
    rows: list[float] = []
    for row, shock in enumerate(profile.shocks_of(history)[later].tolist()):
        before = x = min(max(restarts.get(row, x), lowest), highest)
        arrives = jump = 0.0 if rule.waits_above < x + on_order < rule.waits_below else rule.jump(x + on_order)
        if pipeline:
            pipeline.append(jump)
            arrives, on_order = pipeline.popleft(), math.fsum(pipeline)
        cell = bisect_left(cells, decided := x + arrives)
        x = decided + means[cell] + sizes[cell] * shock
        rows += (before, jump, decided, x)

    states, jumps, decided_states, moved = grid.new_tensor(rows).reshape(-1, 4, 1).unbind(1)
    _, running, alive = costs.close_period(decided_states, moved, history.dt)
    _, last_cost, goes_on = costs.bounds.stop(costs.allowed.tidy(decided_states))
    paid = running.where(goes_on > 0, last_cost) + costs.l(jumps, states).where(jumps[:, 0] != 0, 0)
    ends = (alive * goes_on == 0).nonzero()[:, 0]
    ended_at = int(ends[0]) if len(ends) else None
    if ended_at is not None:
        states[ended_at + 1 :] = costs.bounds.stop(moved[ended_at]).x
        jumps[ended_at + 1 :] = paid[ended_at + 1 :] = 0
    return Replay(states, jumps, decided_states, moved, paid, ended_at)
