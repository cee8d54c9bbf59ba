"""The NUTS coordinates have the posterior's density. Only properties are tested, not constants.

A chart reads only the charts before it, so the whole Jacobian is block triangular. Each chart's
weight must then be its own log determinant plus the density of its spare coordinates, up to a
constant that no earlier chart can change.
"""

from functools import cache, partial
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import linalg, special, stats

from jaxfts.inference.nuts import blocks, charts, coordinates
from jaxfts.model.blocks.transition import Transition
from jaxfts.terms.seasonal.moves.order_sum import Orders
from jaxfts.terms.seasonal.shapes import frames
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.shrinkage import Shrunk
from tests.correctness.cases import (
    FACTORS,
    assert_close,
    assert_constant,
    assert_same,
    cases,
    compiled,
    float64,  # noqa: F401
    named,
)

pytestmark = pytest.mark.thorough

BASIS, THETA, *SPARSE = (coordinates.PREFIX + x for x in ("basis", "theta", "shock", "outlier"))
NAMES = "one", "several", "binomial, known basis", "gaussian", "surveillance"
SLOW = (
    "one with a trend",
    "long history",
    "gaussian with a trend",
    "fixed r",
    "fixed sigma_eps",
    "all fixed",
)


class Atlas:
    def __init__(self, case):
        self.case, self.problem = case, case.on_device
        self.makers = coordinates._atlas(self.problem)
        guide = compiled(lambda: coordinates.guide_for(self.problem, case.job.rough, {}))()
        self.guide = jax.device_put(guide)
        self.unconstrain = self.bind(coordinates.unconstrain)
        self.constrain = self.bind(coordinates.constrain)

    def bind(self, function):
        return compiled(partial(function, problem=self.problem, guide=self.guide))

    def free(self, seed):
        rng, like = np.random.default_rng(seed), self.unconstrain(self.case.position())
        return {name: rng.normal(size=block.shape) for name, block in like.items()}

    def chart(self, name, position):
        """Given the parameters of the charts before it. The rest stand at the guide's centre."""
        return self.makers[name](position, self.problem, self.guide)

    def walk(self, free):
        """Each chart with the position that it reads, its parameters and its weight."""
        position = dict(self.guide.centre)
        for name in self.makers:
            changes, weight = self.chart(name, position).forward(free[name])
            yield name, position, changes, weight
            position = position | changes


@cache
def atlas_of(name):
    return Atlas(named(name))


@cases(*NAMES, slow=SLOW)
def test_a_positions_coordinates_lead_back_to_it(name):
    atlas = atlas_of(name)
    for position in map(atlas.case.position, range(3)):
        assert_same(atlas.constrain(atlas.unconstrain(position))[0], position)


@cases(*NAMES, slow=SLOW)
def test_coordinates_are_recovered_but_for_the_spare_ones(name):
    atlas = atlas_of(name)
    for free in map(atlas.free, range(3)):
        position = atlas.constrain(free)[0]
        again = atlas.unconstrain(position)
        assert_same(atlas.constrain(again)[0], position)
        for block in free.keys() - {BASIS, *SPARSE} - ({THETA} if "gaussian" in name else set()):
            assert_close(again[block], free[block])


@cases(*NAMES, slow=["other priors", *SLOW])
def test_each_weight_is_a_log_jacobian(name):
    """Where the data fix θ, its coordinate is spare and standard normal."""
    atlas = atlas_of(name)
    pinned = (atlas.case.problem.data.observed.ravel() > 0) & ("gaussian" in name)

    def measure(free):
        found, weights, mapped = {}, [], []
        for block, position, changes, weight in atlas.walk(free):
            weights.append(weight)
            mapped.extend(changes)
            if block not in (BASIS, *SPARSE):
                forward, (flat, unravel) = (
                    atlas.chart(block, position).forward,
                    ravel_pytree(free[block]),
                )
                matrix = jax.jacfwd(lambda z, f=forward, u=unravel: ravel_pytree(f(u(z))[0])[0])(
                    flat
                )
                found[block] = weight, matrix
        known = [*(atlas.case.model.fixed or ()), *([] if atlas.case.splines else ["basis"])]
        assert sorted(mapped + known) == sorted(atlas.problem.parameters())
        return found, sum(weights)

    gaps, measure = {}, compiled(measure)
    for free in map(atlas.free, range(3)):
        found, total = measure(free)
        assert_close(atlas.constrain(free)[1], total)
        for block, (weight, matrix) in found.items():
            spare = pinned if block == THETA else np.zeros(len(matrix), bool)
            assert not matrix[:, spare].any()
            expected = np.linalg.slogdet(matrix[~spare][:, ~spare])[1]
            expected += stats.norm.logpdf(free[block].ravel()[spare]).sum()
            gaps.setdefault(block, []).append(weight - expected)
    for own in gaps.values():
        assert_constant(own)


