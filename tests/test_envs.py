"""Problems as Gymnasium environments, and a run's history as a tracker gets it."""

import copy
import csv
import math
import time

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import impulse_rl
from benchmarks.problems.classical import stock
from helpers import COARSE, QUICK, ROOT, model, slow
from impulse_rl.errors import InputError
from impulse_rl.system.phases import REFRESH

PRESETS = sorted(path.stem for path in (ROOT / "conf/model").glob("*.yaml"))
LARGE = ("exchange_horizon", "multi_account", "radial", "replenishment")
SALES = (f"data.path={ROOT / 'examples/sales.csv'}", "data.kind=demand", "model=shop")
TWO_LEADS = {"dim": 2, "period": 1, "move": [-1, "-2 - poisson(1)"], "lead_time": [1, 3], "directions": "up"}
TWO_LEADS |= {"r": 0.1, "f": "sum(abs(x))", "l": 5, "horizon": 6}


@pytest.mark.filterwarnings("ignore:.*(Box (action|observation) space|not having a spec)")
@pytest.mark.parametrize("preset", [slow(name) if name in LARGE else name for name in PRESETS])
def test_every_preset_passes_gymnasiums_checks(preset, quick_tuning):
    check_env(impulse_rl.make_env(model=preset))


def episode_costs(env, solution, steps, skipped=0):
    """Discounted if there is a discount, and summed from step `skipped` on."""
    (seen, _), dim, given = env.reset(seed=0), solution.dim, solution.summary["settings"]["model"]
    is_timed, total, weight = bool(given["horizon"] or given["cycle"]), 0, np.ones(env.num_envs)
    for step in range(steps):
        pending = seen[:, dim : seen.shape[1] - is_timed].reshape(len(seen), dim, -1)
        jumps = solution.act(seen[:, :dim], pending if pending.size else None, seen[:, -1] if is_timed else 0)
        assert env.action_space.contains(jumps := jumps.reshape(-1, dim)) and env.observation_space.contains(seen)
        seen, reward, has_ended, _, info = env.step(jumps)
        assert info["jump"][weight > 0] == pytest.approx(jumps[weight > 0])
        total, weight = total - weight * reward * (step >= skipped), weight * env.gamma * ~has_ended
    return total


@pytest.mark.parametrize(
    ("settings", "dt", "steps"),
    [
        slow({"model": model(r=1)}, 0.02, 350),
        slow({"model": model(drift=-1, r=1, lead_time=0.5, directions="up")}, 0.02, 350),
        slow({"model": model(r=0, horizon=2, terminal_cost="x**2")}, 0.02, 100),
        ({"model": stock("poisson(3)", 1, 9, 10, r=0.2, lead_time=2)}, None, 60),
        ({"model": stock("poisson(2)", 1, 9, 10, lost=True, lead_time=2, lot=2, horizon=8)}, None, 8),
        ({"model": stock("normal(1, 2)", 1, 40, 5, lost=True, r=0.2, at_lower="absorb")}, None, 60),
        slow({"model": "truck"}, None, 100),
        slow({"model": "seasonal_shop", "model.cycle": 10}, None, 100),
    ],
    ids=["diffusion", "lead time", "horizon", "pending", "lost sales", "ruin", "truck", "cycle"],
)
def test_a_policys_mean_cost_is_its_price(settings, dt, steps):
    solution = impulse_rl.solve(solver="qvi", **settings)
    env, price = impulse_rl.make_vector_env(1000, solver="qvi", dt=dt, **settings), solution.summary["evaluation"]
    is_average = env.gamma == 1 and not solution.summary["settings"]["model"]["horizon"]
    costs = (
        episode_costs(env, solution, steps, 40) / (steps - 40) if is_average else episode_costs(env, solution, steps)
    )
    spread = math.hypot(stats.sem(costs), np.diff(price["interval"])[0] / 2 / 1.96)
    assert costs.mean() == pytest.approx(price["cost"], abs=3 * spread) and spread < 0.03 * price["cost"]


def test_the_observation_is_the_state_then_what_is_pending_then_the_time():
    env = impulse_rl.make_env(model=TWO_LEADS, evaluation={"start": [4, 50]})
    assert env.reset(seed=0)[0].tolist() == [4, 50, 0, 0, 0, 0, 0]
    seen, reward, *_ = env.step([3, 7])
    assert seen[[0, 2, 3, 4, 5, 6]].tolist() == [6, 0, 0, 0, 7, 1] and reward == pytest.approx(-5 - 54)
    assert env.step([0, 0])[0][2:].tolist() == [0, 0, 7, 0, 2]
    *_, (seen, _, has_ended, is_cut, _) = (env.step([0, 0]) for _ in range(4))
    assert has_ended and not is_cut and seen[-1] == 6
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 0])


