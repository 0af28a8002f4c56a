"""Learning from paths that never fork, and the error that such a run states."""

import numpy as np
import pytest
import torch

from benchmarks.problems import synthetic
from helpers import ACCOUNT, QUICK, model
from impulse_rl import solve
from impulse_rl.numerics.atoms import Atoms
from impulse_rl.numerics.random import Random
from impulse_rl.problem.dynamics.observed import Observed
from impulse_rl.problem.dynamics.profile import fit_profile
from impulse_rl.solvers.td.fixed_paths.uncertainty import step_error, trend

UNFORKED = ("paths.branches=1", QUICK)


def errors(summary):
    return summary["errors"]["randomized"], summary["diagnostics"]["sampling_error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "lambda1=0.05 paths.count=1024 paths.steps=2000 paths.dt=0.01 paths.starts=uniform",
        "network=mlp paths.count=2097152 td.steps=20",
    ],
)
def test_the_value_is_learned_within_the_stated_error(overrides):
    summary = solve(*UNFORKED, *overrides.split()).summary
    true, stated = errors(summary)
    assert summary["status"] == "converged" and true < 1.5 * stated < 0.01


@pytest.mark.slow
def test_a_long_time_step_leaves_no_bias_of_first_order():
    summary = solve(QUICK, "lambda1=0.1", "paths={count:200000,dt:0.05,starts:uniform}").summary
    assert summary["errors"]["randomized"] < 1e-3  # f Δt / 2 alone is 0.005 of the value


@pytest.mark.slow
def test_a_policy_for_a_curved_drift():
    summary = solve(
        *UNFORKED, "paths.count=524288", model=model("-sin(x)", "0.3 + 0.1 * tanh(x)", f="(x - 1) ** 2")
    ).summary
    assert summary["status"] == "converged" and summary["evaluation"]["percent_above_optimum"] < 1


@pytest.mark.slow
def test_the_stated_error_of_data_is_the_spread_over_other_data(tmp_path):
    def learned(seed):
        flows = synthetic.write_flows(tmp_path / "flows.csv", synthetic.flows("gaussian", 90, seed), dated=False)
        data = {"path": flows, "kind": "flows", "holdout": 0}
        sizes = ["paths.count=256", "network.knots=48", "td.landing_points=129", "model.x_range=[-200,400]"]
        return solve(QUICK, *sizes, "lambda1=0.05", model_file=ACCOUNT, data=data)

    solutions = [learned(seed) for seed in range(12)]
    spread = np.std(np.log([solution.value(100) for solution in solutions]), ddof=1)
    stated = np.median([solution.summary["diagnostics"]["sampling_error"] for solution in solutions])
    assert 0.65 < stated / (1.645 * spread) < 1.6


def test_forked_paths_have_no_sampling_error():
    assert "sampling_error" not in solve(QUICK, "paths.count=512").summary["diagnostics"]


def test_the_window_follows_the_noise():
    states, noise = torch.linspace(-3, 3, 2**16, dtype=torch.float64), Random(0).normal(2**16)
    straight, noisy, clear = (
        fit_profile(states, moves) for moves in (states + noise, states.sin() + 9 * noise, states.sin() + noise / 9)
    )
    assert straight.windows[0] >= 1 > noisy.windows[0] > clear.windows[0]
    assert (clear(states)[0] - states.sin()).abs().mean() < 0.004


def test_a_state_that_was_stuck_gives_no_huge_moves():
    states = torch.cat([torch.zeros(600), torch.linspace(0, 1, 400)]).double()
    moves = (states > 0) * (0.1 + Random(0).normal(1000))
    after = Observed(moves, states, 1.0).fork(states[-1:, None], states[-1:], 1000, Random(0))
    assert after.abs().max() < 5 * moves.abs().max()  # a smooth size cannot follow the step at 0 exactly


def test_atoms_keep_the_mean_the_variance_and_the_tail():
    draws = Random(0).normal(3, 4000).exp().sort(1).values
    atoms = Atoms.of(draws).condensed(16)
    assert atoms.values.shape == (3, 16) and torch.allclose(atoms.mean[:, 0], draws.mean(1))
    assert torch.allclose(atoms.variance[:, 0], draws.var(1, correction=0))
    assert (atoms.values[:, -1] > draws[:, -5]).all()


def test_jitter_counts_as_converged_and_a_steady_drift_does_not():
    jitter = Random(0).normal(9, 1).expand(-1, 50)
    assert trend(jitter) < step_error(jitter)
    drifting = jitter + 2 * torch.arange(9)[:, None]
    assert trend(drifting) > step_error(drifting) == pytest.approx(step_error(jitter))
