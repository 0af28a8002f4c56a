"""What a user sees while a run works, and of a solution in Python."""

import io
import sys
from types import SimpleNamespace

import pytest

import impulse_rl
from helpers import COARSE, ROOT, summary_of
from impulse_rl.system import phases, terminal
from impulse_rl.system.phases import phase


@pytest.fixture
def screen(monkeypatch):
    """A function that refreshes the status line, and returns what then stands on it."""
    monkeypatch.setenv("COLUMNS", "80")

    def look():
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", written := io.StringIO())
            phases._status.refresh()
        return written.getvalue().strip()

    return look


def test_the_line_shows_the_phase_that_knows_most(screen, capsys):
    with phase("Solving"):
        assert screen() == "Solving [00:00]"
        with phase("Pricing", lambda: 1200, unit="steps"):
            assert screen() == "Pricing: 1,200 steps [00:00]"
        with phase("Fleet", lambda: 3, 4, "series"), phase("Learning", lambda: 1, 2):
            assert screen().startswith("Fleet:  75%|#") and "3/4 series" in screen() and len(screen()) < 80
    assert capsys.readouterr().err.strip() == "" and screen() == ""


def test_every_long_step_of_a_run_has_its_phase(monkeypatch):
    seen = []

    class Recorded(list):
        def pop(self):
            seen.append(self[-1].line(80))
            return super().pop()

    monkeypatch.setattr(phases._status, "phases", Recorded())
    data = {"path": ROOT / "examples/withdrawals.csv", "kind": "demand", "group": "Market"}
    impulse_rl.solve("model=cash_machine", *COARSE, data=data)
    assert {line.split()[0].rstrip(":") for line in seen} == {
        "Reading",
        "Checking",
        "Solving",
        "Pricing",
        "Backtesting",
    }
    assert any(line.startswith("Backtesting: 100%") for line in seen)


@pytest.mark.parametrize("has_triton", [False, True])
def test_the_last_collection_is_left_for_triton_which_would_report_leaks(monkeypatch, has_triton):
    frozen = []
    monkeypatch.setattr(terminal.gc, "freeze", lambda: frozen.append(True))
    monkeypatch.setattr(terminal, "sys", SimpleNamespace(modules=["triton"] if has_triton else []))
    terminal._skip_last_collection()
    assert bool(frozen) != has_triton


def test_a_later_job_leaves_garbage_free_to_be_collected():
    before = terminal.gc.get_freeze_count()
    with terminal.loading_torch():
        assert terminal.gc.isenabled()
    assert terminal.gc.get_freeze_count() <= before


def test_a_solution_says_what_it_is():
    assert repr(impulse_rl.solve("model=shop", *COARSE)).startswith(
        "<Solution by qvi on shop: converged. Policy: at or below 8 raise to about 98, in lots of 6. Cost: 9."
    )


@pytest.mark.parametrize(
    "summary", sorted((ROOT / "tests/fixtures").rglob("summary.json")), ids=lambda p: p.parent.name
)
def test_and_so_does_one_of_an_earlier_release(summary):
    assert ("Fleet of" if "fleet" in summary_of(summary.parent) else "Policy: ") in repr(
        impulse_rl.load(summary.parent)
    )
