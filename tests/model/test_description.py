"""A prior's description tells it from any other, and is the same in every process."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

import jaxfts
from jaxfts.model.user.description import describe


def described(prior):
    class Own(jaxfts.Term):
        def priors(self):
            return {"own": prior}

    return describe(Own())["priors"]["own"]


@pytest.mark.smoke
@pytest.mark.parametrize("is_double", [False, True])
def test_it_holds_only_the_public_numbers_in_a_fixed_order(is_double):
    with jax.enable_x64(is_double):
        assert described(dist.HalfNormal(jnp.array(0.2))) == "HalfNormal(scale=0.2)"
        assert described(dist.Beta(1, 9)) == "Beta(concentration0=9.0, concentration1=1.0)"
        assert described(dist.TruncatedNormal(1.0, 2.0, low=0.0)) == (
            "LeftTruncatedDistribution(base_dist=Normal(loc=1.0, scale=2.0), low=0.0)"
        )


def test_a_cached_value_does_not_change_it():
    prior = dist.MultivariateNormal(jnp.zeros(2), scale_tril=jnp.eye(2))
    before = described(prior)
    assert prior.precision_matrix.shape == (2, 2)
    assert described(prior) == before


@pytest.mark.parametrize(
    "make",
    [
        lambda x: dist.Normal(jnp.array([0.0, x]), 1.0),
        lambda x: dist.Normal(0.0, x).expand([3]).to_event(1),
        lambda x: dist.TransformedDistribution(
            dist.Normal(0.0, 1.0), dist.transforms.AffineTransform(0.0, x)
        ),
        lambda x: dist.MixtureGeneral(
            dist.Categorical(jnp.ones(2) / 2), [dist.Normal(0.0, 1.0), dist.Cauchy(0.0, x)]
        ),
    ],
)
def test_any_changed_number_changes_it(make):
    assert described(make(1.0)) == described(make(1.0)) != described(make(1.001))
