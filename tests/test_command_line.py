"""Every shipped config, through the real command."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import paper_figures
from benchmarks.problems.classical import CASES
from helpers import CLASSICAL, QUICK, RANDOMIZED, ROOT, command, contents, levels, problem_for, summary_of, with_startup
from impulse_rl.figures.__main__ import draw


def run(tmp_path, overrides):
    result = command(*overrides.split(), QUICK, f"hydra.run.dir={tmp_path}")
    assert result.returncode == 0, result.stderr
    return summary_of(tmp_path)


def sweep(directory, *overrides):
    result = command(*overrides, QUICK, f"hydra.sweep.dir={directory}")
    return result, pd.read_csv(directory / "results.csv")


@pytest.mark.parametrize(
    ("overrides", "expected", "tolerance"),
    [
        ("solver=analytic", CLASSICAL[0.2][:4], 1e-6),
        ("solver=qvi model=exchange_rate", CASES["D"][1], 1e-4),
        ("network=spline model=inventory", CASES["E"][1], 0.05),
    ],
)
def test_policies(tmp_path, overrides, expected, tolerance):
    assert levels(run(tmp_path, overrides)) == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "reference", "most"),
    [
        ("model=mean_reverting", "classical", 0.002),
        ("solver=baseline experiment=paper", "classical", 0.003),
        ("network=mlp paths.count=32768", "randomized", 0.003),
        ("network=mlp paths.count=16384 optimizer=sgd td.steps=20", "randomized", 0.01),
        ("experiment=paper paths.steps=100 td.iterations=6 td.batch=1024", "randomized", 0.15),
    ],
)
def test_errors(tmp_path, overrides, reference, most):
    assert run(tmp_path, overrides)["errors"][reference] < most


def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path):
    result = command("model.f=max(x, 0) + y", cwd=tmp_path)
    assert result.returncode == 2 and result.stderr.count("\n") == 1 and "unknown name 'y'" in result.stderr
    assert not list(tmp_path.glob("outputs/*/*"))


def test_help():
    text = command("--help", module="__main__").stdout
    assert "lambda1=auto" in text and "solver: analytic, baseline, hjb, qvi, td" in text


@pytest.mark.parametrize(
    ("arguments", "code", "start"),
    [
        ("--version", 0, "impulse-rl 1."),
        ("train --help", 0, "impulse-rl: when to"),
        ("figures --help", 0, "usage: impulse-rl figures"),
        ("acts outputs 5", 2, "Error: 'acts' is not a command. Did you mean act?"),
    ],
)
def test_the_command_hands_over(arguments, code, start):
    result = command(*arguments.split(), module="__main__")
    assert result.returncode == code and (result.stdout + result.stderr).startswith(start)


def test_a_mistake_in_a_formula_is_refused_before_torch_is_imported(tmp_path):
    env = with_startup(tmp_path, "import sys; sys.modules['torch'] = None")
    result = command("-m", "model.f=max(x, 0) + y,x^2,2x,[1,2]", cwd=tmp_path, env=env)
    assert result.returncode == 2 and "unknown name 'y'" in result.stderr


def test_a_formula_that_is_not_used_is_not_checked():
    problem = problem_for("model.period=1", "model.move=normal(0, 1)", "model.drift=no_such_name")
    assert problem.dynamics.period == 1


@pytest.mark.slow
def test_the_sigma_sweep_and_its_figures(tmp_path):
    result, rows = sweep(tmp_path, "-m", "sweep=sigma", "solver=hjb", "seed=0")
    assert result.returncode == 0 and len(rows) == 8
    for job, sigma in rows.query("lambda1 == 0.5")[["directory", "model.sigma"]].itertuples(index=False):
        values = pd.read_csv(tmp_path / str(job) / "value.csv")["value"][::100].tolist()
        assert values == pytest.approx(RANDOMIZED[sigma, 0.5, 0.5], rel=1e-4)
    assert {"jump_law_by_sigma.pdf", "value_and_intensity_by_sigma.png"} < {p.name for p in draw([tmp_path], tmp_path)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-m sweep=lambda,sigma", "one sweep at a time"),
        ("sweep=sigma hydra.run.dir=a", "Use hydra.sweep.dir"),
        ("hydra.run.dir=", "is empty"),
        ("hydra/launcher=slurm", "Add -m"),
        ("-m model.sigma=0.1,0.2 hydra.sweep.dir=b/${model.sigma}", "Put the swept key in hydra.sweep.subdir"),
        ("-m seed=0,1 hydra.sweep.subdir=${model.sigma}", "jobs 0 and 1 both"),
        ("-m seed=0,1 model.r=-1", "model.r=-1"),
        ("model=mine.yaml", "model_file=mine.yaml"),
        ("seed=0,1 -m hydra/launcher=joblib hydra.launcher.n_jobs=0", "hydra/launcher failed"),
    ],
)
def test_slips_that_hydra_would_hide(tmp_path, arguments, message):
    result = command(*arguments.split(), cwd=tmp_path)
    assert result.returncode == 2 and message in result.stderr and "Traceback" not in result.stderr


def test_a_sweep_file_that_lost_its_header_is_refused(tmp_path):
    (tmp_path / "sweep").mkdir()
    (tmp_path / "sweep/mine.yaml").write_text("# note\n" + (ROOT / "conf/sweep/lambda.yaml").read_text())
    result = command("--config-dir", tmp_path, "sweep=mine", cwd=tmp_path)
    assert result.returncode == 2 and "@package _global_" in result.stderr


def test_the_slurm_config_composes():
    text = command("hydra/launcher=slurm", "threads=2", "--cfg", "hydra", "-p", "hydra.launcher").stdout
    assert "SlurmLauncher" in text and "max_num_timeout: 3" in text


@pytest.mark.slow
def test_a_changed_setting_reruns_only_what_it_affects():
    plain, changed = paper_figures.plan([]), paper_figures.plan(["td.tolerance=1e-5"])
    shared = [plain[directory] for directory in plain.keys() & changed.keys()]
    assert len(plain) == 103 and len(shared) == 19
    assert all({"solver=hjb", "solver=baseline"} & set(job) for job in shared)


@pytest.mark.slow
def test_an_installed_wheel_runs_from_anywhere(tmp_path):
    source = tmp_path / "source"
    for name in ("impulse_rl", "conf", "examples"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation", "--target"]
    subprocess.run([*install, tmp_path / "site", source], check=True, capture_output=True)
    shutil.rmtree(source)
    line = [tmp_path / "site/bin/impulse-rl", "model.sigma=0.3", "solver=analytic", QUICK, "hydra.run.dir=run"]
    (own := tmp_path / "examples/stock.csv").parent.mkdir()
    own.write_text("mine")
    for words in (line, [line[0], "examples"]):
        subprocess.run(words, check=True, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})
    assert contents(own.parent) == contents(ROOT / "examples") | {Path(own.name): b"mine"}
    assert (tmp_path / "site/impulse_rl/conf/config.yaml").exists()
    assert levels(summary_of(tmp_path / "run")) == pytest.approx(CLASSICAL[0.3][:4], abs=1e-6)
