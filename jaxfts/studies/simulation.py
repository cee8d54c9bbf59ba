"""The simulation design of the paper's section 5."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from jaxfts.data.curves import Curves

# The paper's f_1 is constant, and its f_k is the orthogonal polynomial of degree k for k = 2, 3, 4.
DEGREES = (0, 2, 3, 4)
PERSISTENCE = 0.8
ROOT_SIGNAL_TO_NOISE = 10.0


class _Triple(NamedTuple):
    data: Curves
    observed: int
    expected: np.ndarray


class Simulation(_Triple):
    """One replicate of a study. It unpacks as ``(data, observed, expected)``.

    Attributes:
        data: All the counts, those to be forecast included.
        observed: How many points of the last season a method may see.
        expected: The true curves, the expected counts, shaped like ``data.values``.
        truth: The true parameters by name, for `parameter_study`.
    """

    truth: Mapping[str, Any] = MappingProxyType({})

    def __new__(
        cls,
        data: Curves,
        observed: int,
        expected: np.ndarray,
        truth: Mapping[str, Any] | None = None,
    ) -> Self:
        simulation = super().__new__(cls, data, observed, expected)
        simulation.truth = dict(truth or {})
        return simulation

    def _replace(self, **changes: Any) -> Self:
        fields: dict[str, Any] = {**self._asdict(), "truth": self.truth, **changes}
        return type(self)(**fields)


def simulate(
    seed: int | np.random.Generator | np.random.SeedSequence = 0,
    *,
    dispersion: float = 10.0,
    seasons: int = 50,
    points: int = 50,
    observed: int = 30,
    missing: float = 0.1,
) -> Simulation:
    """Draw negative binomial curves from four polynomial factors with AR(1) coefficients.

    Args:
        seed: A seed or a NumPy generator.
        dispersion: The paper's r.
        seasons: The number of curves, n.
        points: The number of points on a curve, m.
        observed: The points of the last curve that come before the forecast origin.
        missing: The share of the counts before the origin that is deleted at random.
    """
    _check_design(dispersion, seasons, points, observed, missing)
    rng = np.random.default_rng(seed)
    grid = np.linspace(0, 1, points)
    log_mean = _coefficients(rng, seasons, points) @ _polynomials(grid).T
    noise_scale = log_mean.std(ddof=1) / ROOT_SIGNAL_TO_NOISE
    mean = np.exp(rng.normal(log_mean, noise_scale))
    counts = rng.poisson(rng.gamma(dispersion, mean / dispersion)).astype(float)

    past = (seasons - 1) * points + observed
    counts.flat[rng.choice(past, round(missing * past), replace=False)] = np.nan
    truth = {"r": dispersion, "sigma_eps": noise_scale, "phi": PERSISTENCE}
    expected = np.exp(log_mean + noise_scale**2 / 2)
    return Simulation(Curves(counts, points=grid), observed, expected, truth)


def _polynomials(grid: np.ndarray) -> np.ndarray:
    """Orthonormal on the grid, each with a positive leading coefficient."""
    q, r = np.linalg.qr(np.vander(grid - grid.mean(), max(DEGREES) + 1, increasing=True))
    return (q * np.sign(np.diag(r)))[:, DEGREES]


def _coefficients(rng: np.random.Generator, seasons: int, points: int) -> np.ndarray:
    """β_k = √m (1 + γ_k / k), where γ_k is a stationary AR(1) series of unit variance."""
    gamma = rng.standard_normal((seasons, len(DEGREES)))
    for season in range(1, seasons):
        innovation = np.sqrt(1 - PERSISTENCE**2) * gamma[season]
        gamma[season] = PERSISTENCE * gamma[season - 1] + innovation
    return np.sqrt(points) * (1 + gamma / np.arange(1, len(DEGREES) + 1))


def _check_design(
    dispersion: float, seasons: int, points: int, observed: int, missing: float
) -> None:
    if not 0 < dispersion < np.inf:
        raise ValueError(f"dispersion must be positive and finite, not {dispersion}.")
    if seasons < 2:
        raise ValueError(f"seasons must be at least 2, not {seasons}.")
    if points <= max(DEGREES):
        raise ValueError(f"points must exceed {max(DEGREES)}, the highest degree, not {points}.")
    if not 0 <= observed < points:
        raise ValueError(f"observed must be from 0 to points - 1 = {points - 1}, not {observed}.")
    if not 0 <= missing < 1:
        raise ValueError(f"missing must be a share from 0 to below 1, not {missing}.")
