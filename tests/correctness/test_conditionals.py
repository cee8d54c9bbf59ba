"""Each Gibbs and slice step draws from its conditional under ``log_joint``. Nothing is averaged.

An auxiliary variable's conditional is added to ``log_joint`` in normalised form, so that the
position's own distribution is unchanged whatever that conditional is.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from jaxfts.compiling.platform import on_gpu, targeting
from jaxfts.families import binomial, negative_binomial
from jaxfts.inference.moves import observation, ridge
from jaxfts.inference.moves import own as own_moves
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.density import log_joint
from jaxfts.random import _polya_gamma
from jaxfts.random.noise import Noise
from jaxfts.random.slice import slice_step
from jaxfts.terms.seasonal.moves import coefficients, gamma_processes
from jaxfts.terms.seasonal.predictors import horseshoe
from jaxfts.terms.seasonal.predictors.effects import Effects
from jaxfts.terms.seasonal.weights import innovations, place_means, season_effect, series
from jaxfts.terms.seasonal.weights.autoregression import Autoregression
from jaxfts.terms.seasonal.weights.shrinkage import Shrunk
from jaxfts.terms.seasonal.weights.terms import CoefficientTerm
from tests.correctness.cases import (
    FACTORS,
    POINTS,
    assert_close,
    assert_constant,
    assert_same,
    cases,
    compiled,
    float64,  # noqa: F401
    named,
)
from tests.correctness.harness import Step, spy_on_gamma, spy_on_slice, with_element


def update_of(kind):
    return lambda noise, state, problem: problem.one(kind).update(noise, state, problem)


def assert_slice(call, target, position, name, logged=True):
    """The slice's density is the target's, element by element and for all elements at once.

    Returns the position after it.
    """
    old, new, gain = (np.reshape(x, position[name].shape) for x in call)
    constrain, jacobian = (np.exp, new - old) if logged else (np.asarray, 0 * new)
    assert_close(constrain(old), position[name])
    assert (new != old).all()
    for index in np.ndindex(old.shape):
        moved = with_element(position, name, index, constrain(new[index]))
        assert_close(gain[index], target(moved) - target(position) + jacobian[index])
    moved = position | {name: constrain(new)}
    assert_close(gain.sum(), target(moved) - target(position) + jacobian.sum())
    return moved


def assert_gamma(log_density, shape, standard, drawn):
    """A Gamma(shape, 1) variate was scaled to ``drawn``. ``log_density`` is that of its log."""
    rate = standard / drawn
    assert_constant(
        [log_density(x) - shape * np.log(x) + rate * x for x in drawn * np.r_[1, 0.4, 2]]
    )


def assert_normal_cells(step, target, noise, name, cells, rows):
    """θ in these cells is affine in their noise, and the target is that noise's density."""
    centre, zero = step(None, noise | {name: 0}).position, np.zeros_like(step.noise(name))
    spread = step(None, noise | {name: 1}).position["theta"] - centre["theta"]
    assert ((spread != 0) == cells).all()
    for seed in range(3):
        normal = np.random.default_rng(seed).normal(size=zero.shape)
        moved, own = step(None, noise | {name: normal}).position, rows(normal) * cells
        assert_same(moved, step.case.state.position | {"theta": centre["theta"] + spread * own})
        gain = -((own * step.case.live("theta")) ** 2).sum() / 2
        assert_close(target(moved) - target(centre), gain)


