"""The parameters of a user's family, by random-walk steps of one coordinate at a time.

As on the ridge, θ follows with its residuals held fixed. The data fix the sum of σ_ε² and the
counts' own variance, and hardly its split. So in most steps σ_ε² makes up for the change of
that variance, and the mean count stays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.compiling.fusion import fused
from jaxfts.inference.moves.ridge import level_of
from jaxfts.inference.moves.transport import Transport, transport
from jaxfts.model.blocks.cell_terms import Cells, linear_predictor
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.observation.noise_scale import cell_scales
from jaxfts.model.observation.residual import Residual
from jaxfts.model.parameters.parameter import Position, Unconstrained
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State, StepSize
from jaxfts.model.user.family import GeneralFamily
from jaxfts.random.metropolis import probability
from jaxfts.random.noise import Noise

_TRADES = False, True, True  # whether σ_ε makes up for each of a sweep's steps
_ACCEPTANCE = 0.35
_LEAST_CURVATURE = 1e-6  # so that a place with no counts has a variance


class _Point(NamedTuple):
    """Where each place's walk is. A coordinate that the places share is the same in all."""

    free: Float[Array, "coordinates P"]
    scale: Float[Array, " P"]  # σ_ε
    variance: Float[Array, " P"]  # the counts' own, on θ's scale
    density: Float[Array, " P"]  # of the priors
    theta: Cells
    weight: Cells  # each cell's log density


class _Coordinates:
    """A family's parameters as rows: first those that the places share, and then each place's."""

    def __init__(self, family: GeneralFamily, position: Position) -> None:
        self._own = [each for each in family.parameters() if "place" in each.dims]
        shared = [each for each in family.parameters() if "place" not in each.dims]
        self._shared, places = Unconstrained(shared, position), len(position["sigma_eps"])
        self.shared_rows = self._shared.start.size
        rows = [jnp.full(places, each) for each in self._shared.start]
        self.start = jnp.stack(rows + [x.support.unconstrain(position[x.name]) for x in self._own])

    def at(self, free: Array) -> tuple[Position, Float[Array, " P"]]:
        """The parameters, and each place's share of their log prior on this scale."""
        shared, places = free[: self.shared_rows, 0], free.shape[1]
        named, density = self._shared.named(shared), self._shared.log_prior(shared) / places
        for each, row in zip(self._own, free[self.shared_rows :], strict=True):
            named[each.name], log_jacobian = each.support.constrain(row)
            density += each.prior.log_density(named[each.name]) + log_jacobian
        return named, density


def family_step_sizes(problem: Problem, position: Position) -> list[StepSize]:
    """For each coordinate, step and place."""
    found = (_Coordinates(x, position).start for x in problem.all(GeneralFamily) if x.parameters())
    return [
        StepSize("family_step", "_family", _ACCEPTANCE, 1.0, -2, (len(x), len(_TRADES), "place"))
        for x in found
    ]


@fused
def move_family(noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
    family, position, data = problem.one(ObservationModel), state.position, problem.data
    if not isinstance(family, GeneralFamily) or not family.parameters():
        return state, {}
    rows, anchor, old = (
        _Coordinates(family, position),
        state.tuning["anchor"],
        position["sigma_eps"],
    )
    mean, (term, lift) = linear_predictor(position, problem), level_of(position, problem)
    level, precision = term.current(position, problem), term.precisions(state)
    noisy = "sigma_eps" not in problem.fixed()

    def own_variance(named: Position) -> Array:
        curvature = family.likelihood(named, data).derivatives(anchor)[1]
        return data.observed.sum(axis=1) / (curvature.sum(axis=1) + _LEAST_CURVATURE)

    def raised(scale: Array) -> Array:
        return (old**2 - scale**2)[:, None] / 2 * lift

    def cells(named: Position, scale: Array) -> Transport:
        shifted = mean + term.added(raised(scale), position, data)
        scales = cell_scales(position | {"sigma_eps": scale})
        return transport(family.likelihood(named, data), anchor, shifted, scales)

    residual = cells(position, old).residual(position["theta"])

    def step(now: _Point, drawn: tuple[Array, ...]) -> tuple[_Point, Array]:
        change, trades, uniform = drawn
        named, density = rows.at(free := now.free + change)
        variance = own_variance(named)
        scale = jnp.where(trades, jnp.sqrt(now.scale**2 + now.variance - variance), now.scale)
        theta, weight = (moved := cells(named, scale)).at(residual)
        if family.logistic:  # which leaves out a factor that has the parameters in it
            weight += family.log_likelihood(named | {"theta": theta}, data)
            weight -= moved.exact.log_likelihood(theta)
        # This is the density of σ_ε², which a step only shifts.
        density += problem.one(Residual).prior.log_density(scale) - jnp.log(scale)
        density -= (precision * (level + raised(scale)) ** 2).sum(axis=1) / 2
        gain = density - now.density + (weight - now.weight).sum(axis=1)
        acceptance = probability(jnp.where(is_shared, gain.sum(), gain))
        taken = jnp.where(is_shared, uniform[0], uniform) < acceptance
        masks = _Point(taken[None], taken, taken, taken, taken[:, None], taken[:, None])
        new = _Point(free, scale, variance, density, theta, weight)
        return jax.tree.map(jnp.where, masks, new, now), acceptance

    # The coordinates take turns, a sweep each. A first step goes nowhere, and finds the density.
    is_chosen = np.arange(len(rows.start)) == state.sweeps % len(rows.start)
    is_shared, shape = is_chosen[: rows.shared_rows].any(), (len(_TRADES), data.places)
    log_steps = jnp.where(is_chosen[:, None, None], state.tuning["family_step"], 0).sum(axis=0)
    # Their sizes vary widely, since the best one shrinks as σ_ε nears zero.
    sizes = noise.normal(shape) * jnp.exp(log_steps + noise.normal(shape))
    sizes = jnp.where(is_shared, sizes[:, :1], sizes)
    changes = jnp.where(is_chosen[None, :, None], sizes[:, None], 0)
    given = changes, jnp.array(_TRADES) & noisy, noise.uniform(shape)
    firsts = zip(given, (0, False, -1), strict=True)
    drawn = tuple(jnp.concatenate([jnp.full_like(x[:1], first), x]) for x, first in firsts)
    nowhere = jnp.full_like(old, -jnp.inf), position["theta"], jnp.zeros_like(residual)
    start = _Point(rows.start, old, own_variance(position), *nowhere)
    end, acceptance = lax.scan(step, start, drawn)

    moved = rows.at(end.free)[0] | {"sigma_eps": end.scale, "theta": end.theta}
    by_kind = jnp.where(is_chosen[:, None, None], acceptance[None, 1:], _ACCEPTANCE)
    info = {"family": acceptance[1:], "_family": by_kind}
    return state.moved(moved | term.shifted(position, raised(end.scale))), info


def with_family_held(state: State, problem: Problem) -> Problem:
    """The problem for the rest of a sweep, which does not move those parameters."""
    held = (
        x.held(state.position, problem.data, state.tuning["anchor"])
        if isinstance(x, GeneralFamily)
        else x
        for x in problem.components
    )
    return problem.replace(components=tuple(held))
