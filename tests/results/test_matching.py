"""Which factors are flagged as weak. Every margin is over five standard errors of a match and its
chance level, so a false alarm has probability under 10⁻⁴."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

from jaxfts import Curves, Model
from jaxfts.assembly.building import scaling_for
from jaxfts.numerics.splines import ThinPlate
from jaxfts.results.labels import match_factors
from jaxfts.results.posterior import Posterior
from jaxfts.sampling.run import Settings
from tests.results.synthetic import fit_of

DRAWS = 1000
DATA = Curves(np.ones((4, 52)))
SPLINES = ThinPlate.at(DATA.points).basis
SIZE = SPLINES.shape[1]


def matched_fit(frames):
    """A fit of these frames of spline weights, each with its signs and order shuffled first."""
    rng, factors = np.random.default_rng(1), frames.shape[-1]
    shuffle = rng.permuted(np.tile(np.arange(factors), (DRAWS, 1)), axis=1)[:, None]
    raw = np.take_along_axis(SPLINES @ frames, shuffle, -1) * rng.choice([-1, 1], shuffle.shape)
    raw, size = (each.reshape(2, DRAWS // 2, -1, factors) for each in (raw, 1 / (1 + shuffle)))
    order, signs = match_factors(raw, size[:, :, 0])
    basis = np.take_along_axis(raw, order[:, :, None], -1) * signs[:, :, None]
    variables = {
        "basis": (("chain", "draw", "point", "factor"), basis),
        "beta": (("chain", "draw", "season", "factor"), rng.normal(size=basis[:, :, :4].shape)),
    }
    coords = {"point": DATA.points, "season": DATA.seasons, "factor": np.arange(factors) + 1}
    draws = xr.Dataset(variables, coords | {"chain": [0, 1], "draw": np.arange(DRAWS // 2)})
    model = Model(factors=factors)
    return fit_of(Posterior(DATA, model, Settings(), scaling_for(DATA, model), draws, xr.Dataset()))


def noisy_axes(noise):
    """Frames whose k-th shape is the k-th spline, plus noise of the k-th size."""
    normal = np.random.default_rng(0).normal(size=(DRAWS, SIZE, len(noise)))
    return np.linalg.qr(np.eye(SIZE, len(noise)) + normal * noise)[0]


@pytest.mark.parametrize("factors", [1, 2, 6])
def test_uniformly_random_frames_are_all_weak(factors):
    fit = matched_fit(stats.ortho_group.rvs(SIZE, DRAWS, random_state=0)[..., :factors])
    shapes = fit.basis_functions()
    assert shapes["weak"].all()
    assert fit.coefficients()["weak"].all()
    np.testing.assert_allclose(shapes["match"], np.linalg.norm(shapes["mean"], axis=0))
    if factors == 1:
        # E|u_1| on the sphere. The reference is fitted to the draws, which adds up to a third.
        expected = special.beta(SIZE / 2, 0.5) / np.pi
        assert expected < shapes["chance_match"].item() < 1.4 * expected


def test_a_plane_without_axes_is_weak_though_its_match_is_high():
    turns = stats.ortho_group.rvs(2, DRAWS, random_state=0)
    shapes = matched_fit(np.eye(SIZE, 2) @ turns).basis_functions()
    assert shapes["weak"].all()
    # The mean cosine of an angle that is uniform within 45° of the axis.
    for name in ("match", "chance_match"):
        np.testing.assert_allclose(shapes[name], np.sin(np.pi / 4) / (np.pi / 4), atol=0.025)


@pytest.mark.parametrize("factors", [1, 2, 6])
def test_clear_shapes_are_not_weak(factors):
    shapes = matched_fit(noisy_axes([0.03] * factors)).basis_functions()
    assert not shapes["weak"].any()
    np.testing.assert_allclose(shapes["match"], (1 + SIZE * 0.03**2) ** -0.5, atol=0.005)


def test_the_plot_marks_a_spare_factor_alone():
    fit = matched_fit(noisy_axes([0.02, 0.02, 100]))
    assert fit.coefficients()["weak"].values.tolist() == [False, False, True]
    figure = fit.plot("basis")
    plt.close(figure)
    assert [axes.get_title("left")[:4] for axes in figure.axes[::2]] == ["", "", "Weak"]


def test_a_known_basis_is_never_weak():
    posterior = matched_fit(noisy_axes([0, 0]))._posterior
    known = fit_of(replace(posterior, model=Model(basis=SPLINES[:, :2])))
    assert not known.basis_functions()["weak"].any()
