import re

from helpers import ROOT

ORDER = (
    "errors machine config problem simulation data solvers solution evaluation runs terminal figures experiment "
    "api train repeat results"
).split()
PACKAGE = ROOT / "impulse_rl"
SOURCES = {path.relative_to(PACKAGE): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}


def test_imports_point_backwards():
    for path, text in SOURCES.items():
        layer = path.parts[0].removesuffix(".py")
        later = set(ORDER[ORDER.index(layer) + 1 :]) if layer != "__init__" else set()
        assert not later & set(re.findall(r"from impulse_rl\.(\w+)", text)), path


def test_only_config_knows_hydra():
    assert {path.parts[0] for path, text in SOURCES.items() if re.search(r"(from|import) (hydra|omegaconf)", text)} == {
        "config"
    }


def test_the_learner_never_meets_the_coefficients():
    learner = {"learning", "td", "td_error", "td_steps", "landing", "networks", "scales", "extent", "transitions"}
    assert not [
        path
        for path, text in SOURCES.items()
        if path.stem in learner and re.search(r"Coefficients|_coefficients", text)
    ]