@cases("one", "several", "binomial, known basis")
def test_imputation(name, monkeypatch):
    case = named(name)
    data, start = case.problem.data, case.state.position
    gaps = (data.observed == 0) & case.live("theta")
    monkeypatch.setattr(observation, "_IMPUTATION_BLOCK", 8)  # so that there are several blocks

    def impute(noise, state, problem):
        return state, vars(observation.impute_counts(noise, state, problem).data)

    if case.model.family == "binomial":
        module, sampler = binomial, "binomial"

        def law(x):
            given = data.trials[gaps], x["theta"][gaps]
            return given, stats.binom(given[0], special.expit(given[1]))
    else:
        module, sampler = negative_binomial, "negative_binomial"

        def law(x):
            mean, r = np.exp(x["theta"][gaps]), x["r"][np.nonzero(gaps)[0]]
            return (mean, r), stats.nbinom(r, r / (r + mean))

    out = Step(case, impute, {(module, sampler): lambda drawn, _, *given: (drawn, *given)})()
    drawn, *given = np.hstack(out.seen[sampler])[:, gaps.ravel() if on_gpu() else slice(gaps.sum())]
    assert_close(given, law(start)[0])
    assert_close(out.info["counts"][gaps], drawn)
    assert_close(out.info["counts"][~gaps], data.counts[~gaps])
    completed = case.problem.replace(data=data.replace(**out.info))
    assert_constant(
        [
            case.log_joint(x, completed) - case.log_joint(x) - law(x)[1].logpmf(drawn).sum()
            for x in map(case.position, range(3))
        ]
    )


@cases("several", slow=["binomial, known basis"])
def test_imputation_on_a_gpu(name, monkeypatch):
    monkeypatch.setattr("tests.correctness.harness._BLOCK", 2**13)  # every cell takes noise
    with targeting("gpu"):
        test_imputation(name, monkeypatch)


@cases("one", "several", "other priors")
def test_dispersion(name):
    case = named(name)
    problem, spies = case.imputed(), {(observation, "slice_step"): spy_on_slice}
    out = Step(case, observation.update_dispersion, spies, problem)()
    target = partial(case.log_joint, problem=problem)
    assert_same(
        out.position, assert_slice(*out.seen["slice_step"], target, case.state.position, "r")
    )


def assert_polya_gamma(step, noise, cells, rows):
    """PG(ω; h, z) = cosh(z/2)^h exp(-ω z²/2) PG(ω; h, 0), and z moves one for one with θ."""
    case = step.case
    start, seen = case.state.position, cells & (case.problem.data.observed > 0)
    h, z, omega = (rows(x)[seen] for x in step(None, noise).seen["draw"][0])
    other = step(start | {"theta": start["theta"] + 1}, noise).seen["draw"][0]
    if seen.any():  # a part may be all gaps
        assert_close([rows(x)[seen] for x in other[:2]], [h, z + 1])

    def target(x):
        tilt = z + (x["theta"] - start["theta"])[seen]
        return case.log_joint(x) + (h * np.log(np.cosh(tilt / 2)) - omega * tilt**2 / 2).sum()

    assert_normal_cells(step, target, noise, "_draw_theta.normal", cells, rows)


def polya_gamma_spy():
    return {(_polya_gamma, "draw"): lambda omega, noise, h, z: (h, z, omega)}


@cases("several", "binomial, known basis", "poisson")
def test_theta(name):
    step = Step(named(name), observation.update_theta, polya_gamma_spy())
    assert_polya_gamma(step, {}, np.ones_like(step.case.live("theta")), np.asarray)


@cases("one", "several")
def test_theta_in_a_random_part(name):
    step = Step(named(name), observation.update_some_theta, polya_gamma_spy())
    theta, width = step.case.state.position["theta"], step.noise("_draw_theta.normal").shape[1]
    visits = np.zeros(theta.shape)
    for part in range(observation._PARTS):
        noise = {"update_some_theta.uniform": (part + 0.5) / observation._PARTS}
        cells = step(None, noise).position["theta"] != theta
        assert_polya_gamma(step, noise, cells, lambda x: x[:, np.arange(theta.shape[1]) % width])
        visits += cells
    assert (visits == 1).all()


def test_the_tilted_polya_gamma_density_is_normalised():
    """PG(h, 0) is Σ_k Gamma(h) / c_k, so E exp(-ω z²/2) is a product: it must be cosh(z/2)^-h."""
    terms, z = 10**6, np.array([0.3, 2.0, 7.0])
    rates = 2 * np.pi**2 * (np.arange(terms) + 0.5) ** 2
    tail = z**2 / (4 * np.pi**2 * terms)
    assert_close(np.log1p(z[:, None] ** 2 / 2 / rates).sum(axis=1) + tail, np.log(np.cosh(z / 2)))


