"""Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021), for many cells at once.

They equal ArviZ's, which takes two seconds to import and then works cell by cell. Nested R-hat
(Margossian et al. 2024) is for many short chains, and ArviZ 0.x has none.
"""

import numpy as np
from scipy.special import fdtri, ndtri

from jaxfts.results import arviz_compat

_RANK_OFFSET = 3 / 8  # Blom's, with which ranks become normal scores
_BLOCK = 2**18  # values at a time, which stay in the processor's cache


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (chain, draw, cell). One chain, very few draws and values not finite are left to ArviZ."""
    half = draws.shape[1] // 2
    if len(draws) == 1 or half < arviz_compat.MIN_DRAWS or not np.isfinite(draws).all():
        return arviz_compat.rhat(draws), arviz_compat.ess(draws)
    blocks = np.array_split(draws, min(draws.size // _BLOCK + 1, max(draws.shape[2], 1)), axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):  # a value that never moves gives 0 / 0
        rhat, ess = np.hstack([_of_halves(each[:, :half], each[:, -half:]) for each in blocks])
    return rhat, ess


def nested_rhat(draws: np.ndarray, superchains: int) -> np.ndarray:
    """Consecutive chains share a start and form a superchain.

    This compares the variance between superchains with that within them, and so needs as little as
    one draw from each chain.
    """
    between, _ = _nested_shares(draws, superchains)
    return np.sqrt(1 + between)


def nested_limit(draws: np.ndarray, superchains: int, limit: float, chance: float) -> np.ndarray:
    """For each flattened element, a limit on nested R-hat that allows for Monte Carlo error.

    Once chains forget their start their means are independent, however slowly each one moves. The
    variance between superchains is then an F variate times what those means predict of it, and
    passes the allowance with this chance.
    """
    size = len(draws) // superchains
    _, among_chains = _nested_shares(draws.reshape(*draws.shape[:2], -1), superchains)
    ratio = fdtri(superchains - 1, superchains * (size - 1), 1 - chance)
    return np.sqrt(limit**2 + ratio * among_chains / size)


def _nested_shares(draws: np.ndarray, superchains: int) -> tuple[np.ndarray, np.ndarray]:
    """Over the variance within a superchain: that of superchains' means, and of their chains'."""

    def variance(values: np.ndarray, axis: int) -> np.ndarray:
        return values.var(axis=axis, ddof=min(1, values.shape[axis] - 1))

    grouped = draws.reshape(superchains, -1, *draws.shape[1:])
    means = grouped.mean(axis=2)
    among_chains = variance(means, 1).mean(axis=0)
    within = among_chains + variance(grouped, 2).mean(axis=(0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        return variance(means.mean(axis=1), 0) / within, among_chains / within


def _of_halves(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    split = np.concatenate([first, second], dtype=float).transpose(2, 0, 1)
    cells = split.reshape(len(split), 2 * first[..., :1].size)
    folded = np.abs(cells - np.median(cells, axis=1, keepdims=True))
    bulk, tail = (_normal_scores(each).reshape(split.shape) for each in (cells, folded))
    of_bulk, of_tail = (np.sqrt(np.divide(*_variances(each))) for each in (bulk, tail))
    return np.where(of_tail > of_bulk, of_tail, of_bulk), _ess(bulk)


def _normal_scores(rows: np.ndarray) -> np.ndarray:
    """The normal quantile of each value's rank in its row. Ties share their mean rank."""
    size = rows.shape[1]
    half_ranks = np.arange(2, 2 * size + 1) / 2
    quantiles = ndtri((half_ranks - _RANK_OFFSET) / (size + 1 - 2 * _RANK_OFFSET))
    scores = np.empty(rows.shape)
    for row, out in zip(rows, scores, strict=True):
        order = np.argsort(row)
        edges = np.flatnonzero(np.diff(row[order], prepend=-np.inf, append=np.inf))
        out[order] = np.repeat(quantiles[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (cell, chain, draw): the estimate over all chains, and the mean within one."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within * (1 - 1 / chains.shape[2]) + chains.mean(axis=2).var(axis=1, ddof=1), within


def _ess(chains: np.ndarray) -> np.ndarray:
    """Autocorrelations are summed in pairs, made to fall, until a pair is not positive (Geyer)."""
    (overall, within), length = _variances(chains), chains.shape[2]
    spectrum = np.fft.rfft(chains - chains.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1)) / length
    correlation = 1 - (within[:, None] - covariance[:, : (length - 1) // 2 * 2]) / overall[:, None]
    correlation[:, 0] = 1
    even, pairs = correlation[:, ::2], correlation[:, ::2] + correlation[:, 1::2]
    summed = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    time = 2 * (summed * np.minimum.accumulate(pairs[:, :-1], axis=1)).sum(axis=1) - 1
    # The next pair's first lag steadies the estimate for chains that alternate.
    end = np.arange(len(pairs)), summed.sum(axis=1)
    time += np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    size = chains.shape[1] * length
    return np.where(overall > 0, size / np.maximum(time, 1 / np.log10(size)), size)
