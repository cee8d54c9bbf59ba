"""The steps of the trend, outliers, late reports and covariates, against ``log_joint``.

Given the weights ξ and where the sparse effects are, the density is Gaussian along the directions
in which a step moves. Its gradient gives that Gaussian as dense matrices. Nothing is averaged.
"""

from functools import cache

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import linalg, special, stats

from jaxfts import Model
from jaxfts.inference import sweep
from jaxfts.inference.gaussian import directions as covariates
from jaxfts.inference.gaussian import regression
from jaxfts.inference.gaussian import steps as stack_steps
from jaxfts.inference.gaussian.stack import Collapsed, Stack
from jaxfts.inference.moves import observation
from jaxfts.inference.moves import own as own_moves
from jaxfts.model.blocks.cell_terms import linear_predictor
from jaxfts.model.blocks.gaussian import RegressionBlock
from jaxfts.model.blocks.process import Process
from jaxfts.model.density import log_joint
from jaxfts.model.parameters.supports import Interval, Positive
from jaxfts.model.state import State
from jaxfts.numerics.kalman import Filtered
from jaxfts.random.noise import Noise
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from jaxfts.terms.regression.harmonics import Harmonics, PlaceHarmonics
from jaxfts.terms.sparse.late_reports import ReportErrors
from jaxfts.terms.sparse.outliers import OutlierEffect
from jaxfts.terms.temporal import breaks, mean_season, trend_volatility
from tests.correctness.cases import (
    TOLERANCE,
    assert_close,
    assert_constant,
    assert_same,
    cases,
    compiled,
    float64,  # noqa: F401
    named,
)
from tests.correctness.harness import ACCEPT, REFUSE, Step, every_turn, spy_on_slice, with_element
from tests.correctness.test_conditionals import assert_slice, polya_gamma_spy, update_of
from tests.correctness.test_moves import (
    OUTER,
    approximated,
    assert_corrected,
    assert_decides,
    assert_sparse_moves,
    assert_walk,
    flat,
    with_laplace,
)

ONE, LONG, GAUSSIAN = "one with a trend", "long history", "gaussian with a trend"
every_case = cases("surveillance", slow=[ONE, LONG, GAUSSIAN])


