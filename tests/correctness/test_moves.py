"""Each Metropolis move accepts with the probability that ``log_joint`` implies.

A move is forced, to learn its proposal. It is then given uniform variates just below and just above
the right probability, and must accept the one and refuse the other.
"""

from functools import partial
from itertools import combinations

import numpy as np
import pytest
from scipy import linalg, stats

from jaxfts.inference.moves import own as own_moves
from jaxfts.inference.moves import ridge
from jaxfts.random import sphere
from jaxfts.terms.seasonal.moves import mean, noncentred, order, rotation, seasons
from jaxfts.terms.seasonal.shapes import learned
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.shrinkage import Shrunk
from jaxfts.terms.sparse import effect as sparse
from tests.correctness.cases import (
    FACTORS,
    POINTS,
    TOLERANCE,
    assert_close,
    assert_constant,
    assert_same,
    cases,
    compiled,
    float64,  # noqa: F401
    named,
)
from tests.correctness.harness import ACCEPT, REFUSE, Step, spy_on_gamma, with_element

OUTER = "accept_shifted.uniform"


def thresholds(log_ratio):
    """Uniform variates that must be accepted and refused."""
    assert (np.abs(log_ratio) < 700).all()
    above = np.where(log_ratio < 0, np.exp(log_ratio + TOLERANCE), REFUSE)
    return np.exp(np.minimum(log_ratio, 0) - TOLERANCE), above


def assert_decides(run, log_ratio, before, after):
    below, above = thresholds(log_ratio)
    assert_same(run(below), after)
    assert_same(run(above), before)


def assert_walk(step, name, sites, noise, proposal, target=None, ignore=(), spare=None, **tuning):
    """Check a run of Metropolis steps, whose uniform variates are these sites of one array.

    Each is checked once all those before it have been accepted, and so is its reverse, so that one
    of the two ratios is below one. ``proposal`` gives the noise that reverses a step, and what the
    proposal adds to the log ratio. A ``spare`` site decides nothing.
    """
    target, refused = target or step.case.log_joint, np.full(step.noise(name).shape, REFUSE)
    if spare is not None:
        refused[spare] = ACCEPT

    def run(position, noise, uniforms, site, uniform):
        given = with_element({name: uniforms}, name, site, uniform)
        position = step(position, noise | given, **tuning).position
        return position | {key: step.case.state.position[key] for key in ignore}

    accepted = refused.copy()
    before = run(None, noise, accepted, sites[0], REFUSE)
    for site in sites:
        forwards = partial(run, None, noise, accepted.copy(), site)
        after, accepted[site] = forwards(ACCEPT), ACCEPT
        assert np.abs(flat(after) - flat(before)).max() > 100 * TOLERANCE
        alone = with_element({name: refused}, name, site, ACCEPT)
        back, extra = proposal(site, before, after, noise | alone, noise | {name: accepted})
        log_ratio = target(after) - target(before) + extra
        assert_decides(forwards, log_ratio, before, after)
        assert_decides(partial(run, after, noise | back, refused, site), -log_ratio, after, before)
        before = after


def flat(position):
    return np.concatenate([np.ravel(position[name]) for name in sorted(position)])


def random_walk(step, reverse, **tuning):
    """For a map that symmetric noise picks. Its log Jacobian is what it adds to the run's."""
    so_far = [0.0]

    def proposal(site, before, after, alone, whole):
        so_far.append(step.log_jacobian(whole, **tuning))
        return reverse(before, after, alone), so_far[-1] - so_far[-2]

    return proposal


def gaussian_proposal(step, name):
    """For a proposal that is affine in a site's normal noise, within a fixed linear subspace."""

    def law(position, site, alone):
        def run(normal):
            given = with_element({name: step.noise(name)}, name, site, normal)
            return flat(step(position, alone | given).position)

        centre = run(0)
        return centre, np.array([run(unit) - centre for unit in np.eye(FACTORS)]).T

    def proposal(site, before, after, alone, whole):
        normal, (centre, spread) = step.noise(name)[site], law(before, site, alone)
        back_centre, back_spread = law(after, site, alone)
        assert_close(centre + spread @ normal, flat(after))
        assert_close(back_spread, spread)
        elsewhere = before | {key: step.case.position(1)[key] for key in ("beta", "theta")}
        assert_close(law(elsewhere, site, alone)[1], spread)
        back = np.linalg.lstsq(spread, flat(before) - back_centre)[0]
        reverse = with_element({name: step.noise(name)}, name, site, back)
        return reverse, (normal @ normal - back @ back) / 2

    return proposal


