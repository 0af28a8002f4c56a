import re
import subprocess
import sys

from helpers import ROOT

ORDER = """errors summary report phases workers numerics machine config problem data dynamics scaling task fit
learner exact solution solvers evaluation runs terminal figures preparation experiment fleet runner api
train act repeat results __main__""".split()
PACKAGE = ROOT / "impulse_rl"
SOURCES = {path.relative_to(PACKAGE): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def test_imports_point_backwards():
    for path, text in SOURCES.items():
        layer = path.parts[0].removesuffix(".py")
        later = set(ORDER[ORDER.index(layer) + 1 :]) if layer != "__init__" else set()
        assert not later & set(re.findall(r"from impulse_rl\.(\w+)", text)), path


def test_only_config_knows_hydra():
    knowing = {path.parts[0] for path, text in SOURCES.items() if re.search(r"(from|import) (hydra|omegaconf)", text)}
    assert knowing == {"config"}


def test_the_settings_stop_at_the_solvers():
    knowing = {path.parts[0] for path, text in SOURCES.items() if re.search(r'\bSettings\b|"auto"', text)}
    assert not knowing & {"numerics", "dynamics", "scaling", "learner", "exact", "solution", "evaluation"}


def test_the_learner_cannot_import_the_coefficients_or_an_exact_solver():
    modules = [".".join(("impulse_rl", *path.with_suffix("").parts)) for path in SOURCES if path.parts[0] == "learner"]
    program = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    forbidden = ("problem.coefficients", "dynamics.diffusion", "exact", "task", "solvers", "evaluation")
    assert "impulse_rl.learner.algorithm" in loaded
    assert not [name for name in loaded if name.removeprefix("impulse_rl.") in forbidden and "impulse_rl" in name]
    assert not [path for path, text in SOURCES.items() if path.parts[0] == "learner" and "coefficients" in text]