class Dense:
    """A case's positions as vectors, and its density with ξ under the Laplace approximation.

    Where no observed θ moves, the approximation changes nothing.
    """

    def __init__(self, case):
        self.case, self.start, state = case, case.state.position, case.state
        self.live = flat({name: case.live(name) for name in self.start})

        def log_density(x):
            error = own_moves.approximate(state.replace(position=x), case.problem).cells.error
            return log_joint(x, case.problem) + case.log_tails(x) - error(x["theta"]).sum()

        self.slope = compiled(lambda x: ravel_pytree(jax.grad(log_density)(self.named(x)))[0])
        self.mean = compiled(lambda x: linear_predictor(x, case.problem))
        self.follow = compiled(lambda: own_moves.approximate(state, case.problem).cells.follow)()

    def named(self, values):
        position, first = {}, 0
        for name in sorted(self.start):
            size, shape = self.start[name].size, self.start[name].shape
            position[name], first = values[first : first + size].reshape(shape), first + size
        return position

    def directions(self, name, follow, where=True, opposite=None):
        """One for each element: β moves with its terms, and θ follows its mean."""
        if name not in self.start:  # a long history has no smooth part, and no mean season
            return
        start, origin, mean = self.start, flat(self.start), self.mean(self.start)
        for index in map(tuple, np.argwhere(self.case.live(name) & where)):
            x = with_element(start, name, index, start[name][index] + 1)
            change = x[name] - start[name]
            if name in ("mu", "place_mean", "season_effect"):
                x["beta"] = start["beta"] + (change[:, None] if name == "place_mean" else change)
            if opposite:
                x[opposite] = start[opposite] - change
            yield flat(x | {"theta": start["theta"] + follow * (self.mean(x) - mean)}) - origin

    def trend(self, is_shared, follow):
        """The directions of a stack's processes, sparse effects and report errors."""
        names = ("shared_smooth", "shared_rough") if is_shared else ("smooth", "rough")
        found = [each for name in names for each in self.directions(name, follow)]
        effect = "shock" if is_shared else "outlier"
        found += self.directions(effect, follow, self.start[effect] != 0)
        if not is_shared:
            has_count = self.case.problem.one(ReportErrors).cells.any(axis=2)
            found += self.directions("report_error", follow, has_count)
        return found

    def gaussian(self, position, directions):
        """The mode along these directions, and the precision."""
        origin, directions = flat(position), np.array(directions)
        slope = self.slope(origin)
        precision = np.array([slope - self.slope(origin + x) for x in directions]) @ directions.T
        mode = origin + np.linalg.solve(precision, directions @ slope) @ directions
        assert_close(directions @ self.slope(mode), 0)  # so the density is Gaussian
        return mode, precision

    def memory(self, step, noise, directions, normals):
        """The step is m + B (x - m) + A z. Check that it is reversible for N(m, C), and return B.

        In coordinates in which C = I, that needs B = B' and BB' + AA' = I.
        """
        mode, precision = self.gaussian(self.start, directions)
        axes = np.linalg.solve(np.linalg.cholesky(precision), directions)
        inverse, still = np.linalg.pinv(axes[:, self.live]), noise | dict.fromkeys(normals, 0)
        origin = flat(self.start)  # and not the mode, where an outlier in a gap would be zero

        def departure(x=origin, given=still):
            change = (flat(step(self.named(x), given).position) - mode)[self.live]
            assert_close(change @ inverse @ axes[:, self.live], change)  # nothing else moves
            return change @ inverse

        def units(name):
            return np.eye(step.noise(name).size).reshape(-1, *step.noise(name).shape)

        centre = departure()
        kept = np.array([departure(origin + axis) for axis in axes]) - centre
        fresh = (
            np.array([departure(given=still | {k: z}) for k in normals for z in units(k)]) - centre
        )
        assert_close(centre, (origin - mode)[self.live] @ inverse @ kept)
        assert_close(kept, kept.T)
        assert_close(kept @ kept + fresh.T @ fresh, np.eye(len(axes)))
        normal = np.concatenate([step.noise(k).ravel() for k in normals])
        assert_close(departure(given=noise), centre + normal @ fresh)  # so the step is affine
        return kept


@cache
def dense_of(name):
    return Dense(named(name))


def move_of(kind):
    return lambda noise, state, problem, *rest: problem.one(kind).move(noise, state, problem, *rest)


@every_case
def test_tail_weights_and_the_bends_scale(name):
    """Each ξ is a sum of exponential variates. The other checks need it to have just this law."""
    case = named(name)
    terms = case.problem.all(Process | mean_season.Bends)

    def update(noise, state, problem):
        for term in terms:
            state, _ = term.update(noise, state, problem)
        return state

    step = Step(case, update, {(mean_season, "slice_step"): spy_on_slice})
    out, moved = step(), case.state.position
    if "bend" in moved:
        moved = assert_slice(*out.seen["slice_step"], case.log_joint, moved, "sigma_bend")
    assert_same(out.position, moved)
    expected = compiled(case.tail_conditionals)(moved)
    uniforms = (step.noise(key) for key in step.names("uniform") if key.startswith("update."))
    assert all(x.name not in out.tail_weights for x in terms if x.name not in expected)
    for term, uniform in zip((x for x in terms if x.name in expected), uniforms, strict=True):
        shape, rate = expected[term.name]
        standard = -np.log(uniform).reshape(-1, *rate.shape)
        assert len(standard) == shape
        assert_close(out.tail_weights[term.name], standard.sum(axis=0) / rate)


def test_the_shared_harmonics():
    """They are affine in their noise, their density falls as its does, and θ's mean stays."""
    data, rng = named("surveillance").curves.replace(covariates=None), np.random.default_rng(0)
    problem, gaps = Job.new(data, Model(terms=[Harmonics()]), Settings()).problem, []
    start = {k: rng.random(problem.shape(x)) for k, x in problem.parameters().items()}
    for normal in rng.normal(size=(5, 3)):
        noise, state = Noise(float, {"normal": normal}), State(start, {}, 0)
        moved = problem.one(PlaceHarmonics).update(noise, state, problem)[0].position
        assert_close(linear_predictor(moved, problem), linear_predictor(start, problem))
        gaps.append(compiled(log_joint)(moved, problem) + normal @ normal / 2)
    assert_constant(gaps)


