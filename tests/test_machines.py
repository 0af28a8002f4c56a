"""Machines unlike this one: notebooks, network file systems, containers, clusters and GPUs."""

from types import SimpleNamespace

import pytest
import torch

from helpers import COARSE, command, problem_for, summary_of, with_startup
from impulse_rl.errors import InputError


@pytest.mark.slow
def test_a_notebooks_backend_does_not_stop_the_picture(tmp_path):
    env = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    assert command(*COARSE, f"hydra.run.dir={tmp_path}", env=env).returncode == 0
    assert (tmp_path / "overview.png").exists()


@pytest.mark.slow
def test_a_failure_to_draw_spares_the_policy(tmp_path):
    env = with_startup(tmp_path, "import sys; sys.modules['matplotlib'] = None")
    result = command(*COARSE, f"hydra.run.dir={tmp_path / 'run'}", env=env)
    assert result.returncode == 0 and "could not be drawn" in result.stdout and "raise to" in result.stdout


@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK"])
def test_a_file_system_without_locks(tmp_path, code):
    no_locks = f"""
        import errno, fcntl
        def flock(*_):
            raise OSError(errno.{code}, "no locks")
        fcntl.flock = flock
        """
    marker = tmp_path / "run/.held"
    marker.parent.mkdir()
    marker.write_text("1\nanother-node\n")
    result = command(*COARSE, f"hydra.run.dir={marker.parent}", prelude=no_locks)
    assert result.returncode == 2 and result.stderr.count("\n") == 1 and f"delete {marker}" in result.stderr
    marker.unlink()
    assert command(*COARSE, f"hydra.run.dir={marker.parent}", prelude=no_locks).stderr == ""
    assert summary_of(marker.parent)["status"] == "converged" and not marker.exists()


def test_a_slurm_jobs_memory_is_the_limit(tmp_path):
    job = "import os; os.environ.update(SLURM_MEM_PER_CPU='250', SLURM_CPUS_ON_NODE='2')"
    result = command("solver=hjb", "solver.nodes=3001", f"hydra.run.dir={tmp_path}", prelude=job)
    assert result.returncode == 2 and "this Slurm job has 0.5 GB" in result.stderr


@pytest.mark.parametrize(
    ("membership", "limit"),
    [("0::/job/step", "job/memory.max"), ("1:cpu:/\n4:memory:/hidden", "memory/memory.limit_in_bytes")],
)
def test_a_containers_memory_is_the_limit(tmp_path, monkeypatch, membership, limit):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "memory").mkdir()
    for name, text in {"cgroup": membership, "job/step/memory.max": "max", limit: "500000000"}.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr("impulse_rl.system.machine.MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr("impulse_rl.system.machine.CONTROL_GROUPS", tmp_path)
    with pytest.raises(InputError, match="paths.count=10000000 .* this container or job has 0.5 GB"):
        problem_for("paths.count=1e7")


def test_a_gpus_memory_is_the_limit(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(total_memory=5 * 10**8))
    with pytest.raises(InputError, match="device=cuda has 0.5 GB"):
        problem_for("paths.count=1e7")