@pytest.mark.parametrize(
    ("name", "term"), [("several", "shock"), ("other priors", "shock"), ("surveillance", "outlier")]
)
def test_a_sparse_effects_weight(name, term):
    """On the stretch that gives zero, the coordinate is a truncated standard normal."""
    atlas, gaps = atlas_of(name), []

    @compiled
    def forward(position, free):
        chart = atlas.chart(coordinates.PREFIX + term, position)
        (values, weight), (slopes, _) = jax.jvp(chart.forward, (free,), (jnp.ones_like(free),))
        return values[term], slopes[term], weight

    for seed in range(3):
        position = atlas.case.position(seed) | {f"{term}_rate": np.array(0.1 + 0.3 * seed)}
        free = np.random.default_rng(seed).normal(size=position[term].shape)
        effects, slope, weight = forward(position, free)
        on, ends = effects != 0, []
        assert 0 < on.sum() < on.size
        for side in -1, 1:  # by bisection
            inner, outer = free, np.full_like(free, side * 9)
            for _ in range(50):
                middle = (inner + outer) / 2
                is_off = forward(position, middle)[0] == 0
                inner, outer = np.where(is_off, middle, inner), np.where(is_off, outer, middle)
            assert (np.sign(forward(position, outer + side * 1e-6)[0][~on]) == side).all()
            assert np.abs(forward(position, outer + side * 1e-9)[0][~on]).max() < 1e-3  # no gap
            ends.append(inner[~on])
        spare = stats.truncnorm.logpdf(free[~on], *ends).sum()
        gaps.append(weight - np.log(slope[on]).sum() - spare)
    assert_constant(gaps)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_process_is_whitened_by_its_gaussian_conditional(order):
    """Any other map would be as right, but slower."""
    rng, shape = np.random.default_rng(0), (1, 12)
    prior = Transition(tuple(rng.normal(0, 0.6, (order, *shape))), rng.gamma(2, size=shape))
    weight, slope = rng.gamma(2, size=shape) * (rng.random(shape) < 0.7), rng.normal(size=shape)
    level, posterior = compiled(blocks._conditional)(prior, weight, slope)

    def dense(transition):
        bands = (np.diag(phi[0, lag:], -lag) for lag, phi in enumerate(transition.phi, 1))
        matrix = np.eye(shape[1]) - sum(bands)
        return matrix.T / transition.variance[0] @ matrix, matrix.T / transition.variance[0]

    assert_close(dense(posterior)[0], dense(prior)[0] + np.diag(weight[0]))
    assert_close(dense(posterior)[1] @ level[0], slope[0])


