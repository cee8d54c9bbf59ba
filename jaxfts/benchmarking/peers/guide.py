"""What the three NUTS peers share: their coordinates, their start and their settings."""

import math
from typing import NamedTuple

import numpy as np

from jaxfts.benchmarking.peers.problem import Problem

# The coordinates are nearly round from the start, so there is little to adapt, and long steps do.
# With the cap of ``tree_depth``, these about double the speed of the libraries' defaults.
WARMUP, ACCEPTANCE = 150, 0.7
_START_VARIANCE = 0.1  # a guess at 1/r + σ_ε², for the start and the frame's coordinates


class Guide(NamedTuple):
    """Rough estimates that fix the coordinates. Any values give the same posterior."""

    frame: np.ndarray  # (L, K)
    information: np.ndarray  # the data's precision for an entry of each column, (K,)
    rates: np.ndarray  # log rates with no gaps, (n, m)
    count_variance: np.ndarray  # what Poisson noise adds to each log rate's variance


def tree_depth(problem: Problem) -> int:
    """31 steps cross Texas's posterior, and their number grows as the fourth root of the cells."""
    return 5 + max(0, math.floor(math.log(problem.counts.size / 500, 16)))


def guide_and_start(problem: Problem, rng: np.random.Generator) -> tuple[Guide, dict]:
    frame, beta = problem.start(rng)
    rates = problem.log_rates()
    # e^θ lies between the smooth fit and the count.
    smooth = np.exp(problem.offset + beta @ (problem.splines.basis @ frame).T)
    count_variance = 2 / (smooth + np.exp(problem.offset + rates))
    weight = np.mean(1 / (_START_VARIANCE + count_variance))
    guide = Guide(frame, weight * (beta**2).sum(axis=0), rates, count_variance)
    start = {  # unconstrained
        "ridge": np.array([np.log(_START_VARIANCE), 0.0]),
        "frame": np.zeros(frame.shape),
        "smoothing": np.zeros(problem.factors),
        "nu": np.zeros(()),
        "unit_phi": np.zeros(problem.factors),
        "log_scales": np.log([(beta**2).mean(axis=0), beta.var(axis=0)]) / 2,
        "means": rng.normal(size=problem.factors),
        "seasons": rng.normal(size=beta.T.shape),
        "cells": rng.normal(size=rates.shape),
    }
    return guide, start
