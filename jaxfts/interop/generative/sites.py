"""A sample site for each parameter, with the user's shape and units, and one for the counts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro import handlers

from jaxfts.interop.generative.carry_over import draw_by_season, given_counts, is_traced
from jaxfts.interop.generative.counts import counts_distribution, selected, theta_prior
from jaxfts.interop.handlers import deterministic, held_values, is_within
from jaxfts.interop.target import Target
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.parameters.distributions import Stated
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.parameters.priors import Constant, Prior
from jaxfts.model.problem import Problem
from jaxfts.model.simulation import in_causal_order
from jaxfts.terms.seasonal.predictors.last_season import LastSeason
from jaxfts.terms.seasonal.shapes.basis import Curve


def generative_model(
    target: Target, counts: ArrayLike | None = None, offset: ArrayLike | None = None
) -> Position:
    """Without ``counts`` they are drawn, in the data's shape. With them, the site has the known."""
    problem = target.shifted(jax.tree.map(jnp.asarray, target.problem), offset)
    known: Any = next(held_values("counts"), None) if counts is None else counts
    known, shape = getattr(known, "values", known), target.curves.values.shape
    if known is not None:
        if np.shape(known) != shape:
            raise ValueError(f"counts must have the data's shape, {shape}, not {np.shape(known)}.")
        problem = given_counts(problem, target, known)
    sites = _Sites(target, problem)
    with jax.numpy_rank_promotion("allow"):
        position = sites.parameters(draws_counts=known is None and is_within(handlers.seed))
        law = counts_distribution(position, problem, target)
        if counts is None:
            sites.sample("counts", law)
        else:  # ArviZ would take each gap for an observation
            seen = np.isfinite(target.curves.values if is_traced(known) else known)
            numpyro.sample("counts", selected(law, seen), obs=jnp.asarray(known)[seen])
    return target.for_user(position, problem)


class _Sites:
    """Those of one run of the model. Its position is in the sampler's shapes and units."""

    def __init__(self, target: Target, problem: Problem) -> None:
        self._target, self._problem, self._position = target, problem, Position()
        # What had to be drawn season by season. The sites keep to it, until a handler sets one.
        self._drawn: Position = {}

    def parameters(self, draws_counts: bool) -> Position:
        problem, position = self._problem, self._position
        for each in problem.components:
            each.sample(self._site, position, problem)
        for each in in_causal_order(problem):
            if isinstance(each, Curve) and draws_counts and problem.all(LastSeason):
                self._drawn = draw_by_season(numpyro.prng_key(), position, problem, self._target)
            each.sample_seasons(self._site, position, problem)
        if not problem.one(ObservationModel).observes_theta:
            self._site("theta", theta_prior(position, problem))
        return position

    def sample(self, name: str, law: Any) -> Array:
        if name not in self._drawn:
            return numpyro.sample(name, law)
        drawn, pointwise = self._drawn[name].reshape(law.shape()), not law.event_shape
        same = Stated(law.shape(), lambda _: drawn, law.log_prob, law.support, pointwise=pointwise)
        if (value := numpyro.sample(name, same)) is not drawn:
            self._drawn = {}
        return value

    def _site(self, name: str, prior: Prior) -> Array:
        schema, dtype = self._target.schema, self._problem.data.counts.dtype
        own, shape = schema.own_shape(name), schema.shape(name)
        unit = self._problem.parameters()[name].unit

        def for_user(value: Array) -> Array:
            return (value.reshape(own) / (1 if unit is None else unit)).reshape(shape)

        def for_sampler(value: Array) -> Array:
            value = jnp.broadcast_to(jnp.asarray(value, dtype), shape)
            return value.reshape(own) * (1 if unit is None else unit)

        if isinstance(prior, Constant):
            deterministic(name, value := for_user(jnp.broadcast_to(prior.value, own)))
        else:
            law = prior.distribution()
            fits = law.shape() in ((), shape) or (own == shape and not law.event_shape)
            if fits and unit is None:
                law = _as_event(law, shape)
            else:
                law = _mapped(
                    law if law.event_shape else _as_event(law, own), for_user, for_sampler
                )
            value = self.sample(name, law)
        self._position[name] = for_sampler(value)
        return self._position[name]


def _as_event(law: Any, shape: tuple[int, ...]) -> Any:
    return law.expand(shape[: len(shape) - law.event_dim]).to_event()


def _mapped(law: Any, there: Callable[[Array], Array], back: Callable[[Array], Array]) -> Stated:
    """The distribution of a value that is reshaped, and scaled element by element."""
    support, ones = law.support, there(jnp.ones(law.shape()))
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return Stated(
        ones.shape,
        lambda key: there(law.sample(key)),
        lambda value: law.log_prob(back(value).reshape(law.shape())) - jnp.log(ones).sum(),
        support,
    )
