import re
import subprocess
import sys

from helpers import ROOT

ORDER = """errors reports system numerics config data forecast problem scales networks policies simulation solvers runs
figures experiment api train act repeat results copy_examples __main__""".split()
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


def test_the_top_holds_only_the_entry_points():
    loose = {path.stem for path in SOURCES if len(path.parts) == 1}
    assert loose == {"__init__", "__main__", "api", "train", "act", "repeat", "results", "copy_examples", "errors"}


def test_the_settings_stop_at_the_solvers():
    knowing = [path for path, text in SOURCES.items() if re.search(r"\bSettings\b", text)]
    inner = ("numerics", "problem", "scales", "networks", "policies", "simulation", "solvers/td", "solvers/exact")
    knowing += [path for path, text in SOURCES.items() if '"auto"' in text and path.parts[0] != "problem"]
    assert not [path for path in knowing if any(map(path.is_relative_to, inner))]


def test_the_learner_cannot_import_the_coefficients_or_an_exact_solver():
    own = [path for path in SOURCES if path.is_relative_to("solvers/td")]
    modules = [".".join(("impulse_rl", *path.with_suffix("").parts)) for path in own]
    program = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    forbidden = ("problem.dynamics.coefficients", "problem.dynamics.diffusion", "solvers.exact", "solvers.base")
    assert "impulse_rl.solvers.td.algorithm" in loaded
    assert not [name for name in forbidden if f"impulse_rl.{name}" in loaded]
    assert not [path for path in own if re.search("coefficients|exact_moves|exact_law", SOURCES[path])]