def with_laplace(move, information=False):
    def step(noise, state, problem):
        laplace = own_moves.approximate(state, problem)
        extra = [seasons.season_information(state, laplace)] if information else []
        return move(noise, state, problem, laplace, *extra)

    return step


def approximated(case, target):
    """The target under the Laplace approximation, and the log of the true one over that."""
    approximate = compiled(lambda x: own_moves.approximate(case.state.moved(x), case.problem).error)

    def error(x):
        return approximate(x).sum()

    return lambda x: target(x) - error(x), error


def assert_corrected(step, noise, error):
    """A kernel that is reversible under the approximation is judged by the change of its error."""
    start, ratios = step.case.state.position, []
    for seed in range(30):
        step.reseed(seed)
        moved = step(None, noise | {OUTER: ACCEPT}).position
        ratios.append(error(moved) - error(start))
        assert_decides(lambda u: step(None, noise | {OUTER: u}).position, ratios[-1], start, moved)
    assert min(ratios) < 0 or step.case.model.family == "gaussian"


@cases(
    "one",
    "several",
    "binomial, known basis",
    slow=["other priors", "poisson", "fixed r", "fixed sigma_eps"],
)
def test_ridge(name):
    case = named(name)
    step = Step(case, ridge.update_ridge)
    assert_residuals_are_refreshed(step)
    size, side, uniform = (f"update_ridge.{kind}" for kind in ("normal", "uniform", "uniform2"))
    first = 0 if case.model.family == "negative_binomial" and not case.model.fixed else 1
    sites = [site for site in np.ndindex(step.noise(uniform).shape) if site[0] >= first]
    refresh, reflections = "refresh_residuals.uniform", []

    def reverse(before, after, alone):
        """The opposite step; or the same one, if it was reflected at r = ∞ or σ_ε = 0."""
        same, opposite = {refresh: REFUSE}, {size: -step.noise(size), side: 1 - step.noise(side)}
        again = step(after, alone | same, **tuning).position
        reflections.append(np.allclose(flat(again), flat(before)))
        return same if reflections[-1] else same | opposite

    for seed, along in enumerate([0.1, 1.5]):
        step.reseed(seed)
        tuning = {"ridge_step": np.log([[along], [0.1]]) + 0 * step.noise(size)}
        proposal = random_walk(step, reverse, **tuning)
        assert_walk(step, uniform, sites, {refresh: REFUSE}, proposal, **tuning)
    assert any(reflections) == (first == 0)

    # The steps go on from a refreshed θ just as they would from one that was given.
    fresh = step(None, {refresh: ACCEPT, uniform: REFUSE}).position
    joined, apart = step(None, {refresh: ACCEPT}), step(fresh, {refresh: REFUSE})
    assert_same(joined.position, apart.position)
    assert_close(np.log(joined.info["ridge"]), np.log(apart.info["ridge"]))


def assert_residuals_are_refreshed(step):
    """An independence proposal θ = T(z) for each cell, with the density N(z) / T'(z)."""
    case, start = step.case, step.case.state.position
    live, rng = case.live("theta"), np.random.default_rng(0)

    def run(normal, uniform=ACCEPT, theta=start["theta"]):
        noise = {"refresh_residuals.normal": normal, "refresh_residuals.uniform": uniform}
        moved = step(start | {"theta": theta}, noise | {"update_ridge.uniform2": REFUSE}).position
        assert_same(moved, start | {"theta": moved["theta"]})
        return moved["theta"]

    def log_weight(normal):
        near, far = (run(normal + h) - run(normal - h) for h in (0.01, 0.02))
        slope, theta, gain = (8 * near - far) / 0.12, run(normal), np.zeros(live.shape)
        for cell in zip(*np.nonzero(live), strict=True):
            gain[cell] = case.log_joint(with_element(start, "theta", cell, theta[cell]))
        return gain + np.log(slope) + normal**2 / 2

    first, second = rng.normal(0, 2, (2, *live.shape))
    log_ratio = log_weight(second) - log_weight(first)
    assert_close(log_ratio[live & (case.problem.data.observed == 0)], 0)  # gaps are drawn afresh
    for old, new, ratio in (first, second, log_ratio), (second, first, -log_ratio):
        below, above = thresholds(np.where(live, ratio, 0))
        assert_close(run(new, below, run(old))[live], run(new)[live])
        refused = live & (ratio < 0)
        assert_close(run(new, above, run(old))[refused], run(old)[refused])


@cases("several", "other priors", "gaussian")
def test_shocks(name):
    assert_sparse_moves(named(name), own_moves.move_own, "shock")


