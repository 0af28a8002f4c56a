import json
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import torch

import warm_process
from impulse_rl.config.combinations import check_combination
from impulse_rl.config.compose import settings_from
from impulse_rl.experiment.preparation import gather_sources, prepare
from impulse_rl.reports.summary import LEVELS
from impulse_rl.solvers.learning import train_quietly

ROOT = Path(__file__).parents[1]
TRAIN = [sys.executable, "-m", "impulse_rl.train"]
QUICK = "evaluation.paths=16"
COARSE = ("solver=qvi", "solver.nodes=257", QUICK)  # for tests of all but the numerics
NO_PICTURES = "\nfrom impulse_rl.figures import overview; overview.draw_overview = lambda directory: None"
QUICK_TUNING = "from impulse_rl.solvers import tuning; tuning.TRIAL_MOVES = 2**13"  # as the fixture of that name
ACCOUNT = ROOT / "examples/account.yaml"

# The paper's model, computed outside this project by finite differences with Richardson extrapolation.
# (σ, λ₁, λ₂): ψ^λ at x = -3, -2, ..., 3
RANDOMIZED = {
    (0.2, 1, 1): [8.23454, 7.18168, 5.36247, 2.93867, 5.74704, 7.30010, 8.32444],
    (0.2, 0.5, 0.5): [8.60505, 7.81530, 6.37061, 3.68585, 6.75286, 7.92388, 8.70357],
    (0.2, 0.1, 0.1): [7.72579, 7.16993, 6.42002, 3.77519, 6.62170, 7.26110, 7.81603],
    (0.2, 0.05, 0.05): [7.47359, 6.94602, 6.31714, 3.74527, 6.46646, 7.03269, 7.55986],
    (0.1, 0.5, 0.5): [7.40530, 6.63739, 5.49489, 2.45390, 5.73998, 6.77556, 7.53604],
    (0.3, 0.5, 0.5): [9.81177, 8.99005, 7.23736, 4.98812, 7.66622, 9.08869, 9.89370],
    (0.4, 0.5, 0.5): [10.97047, 10.09356, 8.13363, 6.24013, 8.52411, 10.19902, 11.04254],
    (0.2, 0.5, 0.1): [7.79498, 7.01949, 5.76198, 3.39449, 6.02248, 7.11279, 7.87934],
}
STATES = np.arange(-3.0, 4.0)

# The same model by smooth fit, also from outside. σ: d, D, U, u, ψ(0)
CLASSICAL = {
    0.1: [-0.762602, -0.136101, -0.093513, 0.561158, 2.486602],
    0.2: [-1.012240, -0.115802, -0.045104, 0.856397, 3.673783],
    0.3: [-1.256023, -0.118344, -0.012990, 1.125031, 4.938970],
    0.4: [-1.485520, -0.129728, 0.014149, 1.369941, 6.151921],
}


def slow(*values):
    """One case of a test, which is left to CI."""
    return pytest.param(*values, marks=pytest.mark.slow)


def command(*arguments, module="train", cwd=None, env=None, pictures=False, prelude=""):
    """Run `python -m impulse_rl.<module>` in a process of its own.

    With `env`, that starts from nothing. Otherwise it is forked, and first runs the program `prelude`. It then draws
    only if `pictures` are asked for, as they take a second.
    """
    if env is None:
        prelude = textwrap.dedent(prelude) + ("" if pictures else NO_PICTURES)
        return warm_process.run(f"impulse_rl.{module}", list(map(str, arguments)), cwd, prelude)
    line = [sys.executable, "-m", f"impulse_rl.{module}", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, cwd=cwd, env=os.environ | env)


def with_startup(directory, program):
    """An environment in which every Python process first runs `program`, to stand in for another machine."""
    (directory / "startup").mkdir(exist_ok=True)
    (directory / "startup/sitecustomize.py").write_text(textwrap.dedent(program))
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(directory / "startup"), os.environ.get("PYTHONPATH")]))}


def manual_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run_manual_program(page, with_word=""):
    """The names that a program defines: the page's only one with that word."""
    (program,), names = [text for text in manual_blocks(page, "python") if with_word in text], {}
    exec(program, names)
    return names


def write_config(directory, name, text):
    """A file for `--config-dir directory`, such as experiment/mine."""
    path = directory / f"{name}.yaml"
    path.parent.mkdir(exist_ok=True)
    path.write_text("# @package _global_\n" + text)


def contents(directory, names=None):
    files = (path for path in directory.rglob("*") if path.is_file() and (names is None or path.name in names))
    return {path.relative_to(directory): path.read_bytes() for path in files}


def summary_of(directory):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((directory / "summary.json").read_text(), parse_constant=refuse)


def levels(summary):
    return [summary["policy"][key] for key in LEVELS]


def prepared(*overrides, **values):
    settings = settings_from(overrides, values)
    check_combination(settings)
    return prepare(settings, gather_sources(settings))


def solver_for(*overrides, **values):
    return prepared(*overrides, **values).solver


def problem_for(*overrides, **values):
    return solver_for(*overrides, **values).problem


def fit_for(*overrides, **values):
    """On the first scales, with no rough solve before it."""
    solver = solver_for(*overrides, **values)
    solver.scales = solver.first_scales
    return solver.fit(train_quietly)


def column(values):
    return torch.tensor(values, dtype=torch.float64).reshape(-1, 1)


def model(drift=0.0, sigma=0.3, r=0.1, f="abs(x)", l="1 + 0.2 * abs(xi)", **others):
    return {"drift": drift, "sigma": sigma, "r": r, "f": f, "l": l, **others}
