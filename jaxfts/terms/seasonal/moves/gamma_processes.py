"""Gibbs steps for all the multiplicative gamma processes, M of them, side by side."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State
from jaxfts.numerics.loops import scan
from jaxfts.numerics.products import small_product
from jaxfts.numerics.recursion import previous
from jaxfts.numerics.special import log, log1p, log_gamma
from jaxfts.random.gamma import gamma
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.seasonal.weights.shrinkage import Shrunk, shapes_by_factor

_LOG_SHAPE_WIDTH = 2.5  # the slice bracket for log a, whose conditional has a spread of about 0.5


class Processes(NamedTuple):
    """Every process's values and hyperparameters. The last axis is for a batch of candidates."""

    log_precisions: Float[Array, "M K 1"]
    log_shapes: Float[Array, "M 2 1"]
    shape: Float[Array, "M 1 1"]
    rate: Float[Array, "M 1 1"]

    @classmethod
    def of(cls, position: Position, problem: Problem) -> "Processes":
        rows = [
            (each.log_precisions(position), jnp.log(position[each.shapes]), each.shape, each.rate)
            for each in problem.all(Shrunk)
        ]
        return cls(*(jnp.stack(x).reshape(len(rows), -1, 1) for x in zip(*rows, strict=True)))

    def shape_evidence(self) -> tuple[Float[Array, "M 2 batch"], Float[Array, "1 2 1"]]:
        """The sum and the number of the log δ that a_1 and that a_2 govern."""
        first, last = self.log_precisions[:, :1], self.log_precisions[:, -1:]
        count = jnp.array([1, self.log_precisions.shape[1] - 1], first.dtype)
        return jnp.concatenate([first, last - first], axis=1), count[None, :, None]

    def likely_log_shapes(self) -> Float[Array, "M 2 batch"]:
        """Roughly the mode of log a given the δ. Any function of them would be valid."""
        total, count = self.shape_evidence()
        return -log(self.rate + count * log1p(jnp.exp(-total / count)))

    def log_shape_density(self, log_shapes: Array) -> Float[Array, "M 2 batch"]:
        """The terms of the log posterior that hold log a_1 or log a_2."""
        shapes, (total, count) = jnp.exp(log_shapes), self.shape_evidence()
        return self.shape * log_shapes + (total - self.rate) * shapes - count * log_gamma(shapes)


def update_shrinkage(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    """Each δ_ℓ in turn from its gamma conditional, and then the shapes a_1 and a_2."""
    position, owners = state.position, problem.all(Shrunk)
    processes = Processes.of(position, problem)
    energies, counts = zip(*(each.evidence(state, problem) for each in owners), strict=True)
    energy, count = jnp.stack(energies), jnp.array(counts, noise.dtype)[:, None]
    factors, log_precisions = energy.shape[1], processes.log_precisions[..., 0]
    affected = count * jnp.arange(factors, 0, -1, dtype=energy.dtype)[None]
    shapes = shapes_by_factor(jnp.exp(processes.log_shapes[..., 0]), factors)
    standard = gamma(noise, shapes + affected / 2)
    log_delta = log_precisions - previous(log_precisions, axis=1)
    remaining = small_product(energy, jnp.tri(factors, dtype=energy.dtype))

    def update(grown: Array, term: tuple[Array, ...]) -> tuple[Array, Array]:
        """``grown`` is the factor by which the earlier draws have changed the precisions."""
        standard, delta, remaining = term
        grown = grown * standard / (delta + grown * remaining / 2)
        return grown, grown

    terms = standard.T, jnp.exp(log_delta.T), remaining.T
    grown = scan(update, jnp.ones_like(energy[:, 0]), terms)[1].T
    processes = processes._replace(log_precisions=(log_precisions + log(grown))[..., None])
    log_shapes, found = slice_step(
        noise, processes.log_shape_density, processes.log_shapes, _LOG_SHAPE_WIDTH
    )
    changes: Position = {}
    for each, factor, own in zip(owners, lax.rsqrt(grown), jnp.exp(log_shapes), strict=True):
        changes |= each.rescaled(position, problem, factor) | {each.shapes: own[:, 0]}
    return state.moved(changes), {"slice": found}
