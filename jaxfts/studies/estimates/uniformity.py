"""Are ranks uniform? The ECDF's simultaneous band of Säilynoja, Bürkner and Vehtari (2022).

The number of n uniform values below z is Binomial(n, z). The statistic is the least tail
probability of those numbers over a grid of z, and its distribution is computed exactly.
"""

from bisect import bisect_left

import numpy as np

GRID = np.linspace(0, 1, 51)
# An AR(1) chain's draws that lie one autocorrelation time apart are still correlated by 0.14,
# which would pile ranks at the ends. At two it is 0.02.
_SPACING = 2
_NEGLIGIBLE = 1e-18  # Poisson probabilities below this are dropped, to shorten the convolutions


def fractional_rank(
    draws: np.ndarray, truth: float, ess: float, rng: np.random.Generator
) -> tuple[float, int]:
    """The truth's rank among nearly independent draws, and their number.

    Ties and the rank's own step are broken at random, so it is uniform on (0, 1) however few the
    draws are. A chain that mixes slowly thus costs power, and raises no false alarm.
    """
    pooled = draws.ravel()
    count = int(np.clip(np.nan_to_num(ess) // _SPACING, 1, len(pooled)))
    taken = pooled[((np.arange(count) + 0.5) * len(pooled) / count).astype(int)]
    rank = (taken < truth).sum() + rng.random() * ((taken == truth).sum() + 1)
    return float(rank / (count + 1)), count


def counts_below(ranks: np.ndarray) -> np.ndarray:
    """How many ranks lie below each point of `GRID`."""
    return np.searchsorted(np.sort(ranks), GRID)


class Band:
    """The simultaneous band, and its test, for a sample of `size` ranks."""

    def __init__(self, size: int) -> None:
        from scipy import stats  # slow to import

        counts, steps = np.arange(size + 1), len(GRID) - 1
        below = stats.binom(size, GRID[1:-1, None])
        self._tails = np.minimum(below.cdf(counts), below.sf(counts - 1))
        step = stats.poisson.pmf(counts, size / steps)
        self._step = step[: np.flatnonzero(step > _NEGLIGIBLE)[-1] + 1]
        self._whole = stats.poisson.pmf(size, size)

    def p_value(self, ranks: np.ndarray) -> float:
        """The chance that uniform ranks stray as far as these, somewhere."""
        counts = counts_below(ranks)[1:-1]
        return self._escape(self._tails[np.arange(len(counts)), counts].min())

    def limits(self, false_alarm: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most counts at each point of `GRID` that give a larger p-value."""
        tails = np.unique(self._tails)
        least = tails[bisect_left(tails, True, key=lambda tail: self._escape(tail) > false_alarm)]
        inside, size = self._tails >= least, self._tails.shape[1] - 1
        lower, upper = inside.argmax(axis=1), size - inside[:, ::-1].argmax(axis=1)
        return np.r_[0, lower, size], np.r_[0, upper, size]

    def _escape(self, tail: float) -> float:
        """The chance of a tail this small. The counts are a Poisson process, given its total."""
        paths = np.zeros(self._tails.shape[1])
        paths[0] = 1
        for tails in self._tails:
            paths = np.convolve(paths, self._step)[: len(paths)] * (tails > tail)
        stays = np.convolve(paths, self._step)[len(paths) - 1] / self._whole
        # The subtraction rounds away a tiny chance, which is at least that of the one point.
        return float(np.clip(1 - stays, tail, 1))
