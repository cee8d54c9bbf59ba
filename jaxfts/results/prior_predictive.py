"""Parameters and counts simulated from the prior."""

import numpy as np
import xarray as xr

from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.model import Model
from jaxfts.model.carry_over import PARTS, CarryOver
from jaxfts.model.prior import draw_frames, draw_prior
from jaxfts.model.scaling import Scaling
from jaxfts.model.specification import factor_count
from jaxfts.model.splines import ThinPlate
from jaxfts.results import labels
from jaxfts.results.predictive import predictive
from jaxfts.results.summaries import cells
from jaxfts.sampling.checks import check_fittable
from jaxfts.sampling.run import Run, Settings

# The prior's tails reach 1e150, and the Gaussian family squares its curve.
LARGEST_CURVE = 1e100


def simulate_prior(
    data: Curves, model: Model | None = None, *, draws: int = 100, seed: int = 0
) -> xr.Dataset:
    """Draw the parameters from the prior, and `counts` from each draw, for a design like `data`.

    The names and dimensions are those of `Fit.posterior`, with one chain. The data gives the
    shape, exposure, trials and predictors, and the overall level on which the prior is centred.
    """
    model = Model() if model is None else model
    check_fittable(data, model)
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    scaling = Scaling.of(data, model)
    carry = CarryOver.of(data, model, scaling)
    drawn = _parameters(data, model, scaling, carry, whole_number("draws", draws, least=1), rng)
    counts = _counts(data, model, scaling, carry, drawn, rng).reshape(1, draws, *data.values.shape)
    if data.places is None:
        drawn |= {name: drawn[name][:, 0] for name in ("r", "sigma_eps", "beta")}
    if model.family != "negative_binomial":
        del drawn["r"]
    chain = {name: values[None] for name, values in drawn.items()}
    prior, _ = labels.label(Run(data, model, Settings(), scaling, chain, {}, {}, sweeps=0))
    # Only the labels are wanted: the factors keep the prior's own order and signs.
    return prior.copy(data=chain).assign(counts=((*prior["beta"].dims[:-1], "point"), counts))


def _parameters(
    data: Curves,
    model: Model,
    scaling: Scaling,
    carry: CarryOver | None,
    draws: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    if model.basis is None:
        splines = ThinPlate.at(data.points)
        factors = factor_count(model, len(splines.penalty))
        basis = splines.basis @ draw_frames(
            rng, model.priors, splines, draws=draws, factors=factors
        )
    else:
        basis = np.repeat(np.asarray(model.basis)[None], draws, axis=0)
    given, units = len(data.predictor_names), scaling.predictor_scale
    predictors = np.zeros((len(data.seasons), 0))
    if data.predictors is not None:
        predictors = scaling.standardise(data.predictors)
    if carry:  # its predictors are known only as the counts are drawn
        predictors = np.concatenate(
            [predictors, np.zeros((*predictors.shape[:-1], len(PARTS)))], -1
        )
        units = np.concatenate([units, carry.scale])
    drawn = draw_prior(
        rng,
        model.priors,
        draws=draws,
        seasons=len(data.seasons),
        factors=basis.shape[-1],
        points=len(data.points),
        places=len(data.places or [None]),
        predictors=predictors,
    )
    if "alpha" in drawn:
        drawn["alpha"], drawn["carry_over"] = np.split(drawn["alpha"] / units[:, None], [given], 1)
    return {name: x for name, x in drawn.items() if name[0] != "_" and x.size} | {"basis": basis}


def _counts(
    data: Curves,
    model: Model,
    scaling: Scaling,
    carry: CarryOver | None,
    drawn: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """(draw, place, season, point); NaN where there is no such cell, or no known trials.

    What each season carries over is added to the next one's β, in ``drawn``.
    """
    exposure, offset = map(cells.by_place, (data.exposure, scaling.offset(data.exposure)))
    trials = np.asarray(data.trials if model.family == "binomial" else 1.0)
    trials = cells.by_place(np.broadcast_to(trials, data.values.shape))
    seasons: list[np.ndarray] = []
    for i, exists in enumerate(data.exists):
        if carry and i:
            carried = carry.predictors(seasons[-1], exposure[:, i - 1], trials[:, i - 1])
            drawn["beta"][:, :, i] += carried @ drawn["carry_over"]
        family = predictive(
            model.family,
            noise_scale=drawn["sigma_eps"][..., None],
            dispersion=drawn["r"][..., None],
            exposure=exposure[:, i],
            trials=np.nan_to_num(trials[:, i]),
            root_scale=scaling.root_scale[..., None],
        )
        smooth = np.clip(drawn["beta"][:, :, i] @ drawn["basis"].mT, -LARGEST_CURVE, LARGEST_CURVE)
        shock = drawn["shock"][:, None, i] if "shock" in drawn else 0
        counts = np.rint(family.draw(offset[:, i] + smooth + shock, rng))
        seasons.append(np.where(exists & ~np.isnan(trials[:, i]), counts, np.nan))
    return np.stack(seasons, axis=2)