@every_case
def test_volatility(name):
    """Two slice steps, and then a Gaussian proposal along a line: v falls as each log σ rises."""
    case = named(name)
    spies = {(trend_volatility, "slice_step"): spy_on_slice}
    step = Step(case, update_of(trend_volatility.TrendVolatility), spies)
    out, x = step(), case.state.position
    live, seasons = case.live("volatility"), np.arange(case.problem.data.seasons)
    for parity, (old, new, gain) in zip(range(2), out.seen["slice_step"], strict=True):
        assert_close(old, x["volatility"])
        for site in map(tuple, np.argwhere(live & (seasons % 2 == parity))):
            x, before = with_element(x, "volatility", site, new[site]), x
            assert_close(gain[site], case.log_augmented(x) - case.log_augmented(before))
        x = x | {"volatility": np.where(seasons % 2 == parity, new, old)}

    scales, gaps = {"sigma_smooth", "sigma_rough"} & x.keys(), []
    priors = {key: case.parameters[key][0].prior for key in scales}
    for normal in -1.0, 0.3, 2.0:

        def run(uniform, normal=normal):
            return step(None, {"_recentre.normal": normal, "_recentre.uniform": uniform}).position

        moved = run(ACCEPT)
        rise = np.log(moved["sigma_rough"] / x["sigma_rough"])
        changes = {key: x[key] * np.exp(rise) for key in scales}
        assert_same(moved, x | changes | {"volatility": x["volatility"] - rise * live})
        before, after = (
            sum(stats.norm.logpdf(np.log(y[key]), priors[key].centre) for key in scales)
            for y in (x, moved)
        )
        assert_decides(run, after - before, x, moved)
        gaps.append(case.log_augmented(moved) + len(scales) * rise - after + normal**2 / 2)
    assert_constant(gaps)


@cases("surveillance", slow=[ONE])
def test_the_likelihood_given_omega(name):
    """With PG(ω; h, z)'s tilt, the density is the expansion's whatever θ's residual is."""
    case, dense = named(name), dense_of(name)

    def augment(noise, state, problem):
        return state, {"cells": observation.augment(noise, state, problem)}

    out, start, seen = (
        Step(case, augment, polya_gamma_spy())(),
        dense.start,
        case.problem.data.observed,
    )
    ((h, z, omega),), cells = out.seen["draw"], out.info["cells"]

    def target(theta, shift):
        data, tilt = case.problem.data, z + theta - start["theta"]
        problem = case.problem.replace(data=data.replace(offset=data.offset + shift))
        extra = seen * (h * np.log(np.cosh(tilt / 2)) - omega * tilt**2 / 2)
        return case.log_joint(start | {"theta": theta}, problem) + extra.sum()

    for residual, shift in np.random.default_rng(0).normal(0, 0.5, (3, 2, *seen.shape)):
        theta = start["theta"] + residual
        gain = shift * (cells.slope(dense.mean(start)) - cells.weight * shift / 2)
        assert_close(target(theta + cells.follow * shift, shift) - target(theta, 0), gain.sum())


@cases("surveillance", slow=[ONE])
def test_theta_given_omega(name):
    """It is affine in its noise, and its density falls as the noise's does."""
    case = named(name)

    def draw(noise, state, problem):
        cells = observation.augment(noise, state, problem)
        return observation.draw_theta(noise, state, problem, cells)

    step, start, gaps = Step(case, draw, polya_gamma_spy()), case.state.position, []
    for normal in np.random.default_rng(0).normal(size=(4, *start["theta"].shape)):
        out = step(None, {"draw_theta.normal": normal})
        ((h, z, omega),), live = out.seen["draw"], case.live("theta")
        tilt = z + out.position["theta"] - start["theta"]
        extra = case.problem.data.observed * (h * np.log(np.cosh(tilt / 2)) - omega * tilt**2 / 2)
        gaps.append(case.log_joint(out.position) + extra.sum() + (live * normal**2).sum() / 2)
    assert_constant(gaps)


def with_theta(state, moved, problem, cells):
    """The stacks' steps leave θ behind, to be drawn afresh. Here it follows its mean instead."""
    shift = linear_predictor(moved.position, problem) - linear_predictor(state.position, problem)
    return moved.moved({"theta": state.position["theta"] + cells.follow * shift})


