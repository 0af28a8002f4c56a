"""The manual's commands and programs run as written."""

import re
import shlex
import shutil
import sys
from unittest.mock import MagicMock

import pandas as pd
import pytest
import yaml

from benchmarks.__main__ import SECTIONS
from helpers import QUICK_TUNING, ROOT, command, manual_blocks, problem_for, run_manual_program, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_RUNS = ("outputs/lead", "outputs/three", "outputs/van")
SHORTER = ("td.iterations=2", "paths.count=256", "evaluation.paths=16")  # so short that the run rightly warns
REPEATABLE = ("Policy", "At ", "Read", "A period", "Coffee", "Flour")  # lines with no noise
RUN_ELSEWHERE = {
    "make install": ".ci/run",
    "make lint": ".ci/run",
    "make test": ".ci/run",
    "make figures": "make bench ARGS=figures",
    "pip install .": "test_an_installed_wheel_runs_from_anywhere",
    "source .venv/bin/activate": "the shell",
}


def text_of(page):
    return page.read_text(encoding="utf-8")


def commands(page):
    lines = [line for block in manual_blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()]
    return [shlex.split(line, comments=True) for line in lines]


def run_commands(page, directory, pictures=False):
    """What they print. Each must succeed, and without a warning unless it is cut short."""
    shutil.copytree(ROOT / "examples", directory / "examples")
    printed = ""
    for program, *arguments in commands(page):
        if program != "impulse-rl":
            continue
        is_long = any(argument.endswith(LONG_RUNS) for argument in arguments)
        if is_long and "act" not in arguments:
            arguments += SHORTER
        result = command(*arguments, module="__main__", cwd=directory, pictures=pictures, prelude=QUICK_TUNING)
        assert (result.returncode, result.stderr) == (0, ""), arguments
        assert is_long or not re.search("Warning|not converged|be drawn", result.stdout)
        printed += result.stdout
    return printed


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(slow(page) for page in PAGES[1:] if commands(page) and page.name != "paper.md")],
    ids=lambda page: page.name,
)
def test_commands_print_what_the_page_shows(page, tmp_path):
    printed = run_commands(page, tmp_path, pictures=page.name == "README.md")
    for line in (line.strip() for block in manual_blocks(page, "text") for line in block.splitlines()):
        assert not line.startswith(REPEATABLE) or line in printed


@pytest.mark.parametrize("text", [text for page in PAGES for text in manual_blocks(page, "yaml")], ids=len)
def test_each_model_is_a_whole_model_file(text, tmp_path):
    (tmp_path / "model.yaml").write_text(text)
    assert problem_for(model_file=tmp_path / "model.yaml").dim == yaml.safe_load(text).get("dim", 1)


@pytest.mark.slow
def test_the_papers_first_figure(tmp_path):
    run_commands("docs/paper.md", tmp_path)
    rows = pd.read_csv(tmp_path / "outputs/lambda/results.csv")
    assert rows["lambda1"].tolist() == rows["lambda2"].tolist() == [1, 0.5, 0.1, 0.05]
    assert rows["error_classical"].tolist() == pytest.approx([0.121, 0.163, 0.081, 0.051], abs=6e-4)
    drawn = {path.stem for path in (tmp_path / "outputs/lambda/figures").iterdir()}
    assert drawn == {"value_by_lambda", "error_by_iteration", "bias"}


@pytest.mark.slow
def test_the_readmes_program(capsys):
    run_manual_program("README.md")
    assert float(capsys.readouterr().out) == pytest.approx(3, abs=0.1)


def test_the_programs_for_other_learners_and_trackers(monkeypatch):
    """That with a simulator is in test_policies.py."""
    assert run_manual_program("docs/python.md", "make_env")["observation"][1] == 90
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", MagicMock())
    calls = run_manual_program("docs/python.md", "SummaryWriter")["writer"].add_scalar.call_args_list
    assert len({call.args[2] for call in calls if call.args[0] == "change"}) > 5


def test_the_readmes_model_is_its_example_file():
    assert text_of(ROOT / "examples/weekdays.yaml").endswith(*manual_blocks("README.md", "yaml"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_other_command_goes_unrun(page):
    for words in commands(page):
        assert words[0] == "impulse-rl" or "bench" in words or " ".join(words) in RUN_ELSEWHERE


def test_the_manual_and_the_benchmark_have_the_same_sections():
    named = re.findall(r"^Bench: (.*)", text_of(ROOT / "docs/benchmarks.md"), re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", " ".join(named))) == set(SECTIONS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_method_names_what_the_code_has():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "impulse_rl").rglob("*.py"))
    steps = re.findall(r"^\| \d+ \|.*\|(.*)\|$", text_of(ROOT / "docs/method.md"), re.MULTILINE)
    names = [name for step in steps for dotted in re.findall("`(.*?)`", step) for name in dotted.split(".")]
    assert names and [name for name in names if not re.search(rf"(def|class) {name}\b", source)] == []
