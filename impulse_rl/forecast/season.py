"""The season: a factor for each phase. It is each series' own as far as its rows prove that, and else the fleet's.

Arrays have shape (series, periods), and NaN is unknown. Phase 0 is that of the period after the last.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

FEWEST_SEASONS = 1.5  # in a shorter record, a season cannot be told from a trend
SMOOTH = 1 / 26  # of a long season: what neighbouring phases share, over about this far, is found first
CAUTION = 3  # few sales for each factor can look like a season by chance, far more often than normal noise does
LONG = 12  # periods


def seasonal_factors(demand: np.ndarray, season: int) -> np.ndarray:
    """With shape (series, season), and a mean of 1."""
    if season == 1 or demand.shape[1] < FEWEST_SEASONS * season:
        return np.ones((len(demand), season))
    known, sales = ~np.isnan(demand), np.nan_to_num(demand)
    usual = known * ratio(_moving_sum(sales, season), _moving_sum(known, season))
    weights = ratio(usual.sum(1), np.square(sales - usual).sum(1))[None]  # a noisy series says less of the fleet
    fleet = _shrunk(weights @ sales, weights @ usual, np.ones((1, season)))
    return _shrunk(sales, usual, fleet)


def _shrunk(sales: np.ndarray, usual: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """James and Stein's estimate of sales over what is `usual`, by phase. It keeps to the `prior` within the noise."""
    season = prior.shape[1]
    sold, expected, counts = (_by_phase(part, season) for part in (sales, usual, usual > 0))
    misfit = _by_phase(ratio(sales**2, usual), season) - ratio(sold**2, expected)
    freedom = np.maximum(counts - 1, 0).sum(1, keepdims=True)
    noise = ratio(misfit.sum(1, keepdims=True), freedom)  # the variance of sales, over their mean
    factors = prior
    for width in (SMOOTH * season, 0)[season < LONG :]:
        kernel = gaussian_filter1d(np.eye(season), width, mode="wrap") if width else np.eye(season)
        surplus, weight = (sold - expected * factors) @ kernel, expected @ kernel
        free = ratio(expected @ kernel**2, weight).sum(1, keepdims=True)  # how many factors that makes, in effect
        chance = free * noise * (1 + CAUTION * ratio(free, np.count_nonzero(sales, axis=1, keepdims=True)))
        signal = ratio(surplus**2, weight).sum(1, keepdims=True)
        factors = np.maximum(
            factors + np.maximum(1 - ratio(chance, signal * (freedom > 0), 1), 0) * ratio(surplus, weight), 0
        )
    return ratio(factors, factors.mean(1, keepdims=True), 1)


def _moving_sum(values: np.ndarray, length: int) -> np.ndarray:
    """Over a whole season around each period. Near an end, that is the first or the last."""
    sums = np.pad(values.cumsum(1, dtype=float), ((0, 0), (1, 0)))
    return np.pad(sums[:, length:] - sums[:, :-length], ((0, 0), (length // 2, (length - 1) // 2)), mode="edge")


def _by_phase(values: np.ndarray, season: int) -> np.ndarray:
    return np.pad(values, ((0, 0), (-values.shape[1] % season, 0))).reshape(len(values), -1, season).sum(1)


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    result = np.full(np.broadcast_shapes(above.shape, below.shape), float(otherwise))
    return np.divide(above, below, out=result, where=below > 0)
