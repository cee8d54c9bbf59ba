"""The data sets that are measured. Each case is a function that returns its data and model."""

import numpy as np

from jaxfts import Curves, Model, Priors, datasets

_PERSISTENCE = 0.5  # φ of the simulated coefficients
_SPREADS = np.array([0.4, 0.6, 0.2])  # of the level, the amplitude and the phase, across seasons


def simulate(
    *,
    seasons: int = 34,
    points: int = 52,
    observed: int = 13,
    places: int | None = None,
    typical_count: float = 100.0,
    amplitude: float = 1.0,
    dispersion: float = 10.0,
    noise_scale: float = 0.2,
    seed: int = 0,
) -> Curves:
    """A wave that varies by season, with 5% of cells missing and the last season open."""
    rng = np.random.default_rng(seed)
    angle = 2 * np.pi * np.arange(points) / points
    shapes = np.stack([np.ones(points), -np.cos(angle), np.sin(angle)])
    paths = rng.normal(0, _SPREADS, (places or 1, seasons, len(shapes)))
    for season in range(1, seasons):
        paths[:, season] *= np.sqrt(1 - _PERSISTENCE**2)
        paths[:, season] += _PERSISTENCE * paths[:, season - 1]
    mean = typical_count * np.exp(rng.normal(paths @ shapes + amplitude * shapes[1], noise_scale))
    counts = rng.negative_binomial(dispersion, dispersion / (dispersion + mean)).astype(float)
    counts[:, :-1][rng.random(counts[:, :-1].shape) < 0.05] = np.nan
    counts[:, -1, observed:] = np.nan
    return Curves(counts if places else counts[0])


def texas() -> tuple[Curves, Model]:
    return datasets.texas_measles().until(1961, observed=9), Model(factors=6)


def london() -> tuple[Curves, Model]:
    return datasets.london_measles(), Model(factors=6)


def low_counts() -> tuple[Curves, Model]:
    return simulate(seasons=20, typical_count=1.0), Model(factors=6)


def sparse() -> tuple[Curves, Model]:
    """A mean near 1, and mostly zeros."""
    return simulate(seasons=20, typical_count=0.2, amplitude=2.7), Model(factors=6)


def short_places() -> tuple[Curves, Model]:
    return simulate(places=12, seasons=5), Model()


def places() -> tuple[Curves, Model]:
    """As many factors as are simulated: spare ones make its ESS too noisy for a ratio."""
    return simulate(places=8, seasons=8, points=26, observed=13), Model(factors=3)


def surveillance() -> tuple[Curves, Model]:
    """With a covariate and an earlier release, so that every term plays a part."""
    data = simulate(places=12, seasons=4)
    covariate = np.random.default_rng(0).normal(size=data.values.shape)
    earlier = data.until(data.seasons[-1], observed=9).values
    return data.replace(covariates=covariate, releases=[earlier]), Model.surveillance()


def small() -> tuple[Curves, Model]:
    """Small and noisy enough that even the published sweep mixes within seconds."""
    data = simulate(seasons=10, points=12, observed=8, typical_count=12.0, noise_scale=1.2)
    # The published sweep crawls where σ_ε is small or r large, so the noise is plain to see and r
    # is cut. A shape that can be almost straight is a funnel, in which NUTS is no oracle.
    priors = Priors(dispersion_scale=100, dispersion_max=15, roughness_floor=1)
    return data, Model(factors=2, priors=priors)


CASES = {
    "texas": texas,
    "london": london,
    "low-counts": low_counts,
    "sparse": sparse,
    "places": places,
    "short-places": short_places,
    "surveillance": surveillance,
    "small": small,
}