def stack_step(case, is_shared):
    """Any Gaussian likelihood will do, so it is given the Laplace approximation."""

    def update(noise, state, problem):
        if "bend" in state.tuning:  # in place of the case's own ξ
            state = state.weighted({"bend": state.tuning["bend"]})
        stack, cells = Stack(problem, is_shared), own_moves.approximate(state, problem).cells
        collapsed, _ = stack_steps.walk_blocks(noise, Collapsed(state), stack, cells)
        moved, info = stack_steps.update_stack(noise, collapsed, stack, cells)
        return with_theta(state, moved, problem, cells), info

    return Step(case, update)


def whole_stack(dense, is_shared):
    means = ["place_mean"] if "place_mean" in dense.start and not is_shared else ["mu", "bend"]
    rest = [*means, "season_effect" if is_shared else "beta"]
    state = dense.trend(is_shared, dense.follow)
    return [*state, *(x for key in rest for x in dense.directions(key, dense.follow))]


@every_case
def test_a_stack(name):
    """The hyperparameters walk with the trend integrated out. Then the whole stack is drawn."""
    dense = dense_of(name)
    for is_shared in (False, True)[: 1 + ("place_mean" in dense.start)]:
        step, state = stack_step(dense.case, is_shared), dense.trend(is_shared, dense.follow)
        refused, directions = (
            dict.fromkeys(step.names("uniform"), REFUSE),
            whole_stack(dense, is_shared),
        )
        assert_collapsed_walks(step, dense, state, directions, "shared_" * is_shared, refused)
        normals = [x for x in step.names("normal") if x.replace("normal", "uniform") not in refused]
        assert_close(dense.memory(step, refused, directions, normals), 0)


@cases("surveillance", slow=[ONE])
def test_the_bends_weights(name):
    """Each ξ is judged by the dense marginal likelihood, given those already taken."""
    dense = dense_of(name)
    is_shared, offer, decide = (
        "place_mean" in dense.start,
        *(f"redraw_tails.uniform{x}" for x in ("", 2)),
    )
    step, directions = stack_step(dense.case, is_shared), np.array(whole_stack(dense, is_shared))
    mode, precision = dense.gaussian(dense.start, directions)
    loadings, centres = (
        np.array([dense.named(x)["bend"] for x in directions]),
        dense.named(mode)["bend"],
    )
    old, new = dense.case.state.tail_weights["bend"], np.exp(14 * step.noise(offer) - 12)
    refused = {key: REFUSE for key in step.names("uniform") if key != offer}

    def log_density(tails):
        """Of log ξ, which is the mean of the change of the bends' prior, up to a constant."""
        change = (tails - old) / dense.start["sigma_bend"] ** 2
        linear, matrix = loadings @ (change * centres), precision + loadings * change @ loadings.T
        density = linear @ np.linalg.solve(matrix, linear) - change @ centres**2
        density = (density - np.linalg.slogdet(matrix)[1]) / 2
        return density + (stats.gamma.logpdf(tails, 0.5, scale=2) + 1.5 * np.log(tails)).sum()

    uniforms, tails, ratios = np.full(len(old), REFUSE), old, []
    for knot in range(len(old)):
        offered = with_element({"": tails}, "", knot, new[knot])[""]
        ratios.append(log_density(offered) - log_density(tails))
        for factor, expected in (1 + 1e-6, tails), (1 - 1e-6, offered):
            uniforms[knot] = factor * np.exp(min(ratios[-1], 0))
            out = step(None, refused | {decide: uniforms})
            assert_close(np.log(out.tail_weights["bend"] / expected), 0)
        tails = offered
    assert min(ratios) < 0
    assert_same(out.position, step(None, refused, bend=tails).position)  # the draw uses the new ξ
    outside = step(None, refused | {decide: 1e-300}, bend=np.full_like(old, 8.0))
    assert (outside.tail_weights["bend"] == 8).all()  # no offer could lead back there