def test_an_action_becomes_the_nearest_jump_that_is_allowed():
    shop, truck = (impulse_rl.make_env(model=name) for name in ("shop", "truck"))
    shop.reset(seed=0), truck.reset(seed=0)
    assert [shop.step(action)[-1]["jump"].item() for action in (-4, 0, 2, 4, 100)] == [0, 0, 0, 6, 102]
    actions = [1, 1], [6, 7], [9, 10], [-5, 20]
    assert [truck.step(action)[-1]["jump"].sum() for action in actions] == [0, 15, 19, 20]


def test_an_episode_of_a_batch_starts_again_after_its_end():
    env = impulse_rl.make_vector_env(2, model="dividends", evaluation={"start": 1}, dt=1e-4)
    env.reset(seed=0)
    _, rewards, ended, *_ = env.step([-5, 0])
    assert ended.tolist() == [True, False] and rewards[0] > 0
    seen, rewards, ended, *_ = env.step([-5, 0])
    assert seen[0] == 1 and rewards[0] == 0 and not ended.any()


def test_a_step_in_continuous_time_is_as_long_as_asked():
    env = impulse_rl.make_vector_env(4000, model="mean_reverting", evaluation={"start": 0}, dt=0.3)
    assert env.dt == pytest.approx(0.3) and env.gamma == pytest.approx(math.exp(-0.3 * 0.1))
    walk = impulse_rl.make_vector_env(4000, model=model(drift=1, sigma=2), evaluation={"start": 0}, dt=0.3)
    walk.reset(seed=0)
    seen = walk.step(np.zeros(4000))[0]
    assert (seen.mean(), seen.var()) == pytest.approx((0.3, 1.2), abs=0.08)


def test_episodes_are_the_same_only_with_a_seed():
    def first(**settings):
        return impulse_rl.make_env(**settings).reset()[0].item()

    assert first(seed=3) == first(seed=3) == impulse_rl.make_env("seed=3").reset()[0].item() != first(seed=4)
    assert first() != first()
    env = impulse_rl.make_env(model="shop")
    env.reset(seed=0)
    assert copy.deepcopy(env).step(6)[1] == env.step(6)[1]


def test_data_and_simulators_are_environments_too():
    sales = impulse_rl.make_env(*SALES, "data.groups=sum")
    own = impulse_rl.make_env(model={"r": 0.1, "f": "abs(x)", "l": 1}, simulator=lambda x, dt, z: x + dt**0.5 * z)
    for env in (sales, own):
        env.reset(seed=0)
        assert len({env.step(0)[0].item() + env.step(600)[1] for _ in range(3)}) == 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: impulse_rl.make_vector_env("model=shop"), "count='model=shop'"),
        (lambda: impulse_rl.make_env(dt=0), "dt=0 "),
        (lambda: impulse_rl.make_env(model="shop", dt=0.5), "steps by 1"),
        (lambda: impulse_rl.make_env(*SALES, "data.groups=each"), "data.groups=each makes many"),
        (lambda: impulse_rl.make_env("model.sigm=1"), "sigma"),
        (lambda: impulse_rl.solve(on_iteration="print"), "cannot be called"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_bad_actions_are_refused():
    env = impulse_rl.make_env(model="truck")
    env.reset(seed=0)
    for action, words in ((3, "2 number"), ([1, math.nan], "not finite")):
        with pytest.raises(InputError, match=words):
            env.step(action)


@pytest.mark.parametrize("overrides", [(QUICK,), COARSE], ids=["td", "qvi"])
def test_a_tracker_gets_each_row_of_the_history(tmp_path, overrides, no_pictures):
    rows = []
    impulse_rl.solve(*overrides, run_dir=tmp_path, on_iteration=rows.append)
    with (tmp_path / "history.csv").open() as file:
        written = [{key: float(cell) for key, cell in row.items() if cell} for row in csv.DictReader(file)]
    assert len(rows) > 2 and rows == [pytest.approx(row) for row in written]


@pytest.mark.slow
def test_a_tracker_may_stop_a_run_which_then_resumes(tmp_path, no_pictures, capsys):
    def stop(row):
        if row["iteration"] == 2:
            time.sleep(2 * REFRESH)
            raise TimeoutError

    with pytest.raises(TimeoutError):
        impulse_rl.solve(QUICK, run_dir=tmp_path, on_iteration=stop, progress=True)
    assert "Learning:" in capsys.readouterr().err
    rows = []
    impulse_rl.solve(QUICK, run_dir=tmp_path, on_iteration=rows.append)
    assert rows[0]["iteration"] == 3 and not capsys.readouterr().err
