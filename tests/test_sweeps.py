"""No sweep loses or mixes its results."""

import shutil

import pandas as pd
import pytest

from benchmarks.problems import synthetic
from helpers import ACCOUNT, CLASSICAL, COARSE, QUICK, command, contents, summary_of, with_startup, write_config
from impulse_rl.figures.__main__ import draw

SIGMAS = "model.sigma=range(0.2,0.35,0.1)"


def sweep(directory, *overrides, **options):
    result = command(*overrides, f"hydra.sweep.dir={directory}", **options)
    return result, pd.read_csv(directory / "results.csv")


def on_writing(name, action):
    """A prelude by which `action` happens just before the file `name` is put in place."""
    return f"""
        import os, pathlib, sys
        def hook(event, arguments):
            if event == "os.rename" and str(arguments[1]).endswith({name!r}):
                {action}
        sys.addaudithook(hook)
        """


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    directory = tmp_path_factory.mktemp("finished")
    assert sweep(directory, "-m", *COARSE, SIGMAS)[1]["model.sigma"].tolist() == [0.2, 0.3]
    return directory


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (f"{SIGMAS} model.r=-1", "model.r=-1"),
        (f"{SIGMAS} device=gpu", "device=gpu"),
        ("model.sigma=0.4,0.3,0.5", "model.sigma=0.2, not 0.4"),
        ("model.sigma=0.2,0.3,nan", "Job 2: model.sigma=nan"),
        (f"{SIGMAS} model.f=abs(y) hydra.sweep.subdir=new${{hydra.job.num}}", "unknown name 'y'"),
    ],
)
def test_a_refused_sweep_changes_nothing(copy, overrides, message):
    before, result = contents(copy), command("-m", *COARSE, *overrides.split(), f"hydra.sweep.dir={copy}")
    assert result.returncode == 2 and message in result.stderr and result.stderr.count("\n") == 1
    assert contents(copy) == before and not result.stdout


def test_the_table_is_made_from_the_run_directories(copy):
    table = (copy / "results.csv").read_text()
    (copy / "results.csv").unlink()
    assert command(copy, module="results").returncode == 0 and (copy / "results.csv").read_text() == table
    assert sweep(copy, "-m", *COARSE, "model.sigma=0.2")[0].returncode == 0  # a part does not replace the whole
    assert (copy / "results.csv").read_text() == table
    assert draw([copy], copy)[0].name == "value_by_sigma.png"


def test_runs_without_a_record_are_told_apart_by_their_settings(copy):
    for path in copy.glob("*/job.json"):  # as in a sweep of the first release
        path.unlink()
    assert command(copy, module="results").stdout.count("1/1") == 2
    assert pd.read_csv(copy / "results.csv")["model.sigma"].tolist() == [0.2, 0.3]


def test_a_failed_job_spares_the_others_and_the_sweep_resumes(tmp_path):
    for _ in range(2):
        result, rows = sweep(tmp_path, "-m", "solver=qvi", QUICK, "model.r=-1,nan,0.1")
        assert result.returncode == 1 and "Traceback" not in result.stderr
        assert rows["status"].tolist() == ["failed", "failed", "converged"]
    assert "model.r=nan" in rows["message"][1] and "model.r=-1" in (tmp_path / "0/train.log").read_text()
    assert rows["upper_trigger"][2] == pytest.approx(CLASSICAL[0.2][3], abs=1e-4)


@pytest.mark.slow
def test_a_killed_task_spares_the_others(tmp_path):
    env = with_startup(
        tmp_path,
        """
        import os, sys, time, submitit
        submitit.Job._results_timeout_s = 0  # how long a dead task's result is waited for
        def hook(event, arguments):
            if event == "os.rename" and str(arguments[1]).endswith("0/job.json") and "SUBMITIT_EXECUTOR" in os.environ:
                os.kill(os.getpid(), 9)
        sys.addaudithook(hook)
        """,
    )
    result, rows = sweep(tmp_path / "s", "-m", *COARSE, "seed=0,1", "hydra/launcher=submitit_local", env=env)
    assert result.returncode == 1 and rows["status"].tolist() == ["failed", "converged"]
    assert "died (state" in rows["message"][0] and "_log.err" in result.stdout


def test_files_are_used_as_they_were_at_the_start(tmp_path):
    shutil.copy(ACCOUNT, tmp_path)
    write_config(tmp_path, "experiment/mine", "model_file: account.yaml\nmodel: {drift: 1}")
    edits = "pathlib.Path('account.yaml').write_text('['); open('experiment/mine.yaml', 'a').write('\\nlambda1: 9')"
    arguments = ["--config-dir", ".", "-m", "experiment=mine", *COARSE, "seed=0,1"]
    result, _ = sweep(tmp_path / "s", *arguments, cwd=tmp_path, prelude=on_writing("0/value.csv", edits))
    assert result.returncode == 0 and (tmp_path / "account.yaml").read_text() == "["
    assert summary_of(tmp_path / "s/1")["settings"] == summary_of(tmp_path / "s/0")["settings"] | {"seed": 1}


def test_a_sweep_stops_when_its_data_changes(tmp_path):
    synthetic.write_flows(tmp_path / "flows.csv", synthetic.flows("gaussian", 100), dated=False)
    hook = on_writing("0/value.csv", f"open({str(tmp_path / 'flows.csv')!r}, 'a').write('5\\n')")
    arguments = [f"model_file={ACCOUNT}", "data.path=flows.csv", "data.kind=flows", "hydra.job.chdir=true"]
    result, rows = sweep(
        tmp_path / "s", "-m", *arguments, "solver=baseline", QUICK, "seed=0,1", cwd=tmp_path, prelude=hook
    )
    assert result.returncode == 1 and rows["status"].tolist() == ["converged", "failed"]
    assert "flows.csv has changed" in rows["message"][1]


def test_a_key_of_swept_solvers_and_nested_directories(tmp_path):
    write_config(tmp_path, "experiment/mine", "hydra: {mode: MULTIRUN}")
    arguments = ["--config-dir", tmp_path, "experiment=mine", "solver=qvi,hjb", "solver.nodes=257", QUICK]
    result, rows = sweep(tmp_path / "s", *arguments, "hydra.sweep.subdir=${solver.name}/seed${seed}")
    assert result.returncode == 0 and rows["directory"].tolist() == ["qvi/seed0", "hjb/seed0"]
    assert [summary_of(tmp_path / "s" / name)["settings"]["solver"]["nodes"] for name in rows["directory"]] == [257] * 2


@pytest.mark.slow
def test_a_launcher_in_swept_files_is_used_or_refused(tmp_path):
    for name in "ab":
        write_config(tmp_path, f"experiment/{name}", "defaults:\n  - override /hydra/launcher: submitit_local")
    arguments = ["--config-dir", tmp_path, "-m", *COARSE, f"hydra.sweep.dir={tmp_path / 's'}"]
    result = command(*arguments, "experiment=a,paper")
    assert result.returncode == 2 and "different launchers" in result.stderr and not (tmp_path / "s").exists()
    assert command(*arguments, "experiment=a,b").returncode == 0
    assert len(list(tmp_path.glob("s/.submitit/*/*_result.pkl"))) == 2