def assert_collapsed_walks(step, dense, state, whole, prefix, refused):
    """Of the hyperparameters' logs and logits, any volatility, and the log of any bends' scale."""
    start = dense.start
    supports = {
        key: each.support
        for key, (each, _) in dense.case.parameters.items()
        if key.partition("_")[2] in (f"{prefix}smooth", f"{prefix}rough", "bend") and not each.dims
    }
    others = start.keys() - {*supports, "volatility"}

    def slope(value, support):
        """Of a value in its log or its logit, up to a constant."""
        if isinstance(support, Interval):
            return (value - support.low) * (support.high - value)
        return value if isinstance(support, Positive) else 1

    @cache
    def log_marginal(values, of_bends):
        x = dense.named(np.frombuffer(values))
        mode, precision = dense.gaussian(x, whole if of_bends else state)
        jacobian = np.prod([slope(x[key], support) for key, support in supports.items()])
        peak = dense.case.log_augmented(x) + dense.slope(flat(x)) @ (mode - flat(x)) / 2
        return peak - np.linalg.slogdet(precision)[1] / 2 + np.log(jacobian)

    def held(x):
        return x | {key: start[key] for key in others}

    between, walks = start, [each for each in refused if "tails" not in each]
    for uniform in walks:
        normal = uniform.replace("uniform", "normal")

        def reverse(site, before, after, alone, whole, normal=normal):
            """The second of a guided pair is reversed already, since the first is refused."""
            is_second = normal == "_walk.normal" and site[0] % 2
            return {normal: step.noise(normal) * (1 if is_second else -1)}, 0

        sites = list(np.ndindex(step.noise(uniform).shape))
        assert_walk(
            step,
            uniform,
            sites,
            refused,
            reverse,
            lambda x, of_bends="scales" in uniform: log_marginal(flat(x).tobytes(), of_bends),
            others,
        )
        between = held(step(between, refused | {uniform: 0.3}).position)

    # Each goes on from where the last ended, and so does the draw.
    assert_same(
        step(None, refused | dict.fromkeys(walks, 0.3)).position, step(between, refused).position
    )


@pytest.mark.parametrize("fault", ["the draw fails", "the start is singular", None])
def test_the_bends_and_their_scale_move_together_or_not_at_all(fault):
    case = named("surveillance")
    state, terms = case.state, Stack(case.problem, is_shared=True).blocks(RegressionBlock)
    prior = np.asarray(regression._priors(state, terms))[0]
    size = len(prior)
    # The design is the identity, so that the system's matrix is diag(precision + prior).
    errors = np.hstack([np.ones((size, 1)), np.eye(size), np.zeros((size, 1))])[..., None]
    precision = np.full((size, 1), 1e-6)
    if fault == "the draw fails":
        errors[0, 0] = np.nan
    if fault == "the start is singular":
        precision[-1] = -1.1 * prior[-1]
    # Each step lowers the scale, which makes the system regular, and is accepted if it can be.
    blocks = {"normal": np.full(99, -0.5), "uniform": np.full(99, 1e-9)}
    filtered = Filtered(errors, precision, None)
    changes, moved, _ = compiled(
        lambda x: regression.regress(Noise(float, x), state, case.problem, terms, filtered)
    )(blocks)
    changes["sigma_bend"] = moved.position["sigma_bend"] - state.position["sigma_bend"]
    changes["weights"] = moved.tail_weights["bend"] - state.tail_weights["bend"]
    assert {bool(each.any()) for each in changes.values()} == {fault is None}


@cases("surveillance", slow=[LONG, GAUSSIAN])
def test_the_split_between_the_stacks(name):
    dense = dense_of(name)
    step = Step(dense.case, stack_steps.split_processes)
    pairs = (dense.directions(f"shared_{own}", 0, opposite=own) for own in ("smooth", "rough"))
    directions = [each for pair in pairs for each in pair]
    assert_close(dense.memory(step, {}, directions, step.names("normal")), 0)


