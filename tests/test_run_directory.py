import errno
import json
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
import torch

from helpers import QUICK, RANDOMIZED, ROOT, STATES, TRAIN, command, contents, summary_of
from impulse_rl import load, solve
from impulse_rl.errors import DirectoryTaken, InputError
from impulse_rl.system.files import hold

SAME = ("value.csv", "intensity.csv", "mu_star.csv", "history.csv", "path.csv", "policy.csv", "overview.png")


@pytest.fixture
def copy(default_run, tmp_path):
    return shutil.copytree(default_run[0], tmp_path / "copy")


def test_the_default_run(default_run):
    directory, result = default_run
    summary, values = summary_of(directory), pd.read_csv(directory / "value.csv")
    assert result.stderr == "" and len(result.stdout.splitlines()) < 10
    assert (summary["format_version"], summary["status"]) == (1, "converged")
    assert summary["errors"] == pytest.approx({"randomized": 0, "classical": 0.163}, abs=2e-4)
    assert list(values) == ["x", "value", "randomized", "classical"]
    assert values["value"][::100].tolist() == pytest.approx(RANDOMIZED[0.2, 0.5, 0.5], rel=1e-4)
    # The intensities and the moments of the jump were computed outside this project.
    intensity = pd.read_csv(directory / "intensity.csv")["intensity"][::100].tolist()
    assert intensity == pytest.approx([4.232, 2.371, 0.358, 0.003385, 0.6414, 2.457, 4.299], rel=2e-3)
    laws = pd.read_csv(directory / "mu_star.csv").groupby("x")
    means = {x: np.average(law["xi"], weights=law["density"]) for x, law in laws}
    assert means == pytest.approx({-2: 1.8574, 0: -0.0771, 2: -2.0384}, abs=1e-3)
    assert torch.load(directory / "checkpoint.pt", weights_only=True)["format_version"] == 1


def test_a_solution_answers_in_kind(default_run):
    solution = load(default_run[0])
    assert solution.value(0) == pytest.approx(3.68585, rel=1e-4) and solution.act(0) == 0
    for function in (solution.value, solution.intensity, solution.act):
        assert isinstance(function(2), float) and np.isnan(function(np.nan))
        assert function(np.zeros((5, 1))).shape == function([0] * 5).shape == (5,)
        assert function(np.zeros(0)).shape == (0,)
        assert function(torch.zeros(5, 1, requires_grad=True)).dtype == torch.float32


def test_runs_of_format_version_1_still_open():
    line, field = (load(ROOT / "tests/fixtures" / name) for name in ("v1_cash", "v1_radial"))
    assert line.value(STATES) == pytest.approx(RANDOMIZED[0.2, 0.5, 0.5], rel=1e-4)
    assert (line.intensity(2), line.act(2)) == pytest.approx((2.457, -2.048), abs=2e-3)
    assert field.value([0, 2]) == pytest.approx(10.644, rel=0.01)
    assert field.act([0, 3]) == pytest.approx([0, -3], abs=0.2)


def test_runs_of_the_second_release_answer_as_they_did():
    fleet, items, lead, series = (
        load(ROOT / "tests/fixtures" / f"v1_{name}") for name in ("fleet", "items", "lead_time", "series")
    )
    assert [each.act(2) for each in fleet.values()] == pytest.approx([53.98, 65, 98, 98])
    assert (fleet["Market"].act(15.5), fleet["Harbour"].value(10)) == pytest.approx((84.5, 0.1226857043))
    x = [[0, 0, 0], [5, 2, 30], [10, 30, 50]]
    assert items.act(x).tolist() == [[17, 39, 67], [0, 0, 0], [0, 0, 0]]
    assert items.value(x) == pytest.approx([40.000056, 35.467291, 4.751672], abs=1e-4)
    assert items.intensity(x) == pytest.approx([140950.52, 0, 0])
    assert lead.act([0, 10, 10, 60], [[0, 0], [6, 12], [0, 60], [0, 0]]).tolist() == [114, 96, 0, 0]
    assert lead.value([0, 50]) == pytest.approx([114.411797, 18.438649], abs=1e-4)
    assert (series.act(10), series.value(50)) == pytest.approx((138, 26.04029868))


def test_runs_of_the_third_release_answer_as_they_did():
    plans, week, truck = (load(ROOT / "tests/fixtures" / f"v1_{name}") for name in ("forecast", "cycle", "grid"))
    assert (plans["Flour"].act(12, [0]), plans["Tea"].act(0, [0], t=3)) == (228, 108)
    assert (week.act(20, t=4), week.value(10, t=2)) == pytest.approx((60, 11.92363532))
    assert (*truck.act([-1, 2]), truck.value([0, 0])) == pytest.approx((9, 11, 22.94632575))


