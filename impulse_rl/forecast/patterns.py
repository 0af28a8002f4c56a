"""Whether demand plainly has a season or a trend. Arrays have shape (series, periods), and NaN is unknown."""

import numpy as np
from scipy.special import fdtrc

from impulse_rl.data.span import CHANCE
from impulse_rl.forecast.season import ratio

SEASONS = {"day": 7, "business day": 5, "week": 52, "month": 12}  # by what a period is
OTHER_SEASONS = (4, 5, 7, 12, 13, 24, 52)  # one of these may show where the file does not say what a period is
PLAIN = 0.1  # the share of the variance that a pattern must explain
SAMPLED = 256  # series


def explained(demand: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The share of each series' variance that the periods' `labels` explain. 0 if that is small, or may be chance."""
    known, members = ~np.isnan(demand), labels[:, None] == np.unique(labels)
    rows, counts = known.sum(1), known @ members.astype(float)
    centred = np.nan_to_num(demand - ratio(np.nansum(demand, 1), rows)[:, None])
    total, between = np.square(centred).sum(1), ratio(np.square(centred @ members), counts).sum(1)
    used, free = np.count_nonzero(counts, axis=1) - 1, rows - np.count_nonzero(counts, axis=1)
    left = ratio(np.maximum(total - between, 0), free, np.inf)
    share = 1 - ratio(left, ratio(total, rows - 1), 1)
    chance = fdtrc(used.clip(1), free.clip(1), ratio(ratio(between, used), left, np.inf))
    return np.where((share > PLAIN) & (chance < CHANCE), share, 0)


def season_of(demand: np.ndarray, period: str) -> int:
    """That of the calendar, or else the plainest in the series or in their total, or else 1."""
    if period in SEASONS:
        return SEASONS[period]
    own, places = demand[:: 1 + len(demand) // SAMPLED], np.arange(demand.shape[1])
    total = ratio(np.nansum(demand, 0), np.count_nonzero(~np.isnan(demand), axis=0), np.nan)[None]
    shares = {
        season: max(explained(part, places % season).mean() for part in (own, total))
        for season in OTHER_SEASONS
        if len(places) >= 2 * season
    }
    return max({1: 0.0} | shares, key=lambda season: shares.get(season, 0.0))