def assert_sparse_moves(case, move, name):
    step = Step(case, with_laplace(move), {(sparse, "gamma"): spy_on_gamma})
    start, scale = case.state.position, getattr(case.model.priors, f"{name}_scale")
    kind, normal, uniform, rate = "move.uniform", "move.normal", "move.uniform2", f"{name}_rate"

    def values(position):
        return np.atleast_2d(position[name])

    live, on = np.atleast_2d(case.live(name)), values(start) != 0

    def offered(share):
        return values(step(None, {kind: share, uniform: ACCEPT}).position)

    slab = scale * step.noise(normal)[live & on]
    offers = [offered(share)[live & on] for share in (np.arange(40) + 0.5) / 40]
    assert sum(not x.any() for x in offers) == sum(np.allclose(x, slab) for x in offers) == 10

    def walk(site, before, after, alone, whole):
        return {normal: -step.noise(normal)}, 0

    def jump(site, before, after, alone, whole):
        old, new = (values(x)[site] for x in (before, after))
        back, forth = (stats.norm.logpdf(x, 0, scale) if x else 0 for x in (old, new))
        return {kind: 0.9 if old else 0.6, normal: old / scale}, back - forth

    for share, cells, proposal in (0.2, live & on, walk), (0.6, live & on, jump), (0.9, live, jump):
        sites = list(map(tuple, np.argwhere(cells)))
        assert_walk(step, uniform, sites, {kind: share}, proposal, ignore=[rate])
    assert not offered(0.2)[~on].any()

    out = step()
    ((shapes, standard),) = out.seen["gamma"]
    assert_close(out.position[rate], standard[0] / standard.sum())
    rates = [out.position | {rate: np.array(value)} for value in (0.01, 0.2, 0.7)]
    assert_constant([case.log_joint(x) - stats.beta.logpdf(x[rate], *shapes) for x in rates])


@cases("one", "several", slow=["binomial, known basis", "gaussian"])
def test_mean(name):
    step = Step(named(name), with_laplace(mean.move_mean, information=True))
    assert_walk(step, OUTER, [()], {}, gaussian_proposal(step, "move_mean.normal"))


@cases("one", "several", "binomial, known basis", slow=["gaussian"])
def test_seasons(name):
    """The step sizes lie on both sides of one. The open season's effect comes last, if any."""
    case = named(name)
    step = Step(case, with_laplace(seasons.move_seasons, information=True))
    uniform, shared = "move_seasons.uniform", "season_effect" in case.state.position
    sites = list(map(tuple, np.argwhere(case.live("beta")[..., 0])))
    sites.sort(key=lambda site: site[1] % (max(case.model.ar_order, 1) + 1))
    proposal = gaussian_proposal(step, "move_seasons.normal")
    assert_walk(
        step, uniform, sites, {OUTER: REFUSE} if shared else {}, proposal, case.log_augmented
    )
    if shared:
        proposal = gaussian_proposal(step, "move_open_effect.normal")
        assert_walk(step, OUTER, [()], {uniform: REFUSE}, proposal, case.log_augmented)
        between = step(None, {OUTER: REFUSE}).position
        assert_same(step().position, step(between, {uniform: REFUSE}).position)


@cases("one", "several", "binomial, known basis", slow=["gaussian"])
def test_noncentred(name):
    case = named(name)
    step = Step(case, with_laplace(noncentred.move_noncentred, information=True))
    side, size, uniform = (f"move_noncentred.{kind}" for kind in ("uniform", "normal", "uniform2"))
    target, error = approximated(case, case.log_augmented)
    count = len(step.noise(size))

    def reverse(before, after, alone):
        return {size: -step.noise(size)}

    def run(position, noise):
        return step(position, {OUTER: ACCEPT} | noise).position

    sites = list(range(1, count + 1))
    noise = {side: 0.501, OUTER: ACCEPT}
    assert_walk(step, uniform, sites, noise, random_walk(step, reverse), target, spare=0)

    # The other half of the time the same steps come in the opposite order, which undoes them.
    moved = run(None, {side: 0.501, uniform: ACCEPT})
    assert_same(
        run(moved, {side: 0.499, uniform: ACCEPT, size: -step.noise(size)}), case.state.position
    )
    assert_corrected(step, {}, error)