def test_theta_where_it_is_observed():
    case = named("gaussian")
    step, gaps = Step(case, observation.update_theta), case.problem.data.observed == 0
    assert_normal_cells(step, case.log_joint, {}, "update_theta.normal", gaps, np.asarray)


@cases("one", "several", "other priors")
def test_noise_scale(name):
    case = named(name)
    spies = {(observation, "slice_step"): spy_on_slice}
    out = Step(case, observation.update_noise_scale, spies, case.imputed())()
    moved = assert_slice(*out.seen["slice_step"], case.log_joint, case.state.position, "sigma_eps")
    assert_same(out.position, moved)


def test_noise_scale_with_the_gaps_integrated_out():
    """The fast kernel's ridge step, where θ is observed. The gaps are then drawn afresh."""
    case = named("gaussian")
    start, gaps = case.state.position, case.problem.data.observed == 0

    def target(x):  # a normal density's integral is its height times its scale
        centred = x | {"theta": np.where(gaps, case.mean(x), x["theta"])}
        return case.log_joint(centred) + gaps.sum(axis=1) @ np.log(x["sigma_eps"])

    step = Step(case, ridge.update_ridge, {(observation, "slice_step"): spy_on_slice})
    out = step()
    moved = assert_slice(*out.seen["slice_step"], target, start, "sigma_eps")
    fresh = case.mean(moved) + moved["sigma_eps"][:, None] * step.noise("update_theta.normal")
    assert_same(out.position, moved | {"theta": np.where(gaps, fresh, start["theta"])})


@cases("one", "several", "other priors")
def test_degrees_of_freedom_and_tail_weights(name):
    case = named(name)
    spies = {(innovations, "slice_step"): spy_on_slice, (innovations, "gamma"): spy_on_gamma}
    out = Step(case, update_of(innovations.Innovations), spies)()
    moved = assert_slice(*out.seen["slice_step"], case.log_joint, case.state.position, "nu")
    assert_same(out.position, moved)
    ((shapes, standard),), expected = out.seen["gamma"], compiled(case.tail_conditionals)(moved)
    assert out.tail_weights.keys() == expected.keys()
    assert_close(shapes, expected["beta"][0])
    names = [each.name for each in case.problem.all(series.Series)]
    rates = np.concatenate([expected[key][1] for key in names])
    assert_close(standard / np.concatenate([out.tail_weights[key] for key in names]), rates)


@cases("one", "several", "other priors")
def test_persistence(name):
    case = named(name)
    out = Step(case, update_of(Autoregression), {(series, "slice_step"): spy_on_slice})()
    (call,), start = out.seen["slice_step"], case.state.position
    assert_same(out.position, assert_slice(call, case.log_augmented, start, "phi", logged=False))


@cases("several", "other priors")
def test_the_season_effects_persistence_and_scale(name):
    case = named(name)
    spies = {(module, "slice_step"): spy_on_slice for module in (series, season_effect)}
    out = Step(case, update_of(season_effect.SeasonEffect), spies)()
    (first, second), target = out.seen["slice_step"], case.log_augmented
    moved = assert_slice(first, target, case.state.position, "phi_season", logged=False)
    assert_same(out.position, assert_slice(second, target, moved, "sigma_season"))


@cases("several", "other priors")
def test_the_place_means_scales(name):
    """Each scale takes its P means with it, which gives a Jacobian of its ratio to the P + 1."""
    case = named(name)
    step = Step(
        case, update_of(place_means.PlaceMeans), {(place_means, "slice_step"): spy_on_slice}
    )
    start, halves = case.state.position, []

    def scaled(log_ratio):
        return start | {
            key: start[key] * np.exp(log_ratio) for key in ("place_mean", "sigma_place")
        }

    for side in 0.499, 0.501:
        out = step(None, {"update.uniform": side})
        ((_, new, gain),) = out.seen["slice_step"]
        halves.append(half := out.position["sigma_place"] != start["sigma_place"])
        assert_same(out.position, scaled(half * new))
        for chosen in half, *np.eye(FACTORS):
            change = case.log_augmented(scaled(chosen * new)) - case.log_augmented(start)
            assert_close(chosen @ gain, change + (len(start["beta"]) + 1) * (chosen @ new))
    assert (halves[0] != halves[1]).all()