def test_act_tells_of_a_time_past_the_cycle_and_of_rows_without_a_jump(tmp_path):
    assert "This is for t = 0," in command(ROOT / "tests/fixtures/v1_cycle", 5, "--time", 7, module="act").stdout
    (tmp_path / "today.csv").write_text("item,state,pending 1\nFlour,12,0\nSalt,3,0\n")
    result = command(ROOT / "tests/fixtures/v1_forecast", tmp_path / "today.csv", module="act")
    assert result.returncode == 0 and "1 of 2 rows have no jump" in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_stopped_run_resumes_to_the_same_bytes(default_run, tmp_path, stop):
    process = subprocess.Popen(
        [*TRAIN, f"hydra.run.dir={tmp_path}"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),  # background jobs ignore it
    )
    while not (tmp_path / "checkpoint.pt").exists() and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1]
    assert summary_of(tmp_path)["status"] == ("running" if stop == signal.SIGKILL else "interrupted")
    with pytest.raises(InputError, match="same command"):
        load(tmp_path)
    assert "Resuming" in command(f"hydra.run.dir={tmp_path}", pictures=True).stdout
    assert contents(tmp_path, (*SAME, "checkpoint.pt")) == contents(default_run[0], (*SAME, "checkpoint.pt"))


def test_a_finished_run_is_skipped(copy):
    before = contents(copy)
    assert solve(run_dir=copy, threads=2).summary == summary_of(copy)
    assert contents(copy) == before


def test_a_finished_run_of_format_version_1_is_skipped(tmp_path):
    old = shutil.copytree(ROOT / "tests/fixtures/v1_cash", tmp_path / "old")
    before = contents(old, [*SAME, "summary.json", "checkpoint.pt"])
    assert "already finished" in command(QUICK, f"hydra.run.dir={old}").stdout
    assert contents(old, [*SAME, "summary.json", "checkpoint.pt"]) == before


def test_a_later_key_had_its_default_in_an_old_run(tmp_path):
    old = shutil.copytree(ROOT / "tests/fixtures/v1_cash", tmp_path / "old")
    with pytest.raises(DirectoryTaken, match="td.accelerate=True, not False"):
        solve(QUICK, "td.accelerate=false", run_dir=old)


def test_an_interrupted_run_of_the_first_release_starts_again(copy, caplog):
    before = contents(copy, SAME)
    (copy / "summary.json").write_text(json.dumps(summary_of(copy) | {"status": "interrupted"}))
    torch.save({"format_version": 1, "learner": {"history": [{}]}, "scores": [{}]}, copy / "checkpoint.pt")
    solve(run_dir=copy)
    assert "starts again" in caplog.text and contents(copy, SAME) == before


def test_other_settings_are_refused(copy):
    before, result = contents(copy), command("seed=1", f"hydra.run.dir={copy}")
    assert result.returncode == 2 and "seed=0, not 1" in result.stderr
    assert contents(copy) == before


@pytest.mark.slow
def test_a_truncated_checkpoint_is_rebuilt(copy, caplog):
    before = contents(copy, SAME)
    (copy / "checkpoint.pt").write_bytes((copy / "checkpoint.pt").read_bytes()[:999])
    with pytest.raises(InputError, match="checkpoint.pt is damaged"):
        load(copy)
    solve(run_dir=copy)
    assert "damaged" in caplog.text and contents(copy, SAME) == before


def test_a_newer_format_is_left_alone(copy):
    (copy / "summary.json").write_text(json.dumps(summary_of(copy) | {"format_version": 2}))
    for attempt in (load, lambda path: solve(run_dir=path)):
        with pytest.raises(DirectoryTaken, match="format_version 2.*Upgrade"):
            attempt(copy)


def test_two_runs_cannot_share_a_directory(tmp_path):
    with hold(tmp_path):
        assert "Another run is using" in command(f"hydra.run.dir={tmp_path}").stderr


def test_an_unwritable_directory(tmp_path):
    (tmp_path / "file").touch()
    result = command(f"hydra.run.dir={tmp_path / 'file/run'}")
    assert result.returncode == 2 and result.stderr.startswith("Error: Cannot write")


@pytest.mark.slow
def test_a_full_disk_loses_nothing(default_run, tmp_path, monkeypatch):
    writes = iter(range(6))

    def fsync(descriptor):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        solve(run_dir=tmp_path)
    assert len(torch.load(tmp_path / "checkpoint.pt")["training"]["scores"]) == 5
    solve(run_dir=tmp_path)
    assert contents(tmp_path, SAME) == contents(default_run[0], SAME)


def test_divergence_is_reported(tmp_path):
    result = command("network=mlp", "optimizer.lr=1e6", "paths.count=2048", QUICK, f"hydra.run.dir={tmp_path}")
    assert result.returncode == 1 and "Lower optimizer.lr" in result.stderr
    assert summary_of(tmp_path)["status"] == "diverged"
