"""Whether demand plainly has a season or a trend. Arrays have shape (series, periods), and NaN is unknown."""

import numpy as np
from scipy.special import fdtrc

from impulse_rl.data.calendar import DAY, MONTH, WEEK
from impulse_rl.data.span import CHANCE
from impulse_rl.forecast.season import ratio

SEASONS = {"day": 7, "business day": 5, "week": 52, "month": 12}  # by what a period is
OTHER_SEASONS = (4, 5, 6, 7, 12, 13, 24, 52)  # one of these may show where the file does not say what a period is
PLAIN = 0.1  # the share of the variance that a pattern must explain
STRETCHES = 6  # of a record, whose mean demands are compared
NEARLY = 0.9  # a multiple of the season explains as much as it does, so the shortest that is this good is taken
SAMPLED, LATEST = 256, 2000  # the series and the periods that are looked at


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
    demand = demand[:, -LATEST:]
    own, places = demand[:: 1 + len(demand) // SAMPLED], np.arange(demand.shape[1])
    total = ratio(np.nansum(demand, 0), np.count_nonzero(~np.isnan(demand), axis=0), np.nan)[None]
    shares = {
        season: max(explained(part, places % season).mean() for part in (own, total))
        for season in OTHER_SEASONS
        if len(places) >= 2 * season
    }
    return next((season for season, share in shares.items() if share > NEARLY * max(shares.values())), 1)


def season_and_level(demand: np.ndarray, dates: np.ndarray | None) -> tuple[float, float]:
    """What a season and a changing level have `explained` of one series, whose unknown periods are left out."""
    demand = demand[None, -LATEST:]
    rows = np.arange(demand.shape[1])
    phases = [rows % season_of(demand, "row")]
    if dates is not None:
        phases += [
            dates[-LATEST:].astype(unit).astype(int) % count for unit, count in ((DAY, WEEK), (MONTH, SEASONS["month"]))
        ]
    return max(explained(demand, labels)[0] for labels in phases), explained(demand, rows * STRETCHES // len(rows))[0]
