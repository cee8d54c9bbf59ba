"""The report errors' mean and variance, from releases whose revisions are known."""

import numpy as np
import pytest

import jaxfts
from jaxfts.assembly.building import assemble, scaling_for
from jaxfts.terms.sparse.late_reports import ReportErrors

SEASONS, POINTS, LAST, COUNT = 3, 10, 25, 10**8  # so large that the link's ½ does not show
USUAL = (0.1 / np.arange(1, 5)) ** 2  # the variance at each age before any revision is seen


def release(last, errors=((), ())):
    """Two places' counts up to a point, the newest of them off by these logs, youngest first."""
    counts = np.full((2, SEASONS * POINTS), np.nan)
    counts[:, : last + 1] = COUNT
    for row, own in zip(counts, errors, strict=True):
        row[last - np.arange(len(own))] *= np.exp(own)
    return counts.round().reshape(2, SEASONS, POINTS)


def estimated(*releases):
    data, model = jaxfts.Curves(release(LAST), releases=releases), jaxfts.Model(late_reports=True)
    return assemble(data, model, scaling_for(data, model)).one(ReportErrors)


def test_two_releases_by_hand():
    """Five points are a half-life. The first place lacked 0.4, and then 0.2, at age 0."""
    found = estimated(release(LAST - 10, [[-0.4], []]), release(LAST - 5, [[-0.2], []]))
    weights, errors = np.array([1 / 4, 1 / 2]), np.array([[-0.4, -0.2], [0, 0]])

    overall = -0.2 / (1.5 + 1)  # with a guess of zero, which weighs one
    mean = (np.array([-0.2, 0]) + 4 * overall) / (0.75 + 4)
    squares = (errors - mean[:, None]) ** 2 @ weights
    variance = (squares + 4 * (squares.sum() + USUAL[0]) / 2.5) / 4.75
    np.testing.assert_allclose(found.mean, np.outer(mean, [1, 0, 0, 0]), atol=2e-6)
    np.testing.assert_allclose(found.variances[:, 0], variance * (1 + 1 / 4.75), atol=2e-6)


def test_steady_habits_are_found_at_their_own_ages_and_places():
    """Across the end of a season. With many copies of each release, pooling hardly shows."""
    habits = np.array([[-0.5, -0.2, -0.1, 0], [0.1, 0, 0, -0.3]])
    found = estimated(*[release(last, habits) for last in range(18, 23)] * 100)
    np.testing.assert_allclose(found.mean, habits, atol=0.01)
    assert found.variances.max() < 0.002
    assert (found.cells.sum(axis=2) == 1).all()
    assert (found.cells.argmax(axis=2) == LAST - np.arange(4)).all()


@pytest.mark.parametrize("lag", [0, 1])
def test_a_revision_that_has_not_settled_says_nothing(lag):
    found = estimated(release(LAST - lag, [[-0.4], [-0.4]]))
    assert not found.mean.any()
    np.testing.assert_allclose(found.variances, [1.25 * USUAL] * 2, atol=2e-6)


def test_a_wild_revision_counts_as_a_large_one():
    wild, large = (estimated(release(LAST - 2, [[size], []])) for size in (-3, -0.7))
    assert wild.mean[0, 0] < 0
    np.testing.assert_allclose(
        [wild.mean, wild.variances], [large.mean, large.variances], atol=2e-6
    )
