"""The paper's model, its protocol and its figures, and its like in more dimensions."""

from pathlib import Path
from statistics import median, stdev

from benchmarks.problems.classical import CASES
from benchmarks.runs import ROOT, SCRATCH, Rows, Run, error, excess, floor, model_file, seeds, timed, train

PAPER_PATHS = "paths.branches=1 paths.count=4096 paths.steps=2000 paths.dt=0.01 paths.starts=uniform".split()


def speed() -> Rows:
    yield "`import torch` (the floor)", floor(), ""
    yield "default", (runs := seeds(5)), error(runs)
    yield "`network=mlp`", (runs := seeds(3, "network=mlp")), error(runs)
    yield "the paper's paths", (runs := seeds(3, *PAPER_PATHS)), error(runs)
    yield "`experiment=paper`", (runs := seeds(1, "experiment=paper")), error(runs)
    runs = seeds(3, "solver=hjb")
    yield "`solver=hjb`", runs, f"{100 * runs[0].summary['diagnostics']['grid_error']:.2g}% estimated grid error"
    yield "10 times the paths", (runs := seeds(3, "paths.count=40960")), error(runs)


def unforked() -> Rows:
    """Paths that never fork: the paper's own, and those that `auto` chooses."""
    for what, paths in {"the paper's paths": PAPER_PATHS, "`paths.branches=1`": ("paths.branches=1",)}.items():
        every = []
        for level in (1, 0.5, 0.1, 0.05):
            every += (runs := seeds(5, *paths, f"lambda1={level}"))
            yield f"{what}, λ = {level}", runs, error(runs)
        ratios = [run.summary["diagnostics"]["sampling_error"] / run.summary["errors"]["randomized"] for run in every]
        covered = sum(ratio >= 1 for ratio in ratios)
        yield "their stated error", [], f"covers {covered} of {len(ratios)}; {median(ratios):.1f} times the true one"
    for name, (model, *_) in CASES.items():
        yield f"case {name}, unforked", (runs := seeds(1, model_file(model), "paths.branches=1")), excess(runs)


def perceptron() -> Rows:
    yield "`network=mlp paths.branches=1`", (runs := seeds(3, "network=mlp", "paths.branches=1")), error(runs)


def figures() -> Rows:
    whole = timed(str(ROOT / "scripts/paper_figures.py"))
    runs = [Run(directory) for directory in Path(SCRATCH.name, "outputs/figures/runs").iterdir()]
    defaults = seeds(1)[0].summary["settings"]
    learner = ("solver", "td", "paths")
    usual = [run for run in runs if all(run.summary["settings"][key] == defaults[key] for key in learner)]
    yield "`make figures`", [whole], f"over the {len(usual)} runs of the default learner, {error(usual)}"


def protocol() -> Rows:
    """How much the paper's protocol wavers, over the iterations in which it has levelled off."""
    sweep = train("-m", "experiment=paper", "lambda1=1,0.05", "seed=0,1,2", "hydra/launcher=joblib")
    jobs = [Run(path.parent) for path in sweep.directory.glob("*/summary.json")]
    for level in (1, 0.05):
        runs = [run for run in jobs if run.summary["settings"]["lambda1"] == level]
        wavering = [100 * stdev(run.history("error_classical")[10:]) for run in runs]
        yield f"λ = {level}", [], f"{error(runs)}; wavers by {min(wavering):.1f} to {max(wavering):.1f} points"


def workers() -> Rows:
    sweep = ("-m", "sweep=lambda", "hydra/launcher=joblib")
    one, two = (train(*sweep, f"hydra.launcher.n_jobs={count}") for count in (1, 2))
    same = all(
        path.read_bytes() == (two.directory / path.relative_to(one.directory)).read_bytes()
        for path in one.directory.glob("*/value.csv")
    )
    yield "`sweep=lambda`, one worker", [one], ""
    yield (
        "two workers",
        [two],
        f"{one.seconds / two.seconds:.2f} times as fast; {'same' if same else 'DIFFERENT'} results",
    )


def dimension() -> Rows:
    for dim in (2, 5, 10, 50):
        runs = seeds(3, "model=radial", f"model.dim={dim}", "lambda1=0.1")
        yield f"radial, d = {dim}", runs, error(runs)


SECTIONS = (speed, unforked, perceptron, figures, protocol, workers, dimension)
