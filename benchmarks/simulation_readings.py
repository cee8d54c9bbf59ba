"""Which reading of the paper's simulation design gives its intervals' widths?

    python -m benchmarks.simulation_readings

The forecaster here knows the basis, every parameter and the past coefficients, so it needs no
sampler. It has only the last season's coefficients to learn, by a Laplace approximation.
"""

from itertools import product

import numpy as np
import pandas as pd

from benchmarks import paper_figures
from jaxfts.results.intervals import interval

SEASONS, POINTS, OBSERVED, PERSISTENCE, REPLICATES, DRAWS, LEVEL = 50, 50, 30, 0.8, 100, 2000, 0.95
FACTOR = np.arange(1, 5)
SCALE = np.sqrt(POINTS) / FACTOR
MEANS = {
    "√m for each": np.full(4, np.sqrt(POINTS)),
    "√m for the first": np.sqrt(POINTS) * (FACTOR == 1),
    "√m/k": SCALE,
}
DEGREES = [(0, 2, 3, 4), (0, 1, 2, 3)]
# The paper's N(0, √(1 - 0.8²)) may give a standard deviation or a variance.
INNOVATIONS = {"deviation": (1 - PERSISTENCE**2) ** 0.5, "variance": (1 - PERSISTENCE**2) ** 0.25}


def shortest_width(draws: np.ndarray) -> np.ndarray:
    lower, upper = interval(draws[None], LEVEL, "shortest")
    return upper - lower


def replicate(
    rng: np.random.Generator, mean: np.ndarray, basis: np.ndarray, innovation: float, r: float
) -> tuple[np.ndarray, float, int]:
    """The widths of each point's interval, of the peak's size, and of its time."""
    gamma = rng.normal(0, innovation, (SEASONS, 4))
    gamma[0] /= np.sqrt(1 - PERSISTENCE**2)
    for season in range(1, SEASONS):
        gamma[season] += PERSISTENCE * gamma[season - 1]
    beta = mean + SCALE * gamma
    noise = (beta @ basis.T).std() / 10

    def counts(log_mean: np.ndarray) -> np.ndarray:
        return rng.poisson(rng.gamma(r, np.exp(rng.normal(log_mean, noise)) / r))

    seen, past = counts(basis[:OBSERVED] @ beta[-1]), basis[:OBSERVED]
    centre, precision = mean + SCALE * PERSISTENCE * gamma[-2], (SCALE * innovation) ** -2
    mode = beta[-1]
    for _ in range(50):  # damped Fisher scoring
        expected = np.exp(past @ mode)
        weight = 1 / (1 + expected * (1 / r + noise**2))
        information = past.T * (expected * weight) @ past + np.diag(precision)
        slope = past.T @ ((seen - expected) * weight) - precision * (mode - centre)
        mode = mode + np.linalg.solve(information, slope) / 2
    drawn = rng.multivariate_normal(mode, np.linalg.inv(information), DRAWS)
    paths = counts(drawn @ basis[OBSERVED:].T)
    is_peak = paths == paths.max(axis=1, keepdims=True)
    chances = np.sort((is_peak / is_peak.sum(axis=1, keepdims=True)).mean(axis=0))[::-1]
    times = int((chances.cumsum() < LEVEL).sum()) + 1
    return shortest_width(paths), float(shortest_width(paths.max(axis=1))), times


def table(r: float = 1000) -> pd.DataFrame:
    powers = np.vander(np.linspace(-0.5, 0.5, POINTS), 5, increasing=True)
    polynomials, triangle = np.linalg.qr(powers)
    polynomials *= np.sign(np.diag(triangle))
    rows = {}
    for mean, degrees, innovation in product(MEANS, DEGREES, INNOVATIONS):
        design = MEANS[mean], polynomials[:, degrees], INNOVATIONS[innovation], r
        rng = np.random.default_rng(0)
        widths = zip(*(replicate(rng, *design) for _ in range(REPLICATES)), strict=True)
        rows[mean, str(degrees), innovation] = [np.median(each) for each in widths]
    block = f"r = {r:g}", "NB-FTS"
    peak = paper_figures.PEAKS.loc[block, ["size_width", "time_width"]]
    rows["the paper", "", ""] = [paper_figures.INTERVALS.loc[block, "width"], *peak]
    widths = pd.DataFrame(rows, ["width", "size_width", "time_width"]).T
    return widths.rename_axis(["mean", "degrees", "innovation"])


if __name__ == "__main__":
    print(table().to_string())