@cases("surveillance", slow=[ONE, LONG])
def test_the_trend_with_theta_shifted(name):
    """A Crank-Nicolson step under the approximation, which each place accepts by its own error."""
    dense, uniform = dense_of(name), "move_processes.uniform"
    case, start = dense.case, dense.start
    step, directions = (
        Step(case, with_laplace(stack_steps.move_processes)),
        dense.trend(False, dense.follow),
    )
    kept = dense.memory(step, {uniform: ACCEPT}, directions, step.names("normal"))
    remaining = 1 - np.exp(case.state.tuning["trend_step"])
    assert_close(np.abs(np.linalg.eigvalsh(kept)[:, None] - remaining).min(axis=1), 0)

    error, ratios = approximated(case, case.log_joint)[1], []
    for seed, place in np.ndindex(4, len(start["theta"])):
        step.reseed(seed)

        def run(value, is_own=np.arange(len(start["theta"])) == place):  # noqa: B008
            return step(None, {uniform: np.where(is_own, value, REFUSE)}).position

        moved, whole = run(ACCEPT), step(None, {uniform: ACCEPT}).position
        ratios.append(error(moved) - error(start))
        assert_decides(run, ratios[-1], start, moved)
        for key in (key for key in start if (whole[key] != start[key]).any()):
            assert_close(moved[key], with_element(start, key, place, whole[key][place])[key])
    assert min(ratios) < 0


@cases("surveillance", slow=[ONE, LONG, GAUSSIAN, "covariates alone"])
def test_covariates(name):
    """The directions are the step's own choice. They must hold δ, and θ must follow its mean."""
    dense = dense_of(name)
    case, start = dense.case, dense.start
    step, moves = Step(case, with_laplace(covariates.move_regressions)), []
    for seed in range(30):
        step.reseed(seed)
        x = step(None, {OUTER: ACCEPT}).position
        assert_close(
            x["theta"] - start["theta"], dense.follow * (dense.mean(x) - dense.mean(start))
        )
        moves.append(flat(x) - flat(start))
    directions = linalg.orth(np.transpose(moves), 1e-9).T
    for alone in dense.directions("delta", dense.follow):
        assert_close(directions @ alone @ directions, alone)
    kept = dense.memory(step, {OUTER: ACCEPT}, directions, step.names("normal"))
    assert np.trace(kept) < len(kept) / 10
    assert_corrected(step, {}, approximated(case, case.log_joint)[1])


def normal_law(step, position, noise, normal, name, site):
    """Of one element's proposal, which is affine in its own normal variate."""
    centre, beyond = (
        np.atleast_2d(step(position, noise | {normal: z}).position[name])[site] for z in (0, 1)
    )
    return stats.norm(centre, beyond - centre)


@every_case
def test_late_reports(name):
    step = Step(named(name), with_laplace(move_of(ReportErrors)))
    normal, uniform, key = "move.normal", "move.uniform", "report_error"

    def proposal(site, before, after, alone, whole):
        forth, back = (normal_law(step, x, alone, normal, key, site) for x in (before, after))
        old, new = before[key][site], after[key][site]
        assert_close(forth.mean() + forth.std() * step.noise(normal)[site], new)
        return {normal: (old - back.mean()) / back.std()}, back.logpdf(old) - forth.logpdf(new)

    assert_walk(step, uniform, list(np.ndindex(step.noise(uniform).shape)), {}, proposal)


@every_case
def test_outliers(name):
    assert_sparse_moves(named(name), move_of(OutlierEffect), "outlier")


@every_case
def test_exchange(name):
    """An effect and the rough trend keep their sum. The rest shifts by a multiple of a jump."""
    case = named(name)
    step = Step(case, own_moves.jump)
    kinds = [("outlier", "rough"), ("shock", "shared_rough")][: case.problem.data.places]
    uniforms = np.reshape(step.names("uniform"), (-1, 3))
    for names, own, normal in zip(kinds, uniforms, step.names("normal"), strict=True):
        assert_exchanges(step, *names, *own, normal, dict.fromkeys(uniforms[:, 2], REFUSE))


def assert_exchanges(step, effect, rough, side, kind, uniform, normal, refused):
    case, start = step.case, step.case.state.position
    on, seen = np.atleast_2d(start[effect] != 0), case.problem.data.observed > 0
    seen = seen.any(axis=0, keepdims=True) if effect == "shock" else seen
    reported = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1] & case.live(effect)

    def proposal(site, before, after, alone, whole):
        """Either no effect, or a normal draw of the trend, at even odds."""
        old, new = (np.atleast_2d(x[rough])[site] for x in (before, after))
        was_on, is_on = (np.atleast_2d(x[effect])[site] != 0 for x in (before, after))
        fresh = alone | {kind: 0.501}
        forth, back = (normal_law(step, x, fresh, normal, rough, site) for x in (before, after))
        assert is_on == (alone[kind] > 0.5)
        assert_close((after["theta"] - before["theta"])[case.problem.data.observed > 0], 0)
        reverse = {kind: 0.501 if was_on else 0.499, normal: (old - back.mean()) / back.std()}
        return reverse, was_on * back.logpdf(old) - is_on * forth.logpdf(new)

    visits = np.zeros(on.shape)
    for half in 0.499, 0.501:
        noise = refused | {side: half, kind: 0.501}
        cells = step(None, noise | {uniform: ACCEPT}).position[effect] != start[effect]
        visits += cells
        for share, where in (0.501, cells), (0.499, cells & on):
            sites = list(map(tuple, np.argwhere(np.atleast_2d(where))))
            assert_walk(step, uniform, sites, noise | {kind: share}, proposal)
    assert (visits == reported).all()


