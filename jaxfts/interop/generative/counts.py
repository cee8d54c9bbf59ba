"""The distributions of θ and of the counts, given the rest of a position."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfts.interop.target import Target
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.observation.family import Given, ObservationModel
from jaxfts.model.observation.noise_scale import cell_scales
from jaxfts.model.observation.predictive import names_by_place
from jaxfts.model.parameters.distributions import Stated
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.parameters.priors import Normal
from jaxfts.model.problem import Problem
from jaxfts.random.noise import with_noise


def theta_prior(position: Position, problem: Problem) -> Normal:
    mean = linear_predictor(position, problem)
    return Normal(mean, jnp.broadcast_to(cell_scales(position | {"theta": mean}), mean.shape))


def counts_distribution(position: Position, problem: Problem, target: Target) -> Stated:
    """In the data's shape. A count is NaN where there can be none, and NaN has no density."""
    family, curves = problem.one(ObservationModel), target.curves
    cells = (_of_theta if family.observes_theta else _given_theta)(position, problem, target)
    trials = curves.trials if family.uses_trials else curves.exposure
    defined = curves.exists & np.isfinite(np.asarray(trials))

    def draw(key: Array) -> Array:
        return jnp.where(defined, cells.sample(key).reshape(defined.shape), jnp.nan)

    def log_density(values: Array) -> Array:
        seen = jnp.isfinite(values)
        possible = jnp.where(seen, values, float(not family.integer)).reshape(cells.shape())
        return jnp.where(seen, cells.log_prob(possible).reshape(defined.shape), 0)

    return Stated(defined.shape, draw, log_density, pointwise=True)


def selected(whole: Stated, seen: np.ndarray) -> Stated:
    """The distribution of some of the cells, along one axis."""
    return Stated(
        (int(seen.sum()),),
        lambda key: whole.sample(key)[seen],
        lambda values: whole.log_prob(jnp.full(seen.shape, jnp.nan).at[seen].set(values))[seen],
        pointwise=True,
    )


def _given_theta(position: Position, problem: Problem, target: Target) -> Stated:
    """A shipped family draws its own, since JAX's Poisson is wrong from a rate of about 10⁶."""
    family, data = problem.one(ObservationModel), problem.data
    law, dtype = family.distribution(position, data), data.counts.dtype

    def draw(key: Array) -> Array:
        cells = {name: position[name][:, None] for name in names_by_place(family)}
        own = partial(family.impute, cells=cells | {"theta": position["theta"]}, trials=data.trials)
        drawn = with_noise(key, own, dtype) if family.can_impute else law.sample(key)
        return jnp.asarray(drawn, dtype)

    return Stated(law.shape(), draw, law.log_prob, pointwise=True)


def _of_theta(position: Position, problem: Problem, target: Target) -> Stated:
    """Where the data are θ in other units, they take the place of its site."""
    family, theta = problem.one(ObservationModel), theta_prior(position, problem).distribution()
    exposure, scaling = target.curves.exposure.reshape(theta.shape()), target.scaling
    scale, origin = (np.reshape(x, (-1, 1)) for x in (scaling.root_scale, scaling.origin))
    given = Given({}, exposure, exposure, scale, origin)

    def draw(key: Array) -> Any:
        return family.draw(None, theta.sample(key), given)  # type: ignore[arg-type]

    def log_density(values: Any) -> Array:
        linked = family.link(values, exposure, exposure)
        return theta.log_prob((linked - origin) / scale) - np.log(scale)

    return Stated(theta.shape(), draw, log_density, pointwise=True)