@cases("one", "several", "other priors")
def test_gamma_processes(name):
    """A change of log δ_k shifts log σ from k on, and log σ_season along with log σ_η."""
    case = named(name)
    spies = {
        (gamma_processes, "slice_step"): spy_on_slice,
        (gamma_processes, "gamma"): spy_on_gamma,
    }
    out = Step(case, gamma_processes.update_shrinkage, spies)()
    x, owners, ((shapes, standard),) = (
        case.state.position,
        case.problem.all(Shrunk),
        out.seen["gamma"],
    )

    def increments(scales):
        return (np.append(1, scales[:-1]) / scales) ** 2

    def with_increment(x, name, k, delta):
        factor = np.where(np.arange(FACTORS) < k, 1, np.sqrt(increments(x[name])[k] / delta))
        tied = {name, "sigma_season"} & {*x} if name == "sigma_eta" else {name}
        return x | {each: x[each] * factor for each in tied}

    def log_density(x, name, k, delta):
        y = with_increment(x, name, k, delta)
        scales = {each.scales for each in owners} | {"sigma_season"} & {*y}
        return case.log_augmented(y) + sum(np.log(y[each]).sum() for each in scales)

    for row, owner in enumerate(owners):
        for k, drawn in enumerate(increments(out.position[owner.scales])):
            density = partial(log_density, x, owner.scales, k)
            assert_gamma(density, shapes[row, k], standard[row, k], drawn)
            x = with_increment(x, owner.scales, k, drawn)
    for row, owner in enumerate(owners):
        call = [each[row] for each in out.seen["slice_step"][0]]
        x = assert_slice(call, case.log_augmented, x, owner.shapes)
    assert_same(out.position, x)


@cases("several", "other priors", "binomial, known basis")
def test_horseshoe(name):
    """Each scale has an exponential auxiliary, whose rate is its precision plus its parent's."""
    case = named(name)
    step = Step(case, update_of(horseshoe.Horseshoe), {(horseshoe, "gamma"): spy_on_gamma})
    out, x, effects = step(), case.state.position, case.problem.all(Effects)
    levels = ["lambda_global"], [e.row_scale for e in effects], [e.local_scale for e in effects]
    *exponentials, last = (-np.log(step.noise(f"exponential.uniform{i}")) for i in ("", 2, 3, 4))

    def rates(x):
        top, rows, local = (
            np.concatenate([np.atleast_1d(x[k]) for k in own]) ** -2 for own in levels
        )
        return (
            top + len(rows) / case.model.priors.effect_scale**2,
            rows + top,
            local + rows[:, None],
        )

    auxiliary = [each / rate for each, rate in zip(exponentials, rates(x), strict=True)]

    def log_density(x, name, index, precision):
        y = with_element(x, name, index, precision**-0.5)
        pairs = zip(auxiliary, rates(y), strict=True)
        extra = sum((np.log(rate) - rate * value).sum() for value, rate in pairs)
        return case.log_joint(y) + extra - np.log(precision) / 2

    ((shapes, standard),) = out.seen["gamma"]
    draws = zip(np.append(shapes, np.ones(last.size)), np.append(standard, last), strict=True)
    sites = [(k, index) for own in levels for k in own for index in np.ndindex(x[k].shape)]
    for (key, index), draw in zip(sites, draws, strict=True):
        drawn = out.position[key][index]
        assert_gamma(partial(log_density, x, key, index), *draw, drawn**-2)
        x = with_element(x, key, index, drawn)
    assert_same(out.position, x)


def test_the_hyperparameters_steps_are_chained(monkeypatch):
    """Each gets the state that the one before it left, and ξ is drawn before anything reads it."""
    case, calls = named("several"), []

    def record(update):
        def spy(*arguments):
            result = update(*arguments)
            calls.append((arguments[-2], result[0]))
            return result

        return spy

    kinds = {type(each): type(each).update for each in case.problem.components}
    for kind, update in kinds.items():
        monkeypatch.setattr(kind, "update", record(update))

    def run(state, problem):
        last = own_moves.update_hyperparameters(Noise(float, {}), state, problem)[0]
        assert len(calls) == len(kinds)
        given, left = zip(*calls, strict=True)
        assert all(a is b for a, b in zip((*given, last), (state, *left), strict=True))

    jax.eval_shape(run, case.state.replace(tail_weights={}), case.problem)