@cases("one", slow=["other priors"])
def test_the_frames_weight(name, monkeypatch):
    """The coordinates give λ, Ψ and a symmetric S, where XW = ΨS and W is diagonal.

    The weight is that map's log Jacobian, λ's gamma density, and a normalised Gaussian for S.
    An entry of X has the slope (c_k + λ_k Ω_l)^-½, which reveals λ.
    """
    atlas, calls, factorise = atlas_of(name), [], frames._polar_factor
    basis, upper = atlas.case.problem.one(LearnedBasis), np.triu_indices(FACTORS)

    def spy(*arguments):
        calls.append(arguments)
        return factorise(*arguments)

    def forward(free):
        changes, weight = atlas.chart(BASIS, atlas.guide.centre).forward(free)
        return *calls[-1][:2], basis.splines.T @ changes["basis"], weight

    def affine(free):
        """X, its slopes, and W."""
        direction = jnp.ones_like(free).at[0].set(0)
        (matrix, weights, *_), (slope, *_) = jax.jvp(forward, (free,), (direction,))
        return matrix, slope, weights

    def latent(free, axes):
        """With Ψ in coordinates for which the uniform measure is Lebesgue's, at ``axes``."""
        (matrix, weights, frame, _), slope = forward(free), affine(free)[1]
        smoothing = (slope[-1] ** -2 - slope[0] ** -2) / (basis.penalty[-1] - basis.penalty[0])
        local = (axes.T @ frame)[np.tril_indices(len(frame), -1, FACTORS)]
        return jnp.concatenate([smoothing, (frame.T @ matrix * weights)[upper], local])

    monkeypatch.setattr(frames, "_polar_factor", spy)
    measure = compiled(
        lambda *at: (latent(*at), jax.jacfwd(latent)(*at), *forward(at[0])[2:]),
    )
    affine_at, rng, gaps = compiled(affine), np.random.default_rng(0), []

    def remainder(frame, first, excess):
        """At S = W + W^½ E W^½, given the upper triangle of E: the density of that triangle."""
        origin, slope, weights = affine_at(np.vstack([first, 0 * frame]))
        units, symmetric = np.sqrt(np.outer(weights, weights)), np.zeros((FACTORS, FACTORS))
        symmetric[upper] = symmetric.T[upper] = excess
        matrix = frame @ (np.diag(weights) + units * symmetric) / weights
        free, axes = np.vstack([first, (matrix - origin) / slope]), linalg.null_space(frame.T)
        values, jacobian, found, weight = measure(free, np.hstack([frame, axes]))
        assert_close(found, frame)
        scale = 2 / (basis.penalty @ frame**2)
        smoothing = stats.gamma.logpdf(values[:FACTORS], basis.smoothing_shape, scale=scale)
        log_jacobian = np.linalg.slogdet(jacobian.reshape(free.size, -1))[1]
        return weight - log_jacobian - smoothing.sum() + np.log(units[upper]).sum()

    steps = np.eye(len(upper[0])) / 4
    for seed in range(3):
        frame = basis.splines.T @ atlas.case.position(seed)["basis"]
        density = partial(remainder, frame, rng.normal(size=FACTORS))
        precision = 32 * (density(0) - np.array([density(step) for step in steps]))
        for excess in rng.normal(size=(2, len(steps))) / np.sqrt(precision):
            gaps.append(density(excess) - stats.norm.logpdf(excess, 0, precision**-0.5).sum())

        # Only a positive definite S arises. It is one unless E's squares sum to one or more.
        least = (precision / np.where(upper[0] == upper[1], 1, 2)).min()
        assert stats.chi2.sf(least, len(steps)) < 1e-6
    assert_constant(gaps)


@pytest.mark.parametrize(("name", "count"), [("one", 720), ("several", 720), (NAMES[2], 1)])
def test_the_density_is_summed_over_every_order(name, count):
    """Each order also multiplies the gamma shapes, by factors that do not depend on them."""
    atlas = atlas_of(name)
    case, free, problem = atlas.case, atlas.free(0), atlas.problem
    own = [key for key, each in problem.parameters().items() if "factor" in each.dims]
    shapes = [each.shapes for each in problem.all(Shrunk)]
    density, position = atlas.bind(coordinates.evaluate)(free)
    expected, weight = atlas.constrain(free)
    assert_same(position, expected)

    @compiled
    def in_every_order(x):
        orders = Orders.of(x, problem)
        return orders, jax.vmap(lambda i: orders.apply(i, x, problem))(jnp.arange(count))

    (orders, moved), terms = in_every_order(position), []
    assert sorted(map(tuple, orders.table)) == list(permutations(range(FACTORS)))[:count]
    doubled = in_every_order(position | {key: 2 * position[key] for key in shapes})[1]
    assert_same(doubled, moved | {key: 2 * moved[key] for key in shapes})
    for i, order in enumerate(orders.table):
        x = position | {k: position[k][..., order] for k in own} | {k: moved[k][i] for k in shapes}
        assert_same(x, {key: values[i] for key, values in moved.items()})
        terms.append(case.log_joint(x) + sum(np.log(x[k] / position[k]).sum() for k in shapes))
    assert_close(density, special.logsumexp(terms) + weight)
    assert_close(special.softmax(orders.log_weights), special.softmax(terms), 1e-9)


@pytest.mark.parametrize("batch", [(2, 3), (20, 100)], ids=["few", "one at a time"])
def test_a_batch_of_gaussians_has_the_mean_and_covariance_of_dense_algebra(batch):
    rng = np.random.default_rng(0)
    root, (linear, free) = rng.normal(size=(*batch, 3, 5)), rng.normal(size=(2, *batch, 3))
    precision = root @ root.mT + np.eye(3)
    colour, whiten = charts.gaussian(precision, linear)
    values, log_jacobian = colour(free)
    error = np.asarray(values)[..., None] - np.linalg.solve(precision, linear[..., None])
    assert_close((error.mT @ precision @ error)[..., 0, 0], (free**2).sum(axis=-1))
    assert_close(log_jacobian, -np.linalg.slogdet(precision).logabsdet.sum() / 2)
    assert_close(whiten(values), free)
