import gc

import pytest
import torch

from helpers import command
from impulse_rl.system.terminal import COLLECT_AFTER


@pytest.fixture(autouse=True, scope="session")
def as_in_a_run():
    torch.set_num_threads(1)
    gc.freeze()
    gc.set_threshold(COLLECT_AFTER)


@pytest.fixture(scope="session")
def default_run(tmp_path_factory):
    """The default run, made by the real command. Copy it before changing it."""
    directory = tmp_path_factory.mktemp("default")
    result = command(f"hydra.run.dir={directory}", env={})
    assert result.returncode == 0, result.stderr
    return directory, result


@pytest.fixture
def quick_tuning(monkeypatch):
    """The plain rules are tried on an eighth of the paths, and the learned level is checked on fewer too."""
    monkeypatch.setattr("impulse_rl.solvers.td.on_policy.conclusion.ROUNDS", (10, 10))
    monkeypatch.setattr("impulse_rl.solvers.td.on_policy.conclusion.SEARCHED_ROUNDS", (4, 4))
    monkeypatch.setattr("impulse_rl.solvers.tuning.TRIAL_MOVES", 2**13)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("impulse_rl.experiment.work.draw", lambda directory: None)