@every_case
def test_a_break(name):
    """Each explanation has the chance that its dense marginal likelihood gives it."""
    dense = dense_of(name)
    for prefix, effect in [("", "outlier"), ("shared_", "shock")][: 1 + ("shock" in dense.start)]:

        def explain(noise, state, problem, is_shared=bool(prefix)):
            cells = own_moves.approximate(state, problem).cells
            stack = Stack(problem, is_shared)
            return stack_steps.redraw_weights(noise, Collapsed(state), stack, cells)[0].stale

        step = Step(dense.case, explain)
        for share in 0.05, 0.5, 0.999:
            assert_explained(step, dense, prefix, effect, share)


def test_a_break_is_sought_after_a_gap_and_in_the_newest_cells():
    values = np.r_[np.zeros(20), np.full(20, 3.0)] + 0.01 * np.cos(np.arange(40))
    weight = np.r_[np.ones(15), np.zeros(5), np.ones(15), np.zeros(5)] * 100
    chances = np.asarray(breaks._chances(values[None] * (weight > 0), weight[None]))[0] / 2
    assert chances.min() > 0
    assert_close([chances[20], chances[31:35].sum()], 0.5, 1e-3)


def test_no_other_step_can_read_what_a_break_leaves_stale():
    case = named("surveillance")

    def break_then_split(state):
        noise, cells = Noise(float, {}), own_moves.approximate(state, case.problem).cells
        stack = Stack(case.problem, is_shared=False)
        left, _ = stack_steps.redraw_weights(noise, Collapsed(state), stack, cells)
        return stack_steps.split_processes(noise, left, case.problem)

    with pytest.raises(AttributeError, match="'Collapsed' object has no attribute 'position'"):
        jax.eval_shape(break_then_split, case.state)


def assert_explained(step, dense, prefix, effect, share):
    rough, start, (where, which) = f"{prefix}rough", dense.start, step.names("uniform")
    tails = dense.case.state.tail_weights[rough]

    def run(uniform, position=None):
        return step(position, {where: share, which: uniform})

    # The lowest rung shows the cell. It must not depend on what is integrated out.
    cells = np.argwhere(run(0).tail_weights[rough] != tails)
    directions = dense.trend(bool(prefix), dense.follow)
    moved = flat(start) + np.random.default_rng(0).normal(size=len(directions)) @ directions
    for elsewhere in dense.named(moved), run(0).position, run(1 - 1e-9).position:
        assert (np.argwhere(run(0, elsewhere).tail_weights[rough] != tails) == cells).all()
    assert len(cells) == len(tails)

    row, first = cells[-1]
    ladder = np.log(run(0).tail_weights[rough][row, first]) + 1.5 * np.arange(10)
    assert -12 <= ladder[0] < -10.5
    assert_close(np.abs(ladder - np.log(tails[row, first])).min(), 0)
    span = np.zeros(tails.shape, bool)
    span[row, first : first + 4] = True
    chances = explanations(dense, prefix, effect, span, np.exp(ladder))
    ends = np.cumsum(chances).reshape(chances.shape)
    likely = np.argwhere(chances > 1e-4)
    assert len(likely) > 3
    for *pattern, rung in likely:
        end, chance = ends[*pattern, rung], chances[*pattern, rung]
        for out in run(end - chance + TOLERANCE), run(end - TOLERANCE):
            sizes = np.atleast_2d(out.position[effect])
            assert (sizes[span] != 0).tolist() == pattern[: span.sum()]
            assert_close(sizes[row, ~span[row]], np.atleast_2d(start[effect])[row, ~span[row]])
            assert_close(np.log(out.tail_weights[rough][row, first]), ladder[rung])


