"""Fits with made-up posteriors, whose forecasts are known in closed form and cost no sampling."""

from types import SimpleNamespace

import numpy as np
import xarray as xr

from jaxfts import Curves, Fit, Model
from jaxfts.assembly.building import scaling_for
from jaxfts.results.posterior import Posterior

SEASONS, POINTS = 4, 12
BASIS = np.linalg.qr(np.c_[np.ones(POINTS), np.cos(2 * np.pi * np.arange(POINTS) / POINTS)])[0]
BASIS *= np.sign(BASIS[0])
DIMS = {
    "basis": ("point", "factor"),
    "beta": ("place", "season", "factor"),
    "alpha": ("predictor", "factor"),
    "carry_over": ("part", "factor"),
    "place_mean": ("place", "factor"),
    "season_effect": ("season", "factor"),
    "r": ("place",),
    "sigma_eps": ("place",),
    "shock": ("season", "point"),
    "shock_rate": (),
    "nu": (),
    "phi_lag": ("lag", "factor"),
    "drift": ("predictor", "season", "factor"),
    "drift_ratio": ("predictor",),
    "noise_volatility": ("place", "season"),
    "sigma_noise": (),
    "phi_noise": (),
}


def weekly_dates(seasons=SEASONS):
    return np.datetime64("2020-01-04") + 7 * np.arange(seasons * POINTS).reshape(seasons, POINTS)


def curves(observed=5, level=50.0, **options):
    """Constant counts. A tuple for `observed` gives places A, B, ... that have reported so far."""
    values = np.full((*np.shape(observed), SEASONS, POINTS), level)
    values[..., -1, :][np.arange(POINTS) >= np.asarray(observed)[..., None]] = np.nan
    if np.ndim(observed):
        options.setdefault("places", list("ABCDEFGH")[: len(observed)])
    return Curves(values, seasons=range(2020, 2020 + SEASONS), **options)


def fake_fit(
    data, family="negative_binomial", *, chains=4, draws=1000, settings=(), model=(), **values
):
    """Each parameter is the constant given for it, or an array of (chain, draw, ...)."""
    defaults = {"basis": BASIS, "beta": 0, "mu": 0, "phi": 0.5, "sigma_eta": 0.5, "nu": 1e6}
    defaults["sigma_eps"] = 0.2
    coords = {"chain": range(chains), "draw": range(draws), "factor": [1, 2]}
    coords |= {"point": data.points, "season": data.seasons}
    model = Model(family=family, factors=2, **dict(model))
    if model.ar_order > 1:
        coords["lag"] = range(2, model.ar_order + 1)
    if family == "negative_binomial":
        defaults["r"] = 10
    if data.predictors is not None:
        defaults["alpha"] = 0
        coords["predictor"] = list(data.predictor_names)
    if data.places:
        defaults |= {"place_mean": 0, "season_effect": 0, "phi_season": 0, "sigma_season": 0}
        defaults |= {"carry_over": 0, "shock": 0, "shock_rate": 0}
        coords |= {"place": list(data.places), "part": ["early", "middle", "late"]}

    posterior = xr.Dataset(coords=coords)
    for name, value in (defaults | values).items():
        dims = ["chain", "draw", *(dim for dim in DIMS.get(name, ["factor"]) if dim in coords)]
        shape = [posterior.sizes[dim] for dim in dims]
        posterior[name] = dims, np.broadcast_to(np.asarray(value, float), shape)

    chosen = {"seed": 0, "warmup": 500, "kernel": "fast", "superchains": None, **dict(settings)}
    settings = SimpleNamespace(chains=chains, draws=draws, **chosen)
    return fit_of(
        Posterior(data, model, settings, scaling_for(data, model), posterior, xr.Dataset())
    )


def drifting_apart(data):
    """Four chains that agree on the data's seasons, but not on the mean that later ones tend to."""
    rng = np.random.default_rng(0)
    return fake_fit(
        data,
        beta=rng.normal(size=(4, 1000, len(data.seasons), 2)),
        sigma_eps=rng.uniform(0.1, 0.3, (4, 1000)),
        sigma_eta=rng.uniform(0.4, 0.6, (4, 1000, 2)),
        mu=np.arange(4.0)[:, None, None],
    )


def fit_of(posterior):
    """A fit with this posterior, which also stands in for the run that it lacks."""
    fit = Fit(posterior)
    fit._posterior = posterior
    return fit
