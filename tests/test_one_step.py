"""Pricing, the backtest and the learner's own paths charge the same for the same moves."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from benchmarks.problems.synthetic import write_flows
from helpers import prepared
from impulse_rl.numerics.random import Random
from impulse_rl.policies.actor import Decision
from impulse_rl.policies.intervals import band_policy
from impulse_rl.problem.problem import Move
from impulse_rl.simulation.moves import Moves
from impulse_rl.simulation.replay import replay
from impulse_rl.simulation.rollout import Leg, Tally
from impulse_rl.solvers.td.on_policy.paths import OwnPaths
from impulse_rl.solvers.td.plan import OnPolicyPlan
from impulse_rl.solvers.tuning import TunedRules

ROWS, START, TRIGGER, TARGET = 40, 12.0, 9, 24
MIXES = st.fixed_dictionaries(
    {
        "lower_bound": st.sampled_from([None, 0]),
        "upper_bound": st.sampled_from([None, 24]),
        "lot": st.sampled_from([None, 5]),
        "max_jump": st.sampled_from([None, 12]),
        "lead_time": st.sampled_from([0, 1, 3]),
        "charge": st.sampled_from(["opening", "closing"]),
    }
)


class Script(Moves):
    dt = 1.0

    def __init__(self, flows, forks):
        self.flows, self.forks = iter(flows), forks

    def move(self, x, t, random):
        return Move((x[None] if self.forks else x) + next(self.flows), x.new_ones(()))


def by_hand(mix, flows):
    """The period of docs/config.md, in plain numbers. What arrives is charged to the period before."""
    low, high = -np.inf if mix["lower_bound"] is None else 0, mix["upper_bound"] or np.inf
    x, lot, paid, running = START, mix["lot"] or 1, [], []
    pending = [0] * max(mix["lead_time"] - 1, 0)
    for flow in flows:
        position = x + sum(pending)
        room = min(mix["max_jump"] or 1e9, high - position)
        pending.append(
            order := lot * min(max(round((TARGET - position) / lot), 1), room // lot) * (position <= TRIGGER)
        )
        opened = x if mix["lead_time"] else x + pending.pop()
        closed = min(max(opened + flow, low), high)
        arrived = closed + (pending.pop(0) if mix["lead_time"] else 0)
        cut_off = 7 * max(low - opened - flow, 0) + 2 * max(opened + flow - high, 0) + 2 * max(arrived - high, 0)
        paid.append((order > 0) * (30 + order))
        running.append(cut_off + abs(closed if mix["charge"] == "closing" else opened))
        x = min(arrived, high)
    return paid, running


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(MIXES, st.integers(0, 9))
def test_all_three_charge_what_the_manual_says(tmp_path, monkeypatch, mix, seed):
    monkeypatch.setattr("impulse_rl.simulation.replay.STRETCH", 1 + 5 * seed)  # however many fronts a replay has
    flows = np.random.default_rng(seed).integers(-9, 4, ROWS)
    prices = {"lower_cost": 7 * (mix["lower_bound"] is not None), "upper_cost": 2 * bool(mix["upper_bound"])}
    model = {"r": 0.01, "f": "abs(x)", "l": "30 + xi", "directions": "up"} | mix | prices
    data = {"path": write_flows(tmp_path / "f.csv", flows, dated=False), "kind": "flows", "holdout": 0}
    experiment = prepared(model=model, data=data, evaluation={"start": START})
    problem, scales = replace(experiment.solver.problem, r=0.0), experiment.solver.first_scales
    policy, (paid, running) = band_policy([TRIGGER, TARGET, None, None], problem), by_hand(mix, flows)

    replayed = replay(problem, scales, policy, replace(experiment.history, split=0)).counts
    assert replayed["intervening"].tolist() == paid and replayed["running"].tolist() == pytest.approx(running)

    tally = Tally(problem, scales, policy, problem.start[None], torch.device("cpu"))
    tally.legs = [Leg(np.inf, policy, Script(flows, forks=False))]
    tally.run(0, ROWS, Random(0))
    assert tally.discounted[:, 0].tolist() == pytest.approx([sum(running), sum(paid)])

    x = problem.coordinates.state(problem.start[None])
    tuned = TunedRules({}, None, x[0], 1e3 + x[0], x[0], 1.0, 1.0, x)
    own = OwnPaths(
        problem, Script(flows, forks=True), tuned, x, x, OnPolicyPlan(None, None, None, 1, ROWS, 1, 0), Random(0)
    )
    walks = own.gather(Greedy(policy), Random(0), explore=False)
    assert walks.cost[:, 0, 0].tolist() == pytest.approx(running)


class Greedy:
    """A plain policy, as the learner's paths ask theirs."""

    def __init__(self, policy):
        self.propose = policy.act

    def decide(self, x):
        xi = self.propose(x)
        return Decision(xi, xi.any(-1).double() - 0.5, None)
