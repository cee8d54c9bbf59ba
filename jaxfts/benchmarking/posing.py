"""What the peers are asked: the points to forecast, and the model as plain arrays."""

from dataclasses import replace

import numpy as np

from jaxfts.assembly import Model
from jaxfts.assembly.specification import family_name
from jaxfts.benchmarking.peers.problem import Priors, Problem
from jaxfts.benchmarking.peers.splines import thin_plate
from jaxfts.data.curves import Curves
from jaxfts.results.forecasts.seasons import upcoming
from jaxfts.terms.shipped import changed_fields

_DEFAULT_FACTORS = 6
_MOST_FACTORS = 7  # the NUTS peers sum over all their orders, and eight have 40,320


def problem_for(data: Curves, model: Model) -> Problem:
    """If the last season is complete, the next is added with no counts, as the one to forecast."""
    if obstacle := obstacle_to(data, model):
        raise ValueError(
            f"The shipped peers fit the paper's model to one place, and {obstacle}. A sampler of "
            "your own may fit any model."
        )
    (season,) = upcoming(data, 1)
    counts, exposure = (x.reshape(x.shape[-2:]) for x in (data.values, data.exposure))
    if season.is_new:
        counts, exposure = (
            np.vstack([counts, season.values]),
            np.vstack([exposure, season.exposure]),
        )
    priors = Priors(*(getattr(model.priors, name) for name in Priors._fields))
    factors = model.factors or min(_DEFAULT_FACTORS, len(thin_plate(data.points).penalty) - 1)
    return Problem(counts, exposure, data.points, np.flatnonzero(season.ahead), priors, factors)


def forecast_points(data: Curves) -> int:
    """How many values a draw of the forecast's log mean has, over all the places."""
    ahead = upcoming(data, 1)[0].ahead
    return len(ahead) * int(ahead.any(axis=0).sum())


def obstacle_to(data: Curves, model: Model) -> str | None:
    """Why the shipped peers cannot fit this, and the cure."""
    if len(data.places or ()) > 1:
        return f"these data have {len(data.places or ())}: choose one with `place=`"
    for name in ("predictors", "covariates"):
        if getattr(data, name) is not None:
            return f"these data have {name}: leave out `{name}=`"
    if data.points.ndim > 1:
        return "these points lie in a plane: give points on a line"
    if model.family != "negative_binomial":
        return f"this has the {family_name(model)} family: leave out `family=`"
    if model.trend:
        return "this model has a trend, as `Model.surveillance()` does: use the default model"
    others = [*changed_fields(replace(model, factors=None, priors=Model().priors))]
    others += [x for x in ("noise_max", "distributions") if getattr(model.priors, x) is not None]
    if others:
        return f"this model has {others[0].lstrip('_')}: leave that out"
    if (model.factors or 0) > _MOST_FACTORS:
        return f"they take at most `factors={_MOST_FACTORS}`: ask for fewer"
    return None