@cases("one", "several", slow=["other priors", "held carry-over"])
def test_rotation(name):
    case = named(name)
    step = Step(case, rotation.rotate_factors)
    size, partners = "rotate_factors.normal", rotation.pairings(FACTORS)
    sites = [site for site in np.ndindex(partners.shape) if site[1] < partners[site]]
    assert sorted((k, partners[row, k]) for row, k in sites) == list(
        combinations(range(FACTORS), 2)
    )

    def reverse(before, after, alone):
        turn = before["basis"].T @ after["basis"]  # which keeps the uniform measure on frames
        assert_close(turn.T @ turn, np.eye(FACTORS))
        return {size: -step.noise(size)}

    assert_walk(step, "rotate_factors.uniform", sites, {}, random_walk(step, reverse))
    assert not step().tail_weights


@cases("one", "several", slow=["other priors"])
def test_order(name):
    """Each position on offer would offer the same set, and is weighed by its density."""
    case = named(name)
    step = Step(case, order.reorder_factors, {(order, "_draw_index"): lambda _, noise, x: (x,)})
    gumbel = "_draw_index.uniform"
    count, shapes = len(step.noise(gumbel)), [each.shapes for each in case.problem.all(Shrunk)]

    def offers(position, present, stays):
        noise = {
            "reorder_factors.uniform": (present + 0.5) / count,
            "reorder_factors.uniform2": stays,
        }
        outs = [step(position, noise | {gumbel: forced}) for forced in np.eye(count)]
        return [out.position for out in outs], outs[0].seen["_draw_index"][0][0]

    for present, stays in (7, 0.2), (30, 0.8), (12, np.resize([0.2, 0.8], len(shapes))):
        offered, log_weights = offers(None, present, stays)
        assert_same(offered[present], case.state.position)
        assert len({x["phi"].tobytes() for x in offered}) == count
        for again, x in zip(offers(offered[19], 19, stays)[0], offered, strict=True):
            assert_same(again, x)
        expected = [
            case.log_joint(x) + sum(np.log(x[key]).sum() for key in shapes) for x in offered
        ]
        assert_constant(log_weights - expected)

    # That Jacobian is right if the rest is a permutation, and a shift of log a that ignores a.
    # Place means that are rescaled are permuted in units of their scales, whose product is kept.
    noise = {gumbel: np.eye(count)[3], "reorder_factors.uniform2": 0.2}
    start = case.state.position
    moved, doubled = step(None, noise).position, {key: 2 * start[key] for key in shapes}
    assert_same(
        step(start | doubled, noise).position, moved | {key: 2 * moved[key] for key in shapes}
    )
    for key in start.keys() - shapes:
        values = (x[key] / (x["sigma_place"] if key == "place_mean" else 1) for x in (moved, start))
        assert_close(*(np.sort(each, axis=None) for each in values))
    assert not step().tail_weights


def test_an_index_is_drawn_by_a_race_of_exponentials():
    """For standard exponential E_i, the least E_i / w_i is the i-th with chance w_i / Σ w."""
    weights = np.array([0.1, 2.0, 0.7, 1.0])

    def draw(noise, state, problem):
        return state, {"index": order._draw_index(noise, np.log(weights))}

    step = Step(named("one"), draw)
    for seed in range(100):
        step.reseed(seed)
        times = -np.log(step.noise("_draw_index.uniform")) / weights
        assert step().info["index"] == times.argmin()


def assert_backfits(step, noise, weight, share, target):
    """Each column's sphere step gets its conditional under the target, given λ and an auxiliary.

    λ_k ~ Gamma(s, ψ_k'Ωψ_k / 2), and the auxiliary at each point is N(d f_k, d) for a d ≥ 0.
    """
    case, start, rng = step.case, step.case.state.position, np.random.default_rng(0)
    basis = case.problem.one(LearnedBasis)
    own = np.einsum("pim,pik->km", case.problem.data.by_season(weight), start["beta"] ** 2)
    extra = own.max(axis=1, keepdims=True) / share - own
    auxiliary = extra * start["basis"].T + np.sqrt(extra) * step.noise("backfit.normal")

    for side, columns in (0.501, range(FACTORS)), (0.499, range(FACTORS)[::-1]):
        out = step(None, noise | {"backfit.uniform": side, "backfit.uniform2": ACCEPT})
        ((shapes, standard),), frame = out.seen["gamma"], start["basis"].T @ basis.splines
        smoothing = 2 * standard / (frame**2 @ basis.penalty)

        def log_density(frame, shapes=shapes, smoothing=smoothing):
            curves = frame @ basis.splines.T
            density = stats.gamma.logpdf(smoothing, shapes, scale=2 / (frame**2 @ basis.penalty))
            return (
                target(curves.T) + density.sum() + (curves * (auxiliary - extra * curves / 2)).sum()
            )

        for k, call in zip(columns, out.seen["draw_on_sphere"], strict=True):
            others, row, precision, linear, drawn = call
            assert_close(row, frame[k])
            assert_close(others.T @ others + np.outer(row, row), frame.T @ frame)
            free, gaps = linalg.null_space(np.delete(frame, k, axis=0)), []
            for direction in rng.normal(size=(4, free.shape[1])):
                frame[k] = row = free @ direction / np.linalg.norm(direction)
                gaps.append(log_density(frame) + row @ (precision * row / 2 - linear))
            assert_constant(gaps)
            frame[k] = drawn
        assert_close(out.position["basis"], basis.splines @ frame.T)
    return out.position


