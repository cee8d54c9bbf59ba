"""The fast kernel's tuning: where it starts, and how it adapts in warm-up. Then it stays fixed."""

import jax.numpy as jnp
from jax import Array

from jaxfts.compiling.fusion import fused
from jaxfts.gibbs.general import initial_tuning
from jaxfts.gibbs.layers import Layer
from jaxfts.gibbs.noncentred import planes
from jaxfts.gibbs.rotation import pairings
from jaxfts.model.components.learned_basis import LearnedBasis
from jaxfts.model.components.noise_volatility import NoiseVolatility
from jaxfts.model.parameters import Parameter, Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State

# For each step size: the move that it belongs to, the acceptance it aims at, and its largest log.
_STEPS = {
    "ridge_step": ("ridge", 0.3, 0.7),  # the best rate for steps with two modes
    "season_step": ("seasons", 0.4, 0.4),  # up to 1.5, which overshoots: see ``move_seasons``
    "mean_step": ("mean", 0.5, 0.0),
    "basis_step": ("carried_basis", 0.4, 0.0),
    "rotation_step": ("rotation", 0.4, 0.0),
    "weak_step": ("weak", 0.4, 0.5),
    "trend_step": ("trend", 0.5, 0.0),
    "noise_season_step": ("noise_seasons", 0.3, 1.0),
    "noise_step": ("noise_prior", 0.3, 1.0),
}
_WALK_ACCEPTANCE = 0.25
_SMALLEST_LOG_STEP = -12.0
# The tuning that belongs to seasons, and so is padded and grows with the data.
SEASONAL_TUNING = (
    Parameter("anchor", ("place", "cell")),
    Parameter("season_step", ("place", "season")),
    Parameter("noise_season_step", ("place", "season")),
)


def initial_state(position: Position, problem: Problem) -> State:
    """A position with a fresh workspace. Every step size is a logarithm."""
    theta, (places, seasons, factors) = position["theta"], position["beta"].shape

    def full(value: float, *shape: int) -> Array:
        return jnp.full(shape, value, theta.dtype)

    tuning = {
        "anchor": theta,  # the θ about which each cell's likelihood is expanded
        "ridge_step": jnp.stack([full(-2, places), full(-3, places)]),  # along it, and across it
        "season_step": full(0, places, seasons),  # how far β_i goes towards its conditional mean
        "mean_step": full(0),  # and the same for μ
        "basis_step": full(0),  # the share of the basis's variance that a proposal renews
        "rotation_step": full(-1, *pairings(factors).shape),
        "weak_step": full(-2, len(planes(factors, bool(problem.all(LearnedBasis))))),
    }
    if problem.all(NoiseVolatility):
        tuning["noise_season_step"] = full(-1, places, seasons)  # of h, were its prior flat
        tuning["noise_step"] = full(-1.5, 2)  # of its hyperparameters
    for layer in Layer.all(problem):
        tuning["trend_step"] = full(0, places)  # as for a season, but of a place's whole layer
        size, rows = sum(len(x.centre) for x in layer.processes), 1 if layer.is_shared else places
        # Not a logarithm: the square root of the covariance of the hyperparameters' steps.
        tuning[f"{layer.name}_walk"] = jnp.diag(full(2 / (rows * theta.shape[1]) ** 0.5, size))
    return State(position, tuning | initial_tuning(position, problem), jnp.int32(0))


@fused
def adapt(state: State, info: Info, warmup: Array) -> dict[str, Array]:
    """Robbins-Monro updates of the step sizes, and a running mean of θ as the anchor."""
    theta, old = state.position["theta"], state.tuning
    count = (state.sweeps + 1).astype(theta.dtype)
    # The mean forgets the start: it spans about the last eighth of the sweeps so far.
    new = {"anchor": old["anchor"] + 8 / (count + 7) * (theta - old["anchor"])}
    for name, (move, target, largest) in _STEPS.items():
        if move in info:
            step = old[name] + 2 * count**-0.6 * (info[move] - target)
            new[name] = jnp.clip(step, _SMALLEST_LOG_STEP, largest)
    for name in (name for name in old if name.endswith("_walk")):
        new[name] = _reshaped(old[name], info[f"_{name}"], info[name], count)
    new |= {name: info[f"_{name}"] for name in old if name.endswith("_leaps")}
    return old | {name: jnp.where(state.sweeps < warmup, new[name], old[name]) for name in new}


def _reshaped(root: Array, normal: Array, acceptance: Array, count: Array) -> Array:
    """Vihola's robust adaptive Metropolis: stretch or shrink the steps in each direction tried."""
    gain = jnp.minimum(len(root) * count**-0.6, 1) * (acceptance - _WALK_ACCEPTANCE)
    stretch = (jnp.sqrt(1 + gain) - 1) / (normal**2).sum(axis=1)
    return root + root @ ((normal.T * stretch[None]) @ normal)
