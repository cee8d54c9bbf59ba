"""``gibbs_sampler`` in a user's own loops, in JAX's default 32-bit mode."""

import subprocess
import sys

import blackjax
import jax
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import jaxfts

pytestmark = pytest.mark.thorough

KEY = jax.random.key(0)
NO_OFFSET = np.zeros(12)  # so that one compiled step serves


@pytest.fixture(scope="module")
def sampler(monthly):
    return jaxfts.gibbs_sampler(*monthly, warmup=100)


@pytest.fixture(scope="module")
def position(sampler):
    return sampler.init(KEY).position


def test_init_and_step_run_under_a_users_jit_vmap_and_scan():
    """In JAX's default 32-bit mode, with its default keys, on two data sets at once."""
    rng = np.random.default_rng(0)
    shape = np.exp(4 + np.sin(np.arange(12) / 2) + rng.normal(0, 0.3, (15, 1)))
    datas = [jaxfts.Curves(rng.negative_binomial(r, r / (r + shape))) for r in (3, 50)]
    samplers = [jaxfts.gibbs_sampler(data, jaxfts.Model(factors=2), warmup=100) for data in datas]
    states = [sampler.init(jax.random.key(i)) for i, sampler in enumerate(samplers)]

    def step(state, key):
        state, info = jax.vmap(samplers[0].step)(jax.random.split(key), state)
        return state, (state.position, info)

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    _, (draws, info) = jax.lax.scan(step, stacked, jax.random.split(jax.random.key(2), 400))
    assert draws["beta"].shape == (400, 2, 15, 2)
    overdispersion = np.median((1 / draws["r"] + draws["sigma_eps"] ** 2)[100:], axis=0)
    # Each bound is over four sampling errors from the truth, 1/3 or 1/50.
    assert 0.18 < overdispersion[0] < 0.5
    assert overdispersion[1] < 0.045
    assert 0 < info["seasons"].mean() <= 1


@pytest.mark.slow
def test_it_runs_under_blackjax_from_a_position_and_stacks_no_data(monthly, sampler, position):
    assert isinstance(sampler, blackjax.base.SamplingAlgorithm)
    _, (states, _) = run_inference_algorithm(KEY, sampler, 300, initial_position=position)
    assert states.internal.problem is None
    counts = np.nan_to_num(monthly[0].values)
    for leaf in jax.tree.leaves(states):
        assert leaf[0].size != counts.size or not np.allclose(leaf[0].ravel(), counts.ravel())
    draws = {name: values[100:] for name, values in states.position.items()}
    # The truth is 0.5 / 300 for a unit of rain, and the posterior's spread is about 15% of that.
    effect = (draws["basis"] @ draws["alpha"].mT).mean()
    assert effect == pytest.approx(0.5 / 300, rel=0.5)


def test_init_starts_exactly_at_a_whole_position(sampler, position):
    found = sampler.init(position, jax.random.key(1)).position
    assert found.keys() == position.keys()
    for name, values in position.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6, err_msg=name)


def test_init_fits_what_is_absent_to_what_is_given(sampler, position):
    turned = position["basis"][:, ::-1] * np.array([1, -1])
    found = sampler.init({"r": 3.0, "basis": turned}, KEY).position
    assert found["r"] == 3
    np.testing.assert_array_equal(found["basis"], turned)
    curves = [each["beta"] @ each["basis"].T for each in (found, position)]
    assert np.abs(curves[0] - curves[1]).max() < 0.5 < np.abs(curves[1]).max() / 2


def test_init_takes_a_key_by_name_and_the_log_densitys_coordinates(monthly, sampler, position):
    assert sampler.init(key=KEY).position["r"] == position["r"]
    density = jaxfts.log_density(*monthly)
    free = density.init(KEY)
    found = sampler.init(free, rng_key=KEY).position
    np.testing.assert_allclose(found["beta"], density.constrain(free)["beta"], rtol=1e-6)


def test_every_edit_to_a_position_is_honoured(sampler, position):
    """A step from an edited state is the step from a state that began there, and no other."""
    state = sampler.init(position, KEY)
    unedited = sampler.step(KEY, state, offset=NO_OFFSET)[0].position
    for name, values in position.items():
        changed = {"basis": -values, "alpha": values + 1e-3}.get(name, 0.9 * values)
        if name == "sigma_mu":  # their common scale is drawn afresh before anything reads it
            changed = values.at[0].multiply(0.9)
        edited = position | {name: changed}
        found = sampler.step(KEY, state._replace(position=edited), offset=NO_OFFSET)[0].position
        assert not all(np.allclose(found[x], unedited[x], 1e-5, 0) for x in found), name
        if name != "theta":  # which also sets a new state's first anchor
            expected = sampler.step(KEY, sampler.init(edited, KEY), offset=NO_OFFSET)[0].position
            np.testing.assert_allclose(found["beta"], expected["beta"], atol=1e-3, err_msg=name)


def test_an_offset_is_added_to_the_mean_of_theta(sampler, position):
    """A known ramp in every season comes out of the mean curve, to within Monte Carlo error."""

    def mean_curve(offset):
        state, curves = sampler.init(position, KEY), []
        for key in jax.random.split(KEY, 400):
            state, _ = sampler.step(key, state, offset=offset)
            curves.append(np.mean(state.position["beta"] @ state.position["basis"].T, axis=0))
        return np.mean(curves[100:], axis=0)

    ramp = np.linspace(0, 1, 12)
    np.testing.assert_allclose(mean_curve(NO_OFFSET) - mean_curve(ramp), ramp, atol=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rr": 1.0}, "'rr', which is no parameter"),
        ({"phi": np.zeros(3)}, r"phi must have the shape \(2,\)"),
        ({"phi": np.array([0.5, 1.5])}, "phi must be between -1 and 1, but has 1.5"),
        ({"sigma_eps": -1.0}, "sigma_eps must be positive"),
        ({"mu": np.array([0, np.nan])}, "mu must be finite"),
        ({"basis": np.ones((12, 2))}, "orthonormal"),
    ],
)
def test_a_bad_position_is_refused(sampler, changes, message):
    with pytest.raises(ValueError, match=message):
        sampler.init(changes, KEY)


def test_other_misuse_is_refused(monthly, sampler, position):
    state = sampler.init(position, KEY)
    with pytest.raises(ValueError, match="lacks sigma_eps"):
        sampler.step(KEY, state._replace(position={"r": position["r"]}))
    with pytest.raises(ValueError, match=r"broadcast to the counts' shape, \(15, 12\)"):
        sampler.step(KEY, state, offset=np.zeros(15))
    with pytest.raises(TypeError, match="a random key"):
        sampler.init()
    with pytest.raises(ValueError, match="log_density"):
        jaxfts.gibbs_sampler(*monthly, kernel="nuts")


@pytest.mark.smoke
def test_blackjax_and_numpyro_are_imported_only_on_first_use():
    code = (
        "import sys, jaxfts; jaxfts.fit, jaxfts.gibbs_sampler, jaxfts.numpyro_model; "
        "import jaxfts.sampling.driver; sys.exit(bool({'blackjax', 'numpyro'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_new_sampler_of_a_known_shape_starts_without_tracing(monthly, position, monkeypatch):
    data, model = monthly
    monkeypatch.setattr("jaxfts.sampling.kernels.init", lambda *_: pytest.fail("traced"))
    other = jaxfts.gibbs_sampler(data.replace(values=data.values + 50), model).init(KEY)
    assert not np.allclose(position["theta"], other.position["theta"])
