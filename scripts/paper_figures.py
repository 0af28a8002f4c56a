"""`make figures`: run what the paper's figures need, reuse what is finished, and draw into outputs/figures.

Arguments are overrides for every run, as in `make figures ARGS=experiment=paper`. A run's directory is named by
a hash of its settings and of the code, so a stale run is never found.
"""

import hashlib
import json
import sys
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from joblib import Parallel, delayed
from omegaconf import OmegaConf
from tqdm import tqdm

import impulse_rl
from impulse_rl.config.compose import settings_from
from impulse_rl.config.loader import CONF
from impulse_rl.errors import Diverged, InputError
from impulse_rl.figures.__main__ import draw
from impulse_rl.reports.summary import FINISHED
from impulse_rl.runs.identity import identity, read_summary

OUT = Path("outputs/figures")
PATH_COUNTS = {1: (2**14, 2**16, 2**18, 2**20, 2**22), 2: (2**8, 2**10, 2**12, 2**14, 2**16)}  # by paths.branches
BIAS_LAMBDAS = (1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005)


def grid(sweep: str) -> list[list[str]]:
    params = OmegaConf.load(CONF / f"sweep/{sweep}.yaml").hydra.sweeper.params
    parsed = OverridesParser.create().parse_overrides([f"{key}={values}" for key, values in params.items()])
    axes = [
        [f"{o.key_or_group}={v}" for v in (o.sweep_iterator() if o.is_sweep_override() else [o.value()])]
        for o in parsed
    ]
    return [list(job) for job in product(*axes)]


@cache
def identity_of(job: tuple[str, ...]) -> dict[str, Any]:
    return identity(settings_from(job).plain())


def plan(overrides: list[str], out: Path = OUT) -> dict[Path, list[str]]:
    """Each run's directory and overrides."""
    learned = grid("lambda") + grid("sigma")
    exact = [job for job in grid("sigma") if "seed=0" in job] + [[f"lambda1={value}"] for value in BIAS_LAMBDAS]
    seeds = sorted({item for job in learned for item in job if item.startswith("seed=")})
    # The exact curves and the baseline do not depend on how the learner is set.
    problem = [
        o for o in overrides if not o.startswith(("experiment", "solver", "td.", "paths.", "network", "optimizer"))
    ]
    jobs = [job + overrides for job in learned] + [[*job, *problem, "solver=hjb"] for job in exact]
    jobs += [[seed, *problem, "solver=baseline", "experiment=paper"] for seed in seeds]
    if not any(o.startswith(("experiment", "paths.", "td.accelerate")) for o in overrides):
        jobs += [[*job, *overrides, "td.accelerate=false"] for job in grid("lambda") if "seed=0" in job]
        for branches, counts in PATH_COUNTS.items():
            sizes = [[f"paths.branches={branches}", f"paths.count={count}", "evaluation.paths=16"] for count in counts]
            jobs += [[seed, *size, *overrides] for size in sizes for seed in (seeds if branches == 1 else seeds[:1])]
    package = Path(impulse_rl.__file__).parent
    code = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")) if path.parent.name != "figures")
    runs = {}
    for job in jobs:
        seed = [int(item.removeprefix("seed=")) for item in ["seed=0", *job] if item.startswith("seed=")][-1]
        unseeded = identity_of(tuple(item for item in job if not item.startswith("seed=")))
        settings = json.dumps(unseeded | {"seed": seed}, sort_keys=True)
        runs[out / "runs" / hashlib.sha256(settings.encode() + code).hexdigest()[:16]] = job
    return runs


def is_finished(directory: Path) -> bool:
    return (directory / "value.csv").exists() and read_summary(directory)["status"] in FINISHED


def finish(directory: Path, job: list[str]) -> None:
    impulse_rl.solve(*job, run_dir=directory)


def main(overrides: list[str]) -> None:
    runs = plan(overrides)
    missing = {directory: job for directory, job in runs.items() if not is_finished(directory)}
    print(f"{len(runs) - len(missing)} of {len(runs)} runs are finished.")
    if missing:
        work = (delayed(finish)(directory, job) for directory, job in missing.items())
        for _ in tqdm(Parallel(n_jobs=-1, return_as="generator")(work), total=len(missing), disable=None):
            pass
    print(*draw(list(runs), OUT), sep="\n")


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except (InputError, Diverged) as error:
        sys.exit(f"Error: {error}")
