import pytest
import torch

from helpers import command


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def default_run(tmp_path_factory):
    """The default run, made by the real command. Copy it before changing it."""
    directory = tmp_path_factory.mktemp("default")
    result = command(f"hydra.run.dir={directory}", env={})
    assert result.returncode == 0, result.stderr
    return directory, result
