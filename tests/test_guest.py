"""`solve` inside another program, and work in other processes."""

import os
import pickle
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import joblib
import pandas as pd
import pytest
import torch
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from benchmarks.problems import synthetic
from helpers import COARSE, QUICK, ROOT, command, with_startup
from impulse_rl import load, solve
from impulse_rl.experiment import fleet
from impulse_rl.system.workers import Lost, in_workers

ITEMS = (f"model_file={ROOT / 'examples/three_items.yaml'}", "td.iterations=9", "paths.count=64", QUICK)
FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.slow
def test_the_hosts_torch_modes_do_not_matter(quick_tuning):
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            assert (solve(*ITEMS).act([0, 0, 0]) > 0).all() and torch.is_inference_mode_enabled()
            assert load(FIXTURES / "v1_items").act([0, 0, 0]).tolist() == [17, 39, 67]
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_the_hosts_hydra_and_allocator_are_left_alone(monkeypatch):
    @dataclass
    class Hosts:
        batch: int = 3

    monkeypatch.setitem(ConfigStore.instance().repo, "config.yaml", None)
    ConfigStore.instance().store("config", Hosts)
    monkeypatch.setattr("omegaconf.basecontainer.BaseContainer._resolvers", {})
    OmegaConf.register_new_resolver("now", lambda pattern: "the host's")
    sizes, empty = [], torch.empty
    monkeypatch.setattr(torch, "empty", lambda *shape, **options: sizes.append(shape) or empty(*shape, **options))
    assert solve(*COARSE).summary["status"] == "converged" and (30 * 2**20,) not in sizes
    assert OmegaConf.create({"time": "${now:%Y}"}).time == "the host's" and not OmegaConf.has_resolver("hydra")


@pytest.mark.slow
def test_threads_leave_the_warnings_on():
    solve(*COARSE)  # imports add filters of their own
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        jumps = list(pool.map(lambda _: solve(*COARSE).act(2), range(4)))
    assert warnings.filters == before and len(set(jumps)) == 1


@pytest.mark.parametrize(("name", "x"), [("cash", 2), ("radial", [0, 3]), ("items", [0, 0, 0]), ("lead_time", 0)])
def test_a_solution_can_be_pickled(name, x):
    solution = load(FIXTURES / f"v1_{name}")
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.act(x) == pytest.approx(solution.act(x)) and copy.value(x) == solution.value(x)


def test_a_killed_worker_loses_only_its_own_work():
    calls = [partial(abs, -1), partial(signal.raise_signal, signal.SIGKILL), partial(abs, -3), os.getpid]
    results = dict(in_workers(calls, 2))
    assert (results[0], type(results[1]), results[2]) == (1, Lost, 3) and results[3] != os.getpid()


@pytest.fixture
def machines(tmp_path):
    path = synthetic.write_fleet(tmp_path / "fleet.csv", synthetic.withdrawals(4, 60))
    return "model=cash_machine", "data.kind=demand", "data.groups=each", "data.holdout=0", f"data.path={path}"


@pytest.mark.slow
def test_a_fleet_outlives_a_killed_worker_whatever_joblib_is_set_to(machines, monkeypatch):
    def one_dies(calls, *options):
        dying = partial(signal.raise_signal, signal.SIGKILL)
        return in_workers((dying if k == 1 else call for k, call in enumerate(calls)), 2)

    monkeypatch.setattr(fleet, "in_workers", one_dies)
    with joblib.parallel_config(backend="multiprocessing"):
        solved = solve(*machines, "solver=qvi")
    assert solved.summary["fleet"]["solved"] == 3 and solved.summary["status"] == "not_converged"
    with pytest.raises(ValueError, match="worker was killed"):
        solved["M00001"]


@pytest.mark.slow
def test_a_joblib_sweep_outlives_a_killed_worker(tmp_path):
    program = """
        import os, sys
        def hook(event, arguments):
            if event == "os.rename" and str(arguments[1]).endswith("0/value.csv"):
                os.kill(os.getpid(), 9)
        sys.addaudithook(hook)
        """
    sweep = ("-m", "seed=0,1", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", f"hydra.sweep.dir={tmp_path / 's'}")
    result = command(*sweep, *COARSE, env=with_startup(tmp_path, program))
    rows = pd.read_csv(tmp_path / "s/results.csv")
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert rows["status"].tolist() == ["failed", "converged"] and "killed" in rows["message"][0]


@pytest.mark.parametrize(("solver", "expected"), [("td", (1, "auto")), ("qvi", (2, "cpu"))])
def test_no_worker_opens_the_gpu(machines, monkeypatch, solver, expected):
    seen = set()

    def record(calls, count, *options):
        for k, call in enumerate(calls):
            seen.add((count, call.args[0].device))
            yield k, Lost("")

    monkeypatch.setattr(fleet, "choose_device", lambda name: torch.device("meta"))
    monkeypatch.setattr(fleet, "SOLVED_PER_WORKER", 2)
    monkeypatch.setattr(fleet, "in_workers", record)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    solve(*machines, f"solver={solver}")
    assert seen == {expected}
