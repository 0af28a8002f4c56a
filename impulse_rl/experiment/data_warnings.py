"""Does the data bear out what learning from it assumes: independent moves, one law throughout, enough rows?"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from impulse_rl.data.history import History, standardised_total
from impulse_rl.problem.dynamics.profile import Profile
from impulse_rl.reports.summary import LEVELS, Levels

LAGS, CORRELATED = 10, 0.1
SHIFTED = 1.25  # a ratio of volatilities
LAG_ERRORS, SHIFT_ERRORS = 3.5, 3  # standard errors that count as more than noise; more for the worst of ten lags
ENOUGH_ROWS = 250
NEAR, ENOUGH_NEAR = 0.1, 30  # this many rows should lie within this share of the band's width of each level


def data_warnings(history: History, profile: Profile, policy: Levels) -> Iterator[str]:
    shocks = standardised_total(profile.shocks_of(history).reshape(len(history.moves), -1))
    if history.report.get("kind") == "demand" and history.moves.ndim == 1:
        yield from _pattern(history)
    yield from _dependence(shocks - shocks.mean())
    yield from _shift(*shocks.tensor_split([history.split] if history.split < len(shocks) else 2))
    if len(shocks) < ENOUGH_ROWS:
        yield f"Only {len(shocks)} moves were learned from, so the policy is rough."
    if history.states is not None:
        yield from _thin_places(history.states, policy)


def _pattern(history: History) -> Iterator[str]:
    from impulse_rl.forecast.patterns import season_and_level  # with pandas, which only data needs

    season, level = season_and_level(history.moves.numpy(), history.dates)
    if season or level:
        yield (
            f"The demand plainly {'has a season' if season >= level else 'changes its level'}, which explains "
            f"{max(season, level):.0%} of its variance. This policy ignores that; data.forecast=auto follows it."
        )


def _dependence(shocks: Tensor) -> Iterator[str]:
    correlations = torch.stack([shocks[lag:] @ shocks[:-lag] for lag in range(1, LAGS + 1)]) / (shocks @ shocks)
    worst = int(correlations.abs().argmax())
    if correlations[worst].abs() > max(CORRELATED, LAG_ERRORS / math.sqrt(len(shocks))):
        yield (
            f"The moves have autocorrelation {correlations[worst]:.2f} at lag {worst + 1}, but the policy takes them "
            "as independent. Trust the backtest over the simulated cost."
        )


def _shift(*parts: Tensor) -> Iterator[str]:
    early, late = sizes = [(part - part.median()).abs() for part in parts]
    if not (early.any() and late.any()):  # rare moves, or a series that has ended, of which the reader warns
        return
    ratio = float(late.mean() / early.mean())
    noise = math.sqrt(sum(float((size / size.mean()).var()) / len(size) for size in sizes))
    if abs(math.log(ratio)) > max(math.log(SHIFTED), SHIFT_ERRORS * noise):
        yield (
            f"Volatility shifts: the later rows move {ratio:.3g} times as much as the earlier ones. "
            "The policy weighs them all alike; consider a file of recent rows only."
        )


def _thin_places(states: Tensor, policy: Levels) -> Iterator[str]:
    levels = {name: level for name in LEVELS if (level := policy[name]) is not None}
    near = NEAR * (max(levels.values(), default=0) - min(levels.values(), default=0))
    thin = [
        f"{name.replace('_', ' ')} {level:.4g} ({rows} rows)"
        for name, level in levels.items()
        if (rows := int(((states - level).abs() <= near).sum())) < ENOUGH_NEAR
    ]
    if thin:
        yield (
            f"The data is too thin to support the {', the '.join(thin)}. It covers {states.min():.4g} to "
            f"{states.max():.4g}; beyond that, the nearest moves are assumed to hold."
        )
