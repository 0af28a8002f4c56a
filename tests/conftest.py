import pytest
import torch

from helpers import command
from impulse_rl.evaluation import pricing, rollout


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def quick_means_quick(monkeypatch):
    """Tests that ask for the fewest paths do not look at the simulated cost, so they get a short horizon too."""

    def roll_out(task, policy, starts, seed):
        with monkeypatch.context() as patch:
            if len(starts) == 16:
                patch.setattr(rollout, "ENOUGH_STEPS", 0)
            return rollout.roll_out(task, policy, starts, seed)

    monkeypatch.setattr(pricing, "roll_out", roll_out)


@pytest.fixture(scope="session")
def default_run(tmp_path_factory):
    """The default run, made by the real command. Copy it before changing it."""
    directory = tmp_path_factory.mktemp("default")
    result = command(f"hydra.run.dir={directory}", env={})
    assert result.returncode == 0, result.stderr
    return directory, result