def move_shapes(noise, state, problem, laplace):
    return problem.one(LearnedBasis).move_shapes(noise, state, laplace)


def basis_spies():
    return {
        (learned, "gamma"): spy_on_gamma,
        (learned, "draw_on_sphere"): lambda result, *given: (*given[:4], result[0]),
    }


@cases("one", "several", slow=["other priors"])
def test_the_basis_given_theta(name):
    case = named(name)
    start, problem = case.state.position, case.imputed()
    step = Step(case, own_moves.update_shapes, basis_spies(), problem)
    weight = problem.data.observed / start["sigma_eps"][:, None] ** 2
    moved = assert_backfits(
        step, {}, weight, 1, lambda basis: case.log_joint(start | {"basis": basis})
    )
    assert_same(moved, start | {"basis": moved["basis"]})


@cases("one", "several", "gaussian")
def test_the_basis_with_theta_shifted(name):
    case = named(name)
    step, start = (
        Step(case, with_laplace(move_shapes), basis_spies()),
        case.state.position,
    )
    cells = compiled(lambda: own_moves.approximate(case.state, case.problem).cells)()
    target, error = approximated(case, case.log_joint)

    def shifted(basis):
        shift = case.mean(start | {"basis": basis}) - case.mean(start)
        return start | {"basis": basis, "theta": start["theta"] + cells.follow * shift}

    share = np.exp(case.state.tuning["basis_step"])
    moved = assert_backfits(
        step, {OUTER: ACCEPT}, cells.weight, share, lambda x: target(shifted(x))
    )
    assert_same(moved, shifted(moved["basis"]))
    assert_corrected(step, {}, error)


@pytest.mark.parametrize("strength", [0.3, 3, 300])
def test_the_sphere_step(strength):
    """On (ψ, ρ), the target is the sphere's density times a normal for ρ, and ρψ is proposed.

    ρψ lies in a space of L - K + 1 dimensions, so polar coordinates bring a factor ρ^(L - K).
    """
    rng, draw, ratios = np.random.default_rng(0), compiled(sphere.draw_on_sphere), []
    for k in [*range(FACTORS)] * 3:
        rows = np.linalg.qr(rng.normal(size=(POINTS, FACTORS))).Q.T
        precision, normal = strength * rng.lognormal(size=POINTS), rng.normal(size=POINTS)
        linear = precision * rows[k] + np.sqrt(precision) * rng.normal(size=POINTS)
        free = linalg.null_space(np.delete(rows, k, axis=0))
        covariance = free @ np.linalg.inv(free.T * precision @ free) @ free.T
        point = covariance @ (linear + np.sqrt(precision) * normal)  # N(Cℓ, C), since CQC = C

        def energy(x, precision=precision, linear=linear):
            return x @ (precision * x / 2 - linear)

        def radius_law(row, precision=precision, linear=linear):
            a = row**2 @ precision
            centre, spread = sphere._RadiusLaw(a, a - row @ linear, POINTS - FACTORS).gaussian()
            return stats.norm(1 + float(centre), float(spread))

        def log_weight(row, radius):
            proposed = (POINTS - FACTORS) * np.log(radius) - energy(radius * row)
            return radius_law(row).logpdf(radius) - energy(row) - proposed

        law, radial, length = radius_law(rows[k]), rng.uniform(-1, 2), np.linalg.norm(point)
        old, new = (rows[k], law.mean() + law.std() * radial), (point / length, length)
        ratios.append(log_weight(*new) - log_weight(*old))
        step = partial(draw, np.delete(rows, k, axis=0), rows[k], precision, linear, normal)
        below, above = thresholds(ratios[-1])
        assert_close(step(radial, below)[0], new[0])
        assert_close(step(radial, above)[0], old[0])
        assert_close(step(-1.01 * law.mean() / law.std(), 1e-300)[0], old[0])  # a negative radius
    assert min(ratios) < 0 < max(ratios)
