"""With a carry-over, a season's β depends on the counts of the seasons before."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfts.interop.generative.counts import counts_distribution, theta_prior
from jaxfts.interop.target import Target
from jaxfts.model.inputs.seasons import seasons_of
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.parameters.priors import Prior
from jaxfts.model.problem import Problem
from jaxfts.terms.seasonal.predictors.last_season import PARTS, LastSeason
from jaxfts.terms.seasonal.shapes.basis import Curve


def is_traced(values: Any) -> bool:
    try:
        np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        return True
    return False


def given_counts(problem: Problem, target: Target, counts: Any) -> Problem:
    """With the predictors that these counts give."""

    def given(term: Any) -> Any:
        each = [_predictors(target, counts, index) for index in range(problem.data.seasons)]
        return term.replace(predictors=jnp.stack(each, axis=1))

    components = (given(x) if isinstance(x, LastSeason) else x for x in problem.components)
    return problem.replace(components=tuple(components))


def draw_by_season(key: Array, position: Position, problem: Problem, target: Target) -> Position:
    """β, θ and the counts, given the rest. Each turn of the loop settles one more season."""
    term, data, keys = problem.one(LastSeason), problem.data, jax.random.split(key, 3)
    priors: dict[str, Prior] = {}
    problem.one(Curve).sample_seasons(priors.setdefault, position, problem)

    def season(index: Array, old: Position) -> Position:
        change = _predictors(target, old["counts"], index) - term.design(data)[:, index]
        new = {"beta": old["beta"].at[:, index].add(change @ position[term.name])}
        new["theta"] = theta_prior(position | new, problem).distribution().sample(keys[1])
        law = counts_distribution(position | new, problem, target)
        counts = law.sample(jax.random.fold_in(keys[2], index)).astype(data.counts.dtype)
        is_now = (jnp.arange(data.seasons) == index)[:, None]
        return new | {"counts": jnp.where(is_now, counts, old["counts"])}

    start = {"beta": priors["beta"].distribution().sample(keys[0]), "theta": data.counts}
    start["counts"] = data.counts.reshape(target.curves.values.shape)
    return lax.fori_loop(0, data.seasons, season, start)


def _predictors(target: Target, counts: Any, index: Any) -> Array:
    """Those of one season. They are found in NumPy, and lie on a grid that float32 holds."""
    term, dtype = target.problem.one(LastSeason), target.problem.data.counts.dtype

    def compute(counts: Any, index: Any) -> np.ndarray:
        values, last = np.asarray(counts, float), None
        for each in seasons_of(target.curves)[: int(index) + 1]:
            last = replace(each, values=values[:, each.index], previous=last)
        assert last is not None
        return term.of_season(last).astype(np.float32)

    if not is_traced(counts):
        return jnp.asarray(compute(counts, index), dtype)
    like = jax.ShapeDtypeStruct((len(counts), len(PARTS)), np.float32)
    given = counts.astype(np.float32), jnp.int32(index)
    return jax.pure_callback(compute, like, *given, vmap_method="sequential").astype(dtype)
