"""The manual's commands and programs run as written."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHOWN = {"guide.md": 1, "stock.md": 3, "data.md": 1}  # the first outputs on a page, which its commands print
SHORTER = ("td.iterations=2", "paths.count=256", "evaluation.paths=16")  # so short that the run rightly warns


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    lines = [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("python ")]
    commands = [shlex.split(line)[1:] for line in lines] + [["-c", program] for program in blocks(page, "python")]
    printed, is_shortened = "", page.name == "several.md"
    for arguments in commands:
        if arguments[0] == "-m":
            result = command(
                *arguments[2:],
                *(SHORTER if is_shortened and arguments[1].endswith("train") else ()),
                module=arguments[1].removeprefix("impulse_rl."),
                cwd=tmp_path,
                pictures=page.name == "README.md" and "solver=qvi" in arguments,
            )
        else:
            result = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert (result.returncode, result.stderr) == (0, ""), arguments
        assert is_shortened or (
            "Warning" not in result.stdout and "not converged" not in result.stdout and "be drawn" not in result.stdout
        )
        printed += result.stdout
    for line in (line for block in blocks(page, "text")[: SHOWN.get(page.name, 0)] for line in block.splitlines()):
        assert not line.startswith(("Policy", "At ", "Read", "A period")) or line in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
