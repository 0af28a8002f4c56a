"""Does the data bear out what learning from it assumes: independent moves, one law throughout, enough rows?"""

import math
from typing import Any

import torch

from impulse_rl.config.schema import LEVELS
from impulse_rl.data.history import History
from impulse_rl.simulation.empirical import Profile

ENOUGH = 30  # rows near a trigger or target


def data_warnings(history: History, profile: Profile, policy: dict[str, Any]) -> list[str]:
    shocks = history.moves if history.states is None else profile.shocks(history.states, history.moves)
    shocks, count, found = shocks - shocks.mean(), len(shocks), []
    correlations = torch.stack([shocks[lag:] @ shocks[:-lag] for lag in range(1, 11)]) / (shocks @ shocks)
    lag = int(correlations.abs().argmax())
    if correlations[lag].abs() > max(0.1, 3.5 / math.sqrt(count)):
        found.append(
            f"The moves have autocorrelation {correlations[lag]:.2f} at lag {lag + 1}, but the policy takes them "
            "as independent. Trust the backtest over the simulated cost."
        )
    parts = (shocks[: history.split], shocks[history.split :]) if history.split < count else shocks.tensor_split(2)
    early, late = ((part - part.median()).abs() for part in parts)
    ratio = float(late.mean() / early.mean().clamp(min=1e-300))
    noise = math.sqrt(sum(float(part.var() / part.mean().clamp(min=1e-150) ** 2) / len(part) for part in (early, late)))
    if abs(math.log(max(ratio, 1e-300))) > max(math.log(1.25), 3 * noise):
        found.append(
            f"Volatility shifts: the later rows move {ratio:.2f} times as much as the earlier ones. "
            "The policy fits the earlier ones; consider a file of recent rows only."
        )
    if history.split < 250:
        found.append(f"Only {history.split} moves were learned from, so the policy is rough.")
    if history.states is not None:
        found += _thin_places(history, policy)
    return found


def _thin_places(history: History, policy: dict[str, Any]) -> list[str]:
    assert history.states is not None
    states = history.states[: history.split]
    levels = {name: policy[name] for name in LEVELS if policy[name] is not None}
    near = 0.1 * (max(levels.values(), default=0) - min(levels.values(), default=0))
    counts = {name: int(((states - level).abs() <= near).sum()) for name, level in levels.items()}
    thin = [
        f"{name.replace('_', ' ')} {levels[name]:.4g} ({count} rows)"
        for name, count in counts.items()
        if count < ENOUGH
    ]
    span = f"It covers {states.min():.4g} to {states.max():.4g}; beyond that, the nearest moves are assumed to hold."
    return [f"The data is too thin to support the {', the '.join(thin)}. {span}"] if thin else []