def explanations(dense, prefix, effect, span, ladder):
    """The chance of each pattern of sparse effects in the span, and of each ξ at its first cell."""
    case, start, (row, first) = dense.case, dense.start, np.argwhere(span)[0]
    span, rough = span.reshape(start[effect].shape), f"{prefix}rough"
    # From sparse effects of almost no size, so that to have none is to leave out a direction.
    x = start | {effect: np.where(span, 1e-30, start[effect])}
    x["theta"] = x["theta"] + dense.follow * (dense.mean(x) - dense.mean(start))
    own = list(dense.directions(effect, dense.follow, span))
    others = [
        d for d in dense.trend(bool(prefix), dense.follow) if not dense.named(d)[effect][span].any()
    ]
    directions = np.array(own + others)
    slope, precision = directions @ dense.slope(flat(x)), dense.gaussian(x, directions)[1]

    process = next(each for each in case.problem.all(Process) if each.name == rough)
    (phi,), variance = jax.device_get(process.transition(x, case.problem.data))

    def innovation(position):
        values = np.atleast_2d(position[rough])[row]
        return (values[first] - phi[0, first] * values[first - 1]) / variance[row, first] ** 0.5

    centre, loading = innovation(x), np.array([innovation(dense.named(d)) for d in directions])
    rate, scale = start[f"{effect}_rate"], getattr(case.model.priors, f"{effect}_scale")
    none = np.log((1 - rate) / (rate * stats.norm.pdf(0, 0, scale)))
    densities = np.zeros((2, 2, 2, 2, len(ladder)))
    for *pattern, rung in np.ndindex(densities.shape):
        kept = np.r_[pattern[: len(own)], np.ones(len(others))] > 0
        change = ladder[rung] - case.state.tail_weights[rough][row, first]
        linear = (slope - change * centre * loading)[kept]
        matrix = (precision + change * np.outer(loading, loading))[np.ix_(kept, kept)]
        density = linear @ np.linalg.solve(matrix, linear) - change * centre**2
        density = (density - np.linalg.slogdet(matrix / (2 * np.pi))[1]) / 2 + none * (~kept).sum()
        density += stats.bernoulli.logpmf(pattern[len(own) :], rate).sum()  # past the last cell
        density += stats.gamma.logpdf(ladder[rung], 1.5, scale=1 / 1.5) + 1.5 * np.log(ladder[rung])
        densities[*pattern, rung] = density
    return special.softmax(densities)


def test_the_steps_are_chained(monkeypatch):
    """Each gets the state, and any approximation, that the one before it left."""
    case, calls = named("surveillance"), []
    own = ["redraw_weights", "walk_blocks", "update_stack"]
    steps = {
        stack_steps: [*own, "split_processes", "draw_theta"],
        sweep: ["move_own", "move_processes", "move_regressions"],
    }

    def record(name):
        def spy(noise, state, problem=None, *laplace, **_):
            laplace = () if name in steps[stack_steps] else laplace
            state = state.stale if name in own else state
            left = state.replace(), *(object() for _ in laplace)
            calls.append((name, (state, *laplace), left))
            if name in own[:2]:
                return Collapsed(*left), {}
            return left[0] if name in ("split_processes", "draw_theta") else (*left, {})

        return spy

    monkeypatch.setattr(sweep, "approximate", lambda state, problem: None)
    monkeypatch.setattr(stack_steps, "augment", lambda noise, state, problem: None)
    monkeypatch.setattr(stack_steps, "in_turn", every_turn)
    for module, names in steps.items():
        for name in names:
            monkeypatch.setattr(module, name, record(name))
    stacks = [*own, "split_processes", *own, "draw_theta"]
    runs = (stack_steps.update_stacks, stacks), (sweep.move_terms, steps[sweep])
    for run, expected in runs:
        calls.clear()
        *last, _ = run(Noise(float, {}), case.state, case.problem)
        names, given, left = zip(*calls, strict=True)
        assert list(names) == expected
        for got, handed in zip((*given, last), ((case.state, None), *left), strict=True):
            assert all(a is b for a, b in zip(got, handed, strict=False))
