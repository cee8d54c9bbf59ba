"""The log posterior density, which every sampler here answers to."""

from jax import Array

from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem


def log_joint(position: Position, problem: Problem) -> Array:
    """log p(position, counts), up to a constant.

    The reference measure is uniform on frames for a learned basis, a unit mass at zero plus
    Lebesgue's for a shock, and Lebesgue's for everything else. ξ and λ_k are integrated out.
    """
    likelihood = problem.one(ObservationModel).log_likelihood(position, problem.data).sum()
    return likelihood + sum(part.log_prior(position, problem) for part in problem.components)
