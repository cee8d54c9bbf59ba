"""The AR errors γ seen through white noise: integrated out of a regression, and then drawn.

Both kinds take C columns of data. ``surprise`` is their one-step forecast errors, each of unit
variance, and ``draw`` takes any combination of ``columns`` to γ given that combination of the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.transition import Transition
from jaxfts.numerics.kalman import kalman_filter, simulate_backwards
from jaxfts.numerics.special import rsqrt
from jaxfts.numerics.state_space import System, run_filter, smooth
from jaxfts.random.noise import Noise

Values = Float[Array, "n P K"]
Columns = Float[Array, "n C P K"]


class ScalarErrors(NamedTuple):
    """Of order one: filtered forwards, and sampled backwards."""

    surprise: Columns
    columns: Columns  # the filtered means
    phi: Values
    precision: Values
    variance: Values

    @classmethod
    def of(
        cls, transition: Transition, weight: Float[Array, "P n K"], columns: Columns
    ) -> "ScalarErrors":
        phi, precision, weight = (
            jnp.broadcast_to(each, weight.shape).swapaxes(0, 1)
            for each in (*transition.phi, transition.precision, weight)
        )
        filtered = kalman_filter(phi, precision, weight, columns)
        return cls(filtered.surprise, filtered.mean, phi, precision, filtered.variance)

    def draw(self, noise: Noise, remainder: Values) -> Values:
        normal = noise.normal(remainder.shape)
        return simulate_backwards(self.phi, self.precision, remainder, self.variance, normal)


class LaggedErrors(NamedTuple):
    """Of any order, with a state of the last values, by Durbin and Koopman's smoother."""

    surprise: Columns
    columns: Columns  # the data
    systems: System  # one for each factor, along a last axis
    weight: Values

    @classmethod
    def of(
        cls, transition: Transition, weight: Float[Array, "P n K"], columns: Columns
    ) -> "LaggedErrors":
        companion, weight = transition.companion(), weight.swapaxes(0, 1)
        newest = np.eye(len(transition.phi), dtype=weight.dtype)[None, 0, :, None]
        variance = newest[..., None] / transition.precision.swapaxes(0, 1)[:, None]
        systems = System(companion, variance, jnp.broadcast_to(newest, companion[:, 0].shape))
        filtered = jax.vmap(run_filter, -1, -1)(systems, weight, columns)
        surprise = filtered.errors * jnp.sqrt(filtered.precision)[:, None]
        return cls(surprise, columns, systems, weight)

    def draw(self, noise: Noise, remainder: Values) -> Values:
        def mean(system: System, weight: Array, values: Array, inputs: Array) -> Array:
            filtered = run_filter(system, weight, values[:, None], inputs)
            return smooth(system, filtered, filtered.errors[:, 0], inputs)[0][:, 0]

        inputs = jnp.sqrt(self.systems.variance) * noise.normal(remainder.shape)[:, None]
        jitter = noise.normal(remainder.shape) * rsqrt(jnp.where(self.weight > 0, self.weight, 1))
        return jax.vmap(mean, -1, -1)(self.systems, self.weight, remainder + jitter, inputs)
