"""Against ordinary deep RL: PPO learns through `make_vector_env`, and every policy is priced exactly."""

from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats

import impulse_rl
from benchmarks.problems import discrete
from benchmarks.problems.orders import HIGHEST, PAIRS, Act, cost_of_two
from benchmarks.runs import ROOT, Rows, model_file, seeds
from impulse_rl.figures.canvas import BLUE, ORANGE, figure

SEEDS = 2
ALLOWANCE = 10  # PPO's CPU time over ours
TRIAL = 45  # CPU seconds for each setting of the search, which is not charged
CHECKPOINTS = np.geomspace(0.01, 1, 13)
SMALLEST_SHOWN = 1e-3  # percent, on the picture's logarithmic axis
PICTURE = ROOT / "docs/ppo.png"

Curve = list[tuple[float, float]]  # CPU seconds, and the percentage above the optimum


class Contest(NamedTuple):
    model: Any
    overrides: tuple[str, ...]
    cost: Callable[[Act], float]
    dt: float | None = None


@cache
def _cash() -> discrete.GridProblem:
    x = np.linspace(-4, 4, 801)
    return discrete.jump_diffusion(x, 0.03, 0.2, 0, 0, np.abs, lambda xi: 2 + 0.5 * np.abs(xi), 0.1)


def cash_cost(act: Act) -> float:
    """In continuous time, averaged over the starts from -3 to 3."""
    x = _cash().x
    targets = np.rint((x + act(x) - x[0]) / (x[1] - x[0])).astype(int).clip(0, len(x) - 1)
    return float(_cash().cost(targets)[np.abs(x) <= 3].mean())


def shop_cost(act: Act, most: int = 300, lot: int = 6) -> float:
    """Of `model=shop` with a lead time of 2, by carrying the law of the stock and of the lots due next."""
    shape, counts = (most, most // lot), np.arange(most)
    stock, due = np.indices(shape).reshape(2, -1)
    orders = np.rint(act(stock * 1.0, lot * 1.0 * due[:, None]) / lot).astype(int).clip(0, shape[1] - 1)
    chances, left = stats.nbinom.pmf(counts, 2, 0.2), stock[:, None] - counts
    costs = np.maximum(0.1 * left, -4 * left) @ chances + 50 * (orders > 0)
    after = np.ravel_multi_index((left.clip(min=0) + lot * due[:, None], orders[:, None]), shape, mode="clip")
    before, weights = np.indices(left.shape)[0], np.broadcast_to(chances, left.shape)
    moves = sparse.coo_array((weights.ravel(), (after.ravel(), before.ravel())), shape=(len(stock),) * 2).tocsr()
    law = 1.0 * (stock + due == 0)
    for _ in range(600):
        law = (law + moves @ law) / 2
    return float(law @ costs)


def trucks_cost(act: Act) -> float:
    return cost_of_two(PAIRS["trucks"], lambda x: np.rint(act(x)).clip(max=HIGHEST - 1 - x))


CONTESTS = {
    "The paper's model": Contest("cash", ("lambda1=auto",), cash_cost, dt=0.25),
    "A shop with a lead time": Contest("shop", ("model.lead_time=2",), shop_cost),
    "Two items on trucks": Contest(PAIRS["trucks"].model, ("model.lot=1",), trucks_cost),
}


def ppo() -> Rows:
    if find_spec("stable_baselines3") is None:
        yield "PPO", [], "not installed: see docs/benchmarks.md"
        return
    results: dict[str, tuple[Curve, list[Curve]]] = {}
    for name in CONTESTS:
        yield from compare(name, results)
    draw(results)


def compare(name: str, results: dict[str, tuple[Curve, list[Curve]]]) -> Rows:
    """The contest's rows. Our points and PPO's curves are added to `results`."""
    from benchmarks.ppo_learner import SEARCH, Setting, learn

    model, overrides, cost, dt = CONTESTS[name]
    given = model_file(model), *overrides
    least = cost(impulse_rl.solve(*given, solver="qvi").act)
    runs = seeds(SEEDS, *given)
    ours = [(run.cpu_seconds, 100 * (cost(run.solution.act) / least - 1)) for run in runs]
    yield f"{name}, td", runs, ", ".join(f"{above:.3g}% in {seconds:.0f} CPU seconds" for seconds, above in ours)

    def curve(setting: Setting, seed: int, times: np.ndarray) -> Curve:
        return [(spent, 100 * (cost(act) / least - 1)) for spent, act in learn(given, dt, setting, seed, times)]

    trials = {setting: curve(setting, SEEDS, np.array([TRIAL]))[0][1] for setting in SEARCH}
    best = min(trials, key=trials.__getitem__)
    yield f"{name}, PPO's search", [], f"{', '.join(f'{above:.3g}%' for above in trials.values())}; {best}"
    allowed = ALLOWANCE * median(run.cpu_seconds for run in runs)
    curves = [curve(best, seed, allowed * CHECKPOINTS) for seed in range(SEEDS)]
    for points in curves:
        (seconds, last), lowest = points[-1], min(above for _, above in points)
        yield f"{name}, PPO", [], f"{last:.3g}% in {seconds:.0f} CPU seconds; {lowest:.3g}% at its best checkpoint"
    results[name] = ours, curves


def draw(results: dict[str, tuple[Curve, list[Curve]]]) -> None:
    with figure((10, 3.4), PICTURE, dpi=110) as drawing:
        panels = drawing.subplots(1, len(results), sharey=True, squeeze=False)[0]
        for axes, (name, (ours, curves)) in zip(panels, results.items(), strict=True):
            for points in curves:
                (theirs,) = axes.loglog(*np.maximum(points, SMALLEST_SHOWN).T, ".-", color=ORANGE, label="PPO")
            (own,) = axes.loglog(*np.maximum(ours, SMALLEST_SHOWN).T, "o", color=BLUE, label="impulse-rl")
            axes.set(title=name, xlabel="CPU seconds", xmargin=0.05)
            axes.xaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_major_formatter("{x:g}%")
            axes.grid(alpha=0.25)
        panels[0].set_ylabel("Cost above the optimum")
        panels[0].legend(handles=[theirs, own], loc="center left")


SECTIONS = (ppo,)