@cases("one", "several", "binomial, known basis", slow=["held carry-over"])
def test_coefficients(name):
    """The draw is m + B (x - m) + A z, and the target is N(m, C). So C must be BCB' + AA'.

    B is zero but for a known basis, whose auxiliary Gaussian remembers the old β.
    """
    case = named(name)
    step, start, data = (
        Step(case, coefficients.update_coefficients),
        case.state.position,
        case.problem.data,
    )
    names = ["beta", *(term.name for term in case.problem.all(CoefficientTerm))]
    ends = np.cumsum([start[key].size for key in names])[:-1]
    live = np.concatenate([case.live(key).ravel() for key in names])
    seen = np.repeat(data.by_season(data.observed).any(axis=2), POINTS, axis=1)

    def flat(x):
        return np.concatenate([x[key].ravel() for key in names])

    def named_values(values, split=np.split):
        parts = zip(names, split(values, ends), strict=True)
        return start | {key: own.reshape(start[key].shape) for key, own in parts}

    def target(values):  # with θ integrated out of each season that has no counts
        x = named_values(values, jnp.split)
        x["theta"] = jnp.where(seen, x["theta"], linear_predictor(x, case.problem))
        return log_joint(x, case.problem) + case.log_tails(x)

    gradient, origin = compiled(jax.grad(target)), flat(start)
    units, slope = np.eye(len(origin))[live], gradient(origin)
    precision = np.array([(slope - gradient(origin + unit))[live] for unit in units])
    mean = origin + np.linalg.solve(precision, slope[live]) @ units
    assert_close(gradient(mean)[live], 0)  # so the target is quadratic

    still = dict.fromkeys(step.names("normal"), 0)

    def departure(x=mean, noise=None):
        return (flat(step(named_values(x), still | (noise or {})).position) - mean)[live]

    def units_of(key):
        return np.eye(step.noise(key).size).reshape(-1, *step.noise(key).shape)

    memory = np.array([departure(mean + unit) for unit in units]).T
    spread = np.array([departure(noise={key: z}) for key in still for z in units_of(key)]).T
    lower = np.linalg.cholesky(precision)
    kept, fresh = lower.T @ memory @ np.linalg.inv(lower.T), lower.T @ spread
    assert_close(departure(), 0)
    assert_close(kept @ kept.T + fresh @ fresh.T, np.eye(live.sum()))
    if case.splines:
        assert_close(memory, 0)

    out, normal = step().position, np.concatenate([step.noise(key).ravel() for key in still])
    assert_close((flat(out) - mean)[live], memory @ (origin - mean)[live] + spread @ normal)
    assert_same(out, named_values(flat(out)))


def test_a_slice_step_is_neals_shrinkage_procedure():
    """One in three has so narrow a density that it may hit the cap, and must then stay put."""
    rng, count, width = np.random.default_rng(0), 60, 3.0
    scale = np.where(np.arange(count) % 3, 0.3, 1e-7)
    start, uniform = scale * rng.normal(size=count), rng.random(100 * count)

    def log_density(x, scale=scale):
        return -(((x / scale) ** 2 - 1) ** 2)

    def run(uniform):
        noise = Noise(float, {"uniform": uniform})
        return *slice_step(noise, log_density, start, width), noise.used["uniform"]

    drawn, found, used = compiled(run)(uniform)
    assert 0 < found.sum() < count
    for i, (offset, height, _, *tries) in enumerate(uniform[:used].reshape(-1, count).T):
        level, low = log_density(start[i], scale[i]) + np.log(height), start[i] - width * offset
        high, expected = low + width, (start[i], 0)
        for each in tries:
            x = low + each * (high - low)
            if log_density(x, scale[i]) > level:
                expected = x, 1
                break
            low, high = (x, high) if x < start[i] else (low, x)
        assert_close([drawn[i], found[i]], expected, 1e-12)
