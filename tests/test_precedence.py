"""Every setting reaches the run, and a run can be repeated."""

import json
import shutil

import pytest
import yaml

from benchmarks.problems import synthetic
from helpers import ACCOUNT, COARSE, QUICK, ROOT, command, contents, levels, summary_of, write_config
from impulse_rl import solve


def test_config_files_change_a_model_file_and_a_saved_config_reruns(tmp_path):
    shutil.copy(ACCOUNT, tmp_path)
    write_config(tmp_path, "experiment/mine", "model_file: account.yaml\nmodel: {sigma: 60, r: 1, params: {fee: 1}}")
    arguments = ["--config-dir", ".", "experiment=mine", "model.r=0.001", *COARSE]
    where = ["hydra.run.dir=first", "hydra.job.chdir=true", "hydra.output_subdir=.hydra"]
    assert command(*arguments, *where, cwd=tmp_path).returncode == 0
    shown = yaml.safe_load(command(*arguments, "--cfg", "job", cwd=tmp_path).stdout)["model"]
    assert shown == summary_of(tmp_path / "first")["settings"]["model"]
    assert (shown["drift"], shown["sigma"], shown["r"]) == (-2, 60, 0.001)
    assert shown["params"] == {"interest": 0.0002, "overdraft": 0.003, "fee": 1, "commission": 0.0005}

    (tmp_path / "account.yaml").unlink()
    assert command("--config-path", "first/.hydra", "hydra.run.dir=second", cwd=tmp_path).returncode == 0
    assert contents(tmp_path / "second", ["value.csv"]) == contents(tmp_path / "first", ["value.csv"])
    result = command("--config-path", "first/.hydra", f"model_file={ACCOUNT}", cwd=tmp_path)
    assert result.returncode == 2 and "another model" in result.stderr


def test_data_replaces_only_the_papers_own_range(tmp_path):
    synthetic.write_flows(tmp_path / "a.csv", synthetic.flows("gaussian", 100) / 100)
    write_config(tmp_path, "experiment/mine", "data: {path: a.csv, kind: flows}\nmodel: {x_range: [-9, 9]}")
    command("--config-dir", ".", "experiment=mine", "solver=baseline", QUICK, "hydra.run.dir=run", cwd=tmp_path)
    assert summary_of(tmp_path / "run")["chosen"]["x_range"] == [-9, 9]
    assert yaml.safe_load(command("data.path=a.csv", "--cfg", "job").stdout)["model"]["x_range"] == "auto"


def test_a_directory_may_end_in_a_backslash(tmp_path):
    assert command(*COARSE, "hydra.run.dir=it's\\", cwd=tmp_path).returncode == 0
    assert summary_of(tmp_path / "it's\\")["status"] == "converged"


@pytest.mark.slow
def test_a_run_is_repeated_from_its_directory_alone(tmp_path):
    model, flows = shutil.copy(ACCOUNT, tmp_path), tmp_path / "flows.csv"
    data = {"path": synthetic.write_flows(flows, synthetic.flows("skewed", 200)), "kind": "flows"}
    solve("evaluation.paths=32", "solver=baseline", "seed=3", model_file=model, data=data, run_dir=tmp_path / "first")
    (tmp_path / "account.yaml").unlink()
    flows.write_text("changed")
    result = command("first", "second", module="repeat", cwd=tmp_path, pictures=True)
    assert result.returncode == 0, result.stderr
    first, second = (contents(tmp_path / name) for name in ("first", "second"))
    assert {str(name) for name in first if first[name] != second[name]} == {"summary.json"}
    assert summary_of(tmp_path / "first") | {"seconds": 0} == summary_of(tmp_path / "second") | {"seconds": 0}

    (tmp_path / "first/moves.npz").unlink()  # as in a directory of the first release
    result = command("first", "third", module="repeat", cwd=tmp_path)
    assert result.returncode == 2 and "flows.csv has changed" in result.stderr


def test_a_run_of_format_version_1_is_repeated(tmp_path):
    old = ROOT / "tests/fixtures/v1_cash"
    assert command(old, tmp_path, module="repeat").returncode == 0
    assert levels(summary_of(tmp_path)) == pytest.approx(levels(summary_of(old)), abs=1e-4)


def test_a_run_with_python_functions_is_not_repeated(tmp_path):
    summary = summary_of(ROOT / "tests/fixtures/v1_cash") | {"python_functions": True}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    result = command(tmp_path, tmp_path / "again", module="repeat")
    assert result.returncode == 2 and "Python functions" in result.stderr


def test_a_misspelt_parameter_in_an_experiment_is_refused(tmp_path):
    write_config(tmp_path, "experiment/typo", "model: {params: {Kay: 3}}")
    write_config(tmp_path, "experiment/own", "model: {f: a * abs(x), params: {a: 3}}")
    assert "model.params.Kay is not used" in command("--config-dir", tmp_path, "experiment=typo").stderr
    assert command("--config-dir", tmp_path, "experiment=own", "model.f=x*x", "--cfg", "job").returncode == 0
