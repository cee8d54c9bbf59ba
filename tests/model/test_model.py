"""The model's specification, splines and scaling."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxfts
from jaxfts.assembly.building import scaling_for
from jaxfts.assembly.specification import from_json, to_json
from jaxfts.numerics.splines import ThinPlate


@pytest.mark.parametrize(("points", "splines"), [(4, 4), (12, 12), (52, 22), (365, 94)])
def test_spline_counts(points, splines):
    built = ThinPlate.at(np.arange(points))
    assert built.basis.shape == (points, splines)
    assert built.smoothing_shape == (splines - 3) / 2


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(6, 120), st.integers(1, 3), st.floats(1e-3, 1e6), st.integers(0, 99))
def test_splines_are_orthonormal_and_leave_planes_unpenalised(count, dimensions, scale, seed):
    points = scale * np.random.default_rng(seed).random((count, dimensions))
    splines = ThinPlate.at(points)
    np.testing.assert_allclose(
        splines.basis.T @ splines.basis, np.eye(len(splines.penalty)), atol=1e-10
    )
    np.testing.assert_allclose(splines.evaluate(points), splines.basis, atol=1e-6)
    flat = splines.basis[:, splines.penalty == 0]
    np.testing.assert_allclose(flat @ flat.T @ points / scale, points / scale, atol=1e-10)


def test_the_penalty_is_the_thin_plate_one():
    """For f = Σ u_l |τ - κ_l|³ it is proportional to u'|K|u, with K the kernel at the knots."""
    tau = np.linspace(0, 1, 52)
    splines, knots = ThinPlate.at(tau), np.linspace(0, 1, 22)[1:-1]
    values, vectors = np.linalg.eigh(np.abs(knots[:, None] - knots) ** 3)
    u = np.random.default_rng(0).normal(size=(20, 4))
    psi = splines.basis.T @ np.abs(tau[:, None] - knots) ** 3 @ u
    ratio = (splines.penalty @ psi**2) / (np.abs(values) @ (vectors.T @ u) ** 2)
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-6)


def test_splines_interpolate_a_smooth_curve():
    weeks, days = np.arange(52), np.linspace(0, 51, 358)
    splines = ThinPlate.at(weeks)
    between = splines.evaluate(days) @ splines.basis.T @ np.sin(weeks / 8)
    np.testing.assert_allclose(between, np.sin(days / 8), atol=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxfts.Model("nb"), "family must be one of"),
        (lambda: jaxfts.Model(factors=0), "factors must be"),
        (lambda: jaxfts.Model(factors=2.5), "factors must be"),
        (lambda: jaxfts.Model(basis=np.ones(5)), "shape"),
        (lambda: jaxfts.Model(basis=np.ones((5, 2))), "linearly dependent"),
        (lambda: jaxfts.Model(basis=[[1.0], [np.nan]]), r"basis\[1, 0\]"),
        (lambda: jaxfts.Model(factors=3, basis=np.eye(2)), "leave factors out"),
        (lambda: jaxfts.Priors(noise_scale=0), "noise_scale"),
        (lambda: jaxfts.Priors(nu_min=200), "below nu_max"),
        (lambda: ThinPlate.at(np.ones((9, 2)) * np.arange(9)[:, None]), "don't span"),
    ],
)
def test_a_bad_model_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_model_survives_json():
    model = jaxfts.Model(
        "poisson", basis=np.vander([0.1, 0.5, 0.7], 2), priors=jaxfts.Priors(phi_a=3)
    )
    assert from_json(to_json(model)) == model != jaxfts.Model("poisson")


def test_the_offset_centres_the_log_rate():
    london = jaxfts.datasets.london_measles()
    offset = scaling_for(london, jaxfts.Model()).offset(london.exposure)
    assert np.nanmean(np.log(london.values + 0.5) - offset) == pytest.approx(0, abs=1e-6)


def test_a_place_seen_only_off_season_gets_its_true_level():
    values = np.tile([1e3, 1e3, 1e6, 1e6], (4, 3, 1))
    values[2, :, 2:] = values[3] = np.nan
    level = scaling_for(jaxfts.Curves(values), jaxfts.Model()).level
    np.testing.assert_allclose(level, level[0], atol=1e-6)


def test_a_cut_noise_scale_is_cut_in_the_prior_and_survives_json():
    """The Kolmogorov-Smirnov test's false-alarm rate is 0.1%."""
    model = jaxfts.Model(basis=np.eye(5, 1), priors=jaxfts.Priors(noise_scale=0.5, noise_max=0.8))
    assert from_json(to_json(model)) == model
    drawn = jaxfts.simulate_prior(jaxfts.Curves(np.ones((3, 5))), model, draws=4000)["sigma_eps"]
    law = stats.halfcauchy(scale=0.5)
    assert stats.kstest(law.cdf(drawn.values.ravel()) / law.cdf(0.8), "uniform").pvalue > 1e-3
