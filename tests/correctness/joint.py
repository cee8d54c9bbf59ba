"""The joint-distribution (Geweke) check of a whole sweep.

Thousands of lanes each start from an exact draw of parameters and data, made in NumPy. They then
alternate the sweep with a fresh draw of the data. If the sweep is right, every lane keeps the
joint distribution, so each statistic has the same mean at the end as at the start.

Data are drawn season by season, as a forecast draws them, and the sweep sees them as a fit would.
So a term that reads earlier counts is checked to give the posterior of the model that forecasts.

A component keeps the constants that it took from the case's own data, as ``Scaling`` does.

A new family, term or move needs no edit here. A family can have a line in ``OBSERVE``, so that
its counts come from code other than its own.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

import jaxfts
from jaxfts.assembly.building import assemble
from jaxfts.assembly.specification import family_name
from jaxfts.compiling.fusion import fusing
from jaxfts.compiling.program import fusion_options
from jaxfts.families.poisson import POISSON_DISPERSION
from jaxfts.inference.adaptation import initial_state
from jaxfts.model.blocks.gaussian import NoiseBlock
from jaxfts.model.inputs.seasons import seasons_of
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.parameters.supports import Positive
from jaxfts.model.simulation import Path, draw_prior
from jaxfts.model.start import nothing_given
from jaxfts.model.state import State
from jaxfts.model.user.blocks import DeclaredBlock
from jaxfts.sampling.chunk import Lanes, advance
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from jaxfts.terms.seasonal.curve import RECENT
from jaxfts.terms.seasonal.predictors.effects import Effects
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.series import Series
from jaxfts.terms.seasonal.weights.shrinkage import SeasonalMean, Shrunk
from jaxfts.terms.seasonal.weights.terms import LinearTerm
from jaxfts.terms.sparse.effect import SparseEffect
from jaxfts.terms.temporal.trend_parts import TrendPart
from tests.correctness.cases import SWITCHES, inputs_for

FALSE_ALARMS = 1e-3  # of one check, over all its statistics
# Heavy-tailed priors sometimes overflow. Keeping only data sets below this is a condition on the
# data alone, so it leaves each posterior as it is.
LARGEST_COUNT = 1e6
PRIORS = jaxfts.Priors(
    dispersion_scale=5,
    dispersion_max=60,
    noise_scale=0.3,
    nu_min=3,
    nu_max=30,
    shrinkage_shape=8,
    shrinkage_rate=4,
    effect_scale=0.5,
    roughness_floor=0.05,
    season_spread=0.7,
    shock_a=2,
    shock_b=8,
    shock_scale=0.6,
    outlier_a=2,
    outlier_b=10,
    outlier_scale=0.8,
    trend_scale=0.3,
    trend_length=0.3,
    covariate_scale=0.4,
    drift_scale=0.5,
    drift_a=8,
    drift_b=2,
)
FIXED = {"r": 4.0, "sigma_eps": 0.35, "phi": -0.4, "nu": 5.0}


def _negative_binomial(rng, theta, r):
    rate = np.exp(np.minimum(theta, 600)) * rng.gamma(r, 1 / r, theta.shape)
    return rng.poisson(np.minimum(rate, 1e3 * LARGEST_COUNT))


# Counts given θ, with the signature of ``ObservationModel.draw``.
OBSERVE = {
    "negative_binomial": lambda rng, x, given: _negative_binomial(rng, x, given.parameters["r"]),
    "poisson": lambda rng, x, given: _negative_binomial(rng, x, POISSON_DISPERSION),
    "binomial": lambda rng, x, given: rng.binomial(given.trials.astype(int), special.expit(x)),
    "gaussian": lambda rng, x, given: given.exposure * (given.root_scale * x) ** 2,
    "normal": lambda rng, x, given: given.origin + given.root_scale * x,
    "Logistic": lambda rng, x, given: _negative_binomial(
        rng, x, given.parameters["size"].reshape(-1, 1, 1)
    ),
    "ZeroInflated": lambda rng, x, given: (
        _negative_binomial(rng, x, given.parameters["size"])
        * (rng.random(x.shape) > given.parameters["gate"].reshape(-1, 1, 1))
    ),
}


@dataclass(frozen=True)
class Case:
    """A small problem with missing cells, a missing season and an open last season."""

    family: str | jaxfts.Family = "negative_binomial"
    places: int = 1
    predictors: int = 0
    # Or "known", which is not orthonormal; "plane", in two dimensions; or "harmonic", which is what
    # a trend has with a short history.
    basis: str = "learned"
    padding: int = 0
    seasons: int = 5
    points: int = 7
    factors: int = 3
    priors: jaxfts.Priors = PRIORS
    carry_over: str = "learned"  # or "held", as ``Model()`` would have it with so few seasons
    platform: str = "cpu"  # whose variants of the steps are run
    terms: tuple[str, ...] = ()  # of ``cases.TERMS``
    fixed: tuple[str, ...] = ()  # of ``FIXED``
    ar_order: int = 1
    drift: bool = False
    stochastic_volatility: bool = False
    added: tuple[jaxfts.Term, ...] = ()
    is_seasonal: bool = True  # or else the added terms are all that it has
    sweeps: int = 0  # made before; from ``FIRST_SWEEPS`` on, some moves take turns

    def __str__(self):
        name = f"{self.family}-{self.places}places-{self.predictors}predictors-{self.basis}"
        name += "-held" * (self.carry_over == "held") + "-gpu" * (self.platform == "gpu")
        name += "".join(f"-{term}" for term in (*self.terms, *self.added))
        name += "".join(f"-fixed_{each}" for each in self.fixed)
        name += f"-order_{self.ar_order}" * (self.ar_order != 1) + "-drift" * self.drift
        name += "-no_season" * (not self.is_seasonal) + "-own_priors" * bool(
            self.priors.distributions
        )
        name += "-stochastic_volatility" * self.stochastic_volatility + "-in_turn" * bool(
            self.sweeps
        )
        return name + "-default_priors" * (self.priors == jaxfts.Priors())

    def job(self, **settings):
        rng, shape = np.random.default_rng(0), (self.places, self.seasons, self.points)
        values = rng.integers(1, 12, shape).astype(float)
        values[rng.random(shape) < 0.1] = np.nan
        values[0, 1] = np.nan
        for place in range(self.places):
            values[place, -1, max(3 - 2 * place, 0) :] = np.nan
        points = np.sort(rng.random(self.points))
        curves = jaxfts.Curves(
            values,
            rng.uniform(1, 2, shape),
            points=rng.random((self.points, 2)) if self.basis == "plane" else points,
            predictors=rng.normal(size=(*shape[:2], self.predictors)) if self.predictors else None,
            trials=rng.integers(12, 60, shape),
            **inputs_for(self.terms, values),
        )
        if self.family == "normal":
            releases = None if curves.releases is None else curves.releases / 3 - 2
            real = {"values": values / 3 - 2, "releases": releases, "integer": False}
            curves = curves.replace(**real, exposure=None, trials=None)
        known = np.vander(points + 0.3, self.factors) / 2 if self.basis == "known" else None
        model = jaxfts.Model(
            self.family,
            self.factors,
            basis=known,
            priors=self.priors,
            fixed={name: FIXED[name] for name in self.fixed},
            carry_over="always" if self.carry_over == "learned" else True,
            ar_order=self.ar_order,
            drift=self.drift,
            stochastic_volatility=self.stochastic_volatility,
            **{name: name in self.terms for name in SWITCHES},
        )
        if not self.is_seasonal:
            model = jaxfts.Model(self.family, priors=self.priors, terms=[])
        return Job.new(
            curves, model.add(*self.added), Settings(**settings), self.seasons + self.padding
        )


class Joint(NamedTuple):
    """Each lane's parameters and data, in the units and shapes of ``model.simulation``."""

    draws: dict
    values: np.ndarray  # the user's counts, (lanes, places, seasons, points), NaN if unobserved
    counts: np.ndarray  # what the sampler reads in their place, and zero if unobserved

    def take(self, lanes):
        return jax.tree.map(lambda leaf: leaf[lanes], self)


def seasons_with(job, values):
    """The job's seasons, with each lane's own counts."""
    seasons = []
    for season in seasons_of(job.curves):
        previous = seasons[-1] if seasons else None
        seasons.append(replace(season, values=values[..., season.index, :], previous=previous))
    return seasons


def path_of(job, draws, rng):
    """As a fit's would be, with no padding."""
    return Path(assemble(job.curves, job.model, job.scaling), job.scaling, draws, rng)


def draw_data(rng, job, draws, values):
    """Fresh θ and counts in place of ``values``, and whether each lane's are small enough to keep.

    The AR errors stay as they are, so β follows any term that reads earlier counts.
    """
    family, draws = job.problem.one(ObservationModel), jax.tree.map(np.copy, draws)
    observe = OBSERVE.get(family_name(job.model), family.draw)
    readers = [term for term in job.problem.all(LinearTerm) if term.reads_counts]
    seen = np.isfinite(job.curves.values)
    theta, fresh = np.zeros(values.shape), np.full(values.shape, np.nan)
    draws = draws | {"theta": theta}
    path = path_of(job, draws, rng)
    for i, (old, new) in enumerate(
        zip(*(seasons_with(job, x) for x in (values, fresh)), strict=True)
    ):
        for term in readers:
            draws["beta"][:, :, i] += term.step(draws, new) - term.step(draws, old)
        path.enter(new)
        given = path.counts(new, new.exists).given
        theta[:, :, i] = rng.normal(path.curve() + sum(path.noises().values()), given.noise_scale)
        new.values[:] = np.where(seen[:, i], observe(rng, theta[:, :, i], given), np.nan)
    counts = np.where(seen, theta if family.observes_theta else fresh, 0)
    return Joint(draws, fresh, counts), (np.abs(counts) < LARGEST_COUNT).all(axis=(1, 2, 3))


def draw_joint(rng, job, lanes):
    """These many draws of every parameter, each with its data."""
    found, seasons, wanted = [], seasons_of(job.curves), lanes
    while wanted > 0:
        prior = draw_prior(rng, job.problem, job.scaling, seasons, round(1.2 * wanted) + 20)
        joint, kept = draw_data(rng, job, *prior)
        assert kept.any(), "these priors give no data set that is small enough"
        found.append(joint.take(kept))
        wanted -= kept.sum()
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:lanes], *found)


def _for_sampler(job, values, dims):
    """With zeros for the seasons that only pad, and with each place's cells along one axis."""
    sizes, padding = job.schema.sizes, job.problem.data.seasons - len(job.curves.seasons)
    axes = [x for dim in dims for x in (("season", "point") if dim == "cell" else (dim,))]
    padded = np.pad(values, [(0, 0), *((padding * (axis == "season"), 0) for axis in axes)])
    return padded.reshape(len(values), *(sizes[dim] for dim in dims))


def positions(job, joint):
    """Each lane's parameters, as the sampler holds them."""
    own, parameters = job.problem.in_own_units(joint.draws), job.schema.parameters
    return {name: _for_sampler(job, own[name], each.dims) for name, each in parameters.items()}


def refitted(term, seasons):
    """The predictors that a fit to these seasons would give a term that reads their counts."""
    return term.history(seasons) / getattr(term, "units", 1)


def problems(job, joint):
    """What a fit to each lane's data would sample from, but with the job's own ``Scaling``."""
    lanes, seasons = len(joint.counts), seasons_with(job, joint.values)
    tiled = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (lanes, *leaf.shape)), job.problem)
    components = list(tiled.components)
    for i, term in enumerate(job.problem.components):
        if isinstance(term, LinearTerm) and term.reads_counts:
            predictors = _for_sampler(
                job, refitted(term, seasons), ("place", "season", *term.sizes())
            )
            components[i] = components[i].replace(predictors=predictors)
    data = tiled.data.replace(counts=_for_sampler(job, joint.counts, ("place", "cell")))
    return tiled.replace(data=data, components=tuple(components))


def parameter_statistics(job, draws):
    """Every parameter, though only the ends of a long one; and those that a prior ties together."""
    problem, found = job.problem, {}
    own = problem.in_own_units(draws)
    for name, each in problem.parameters().items():
        values = np.log(own[name]) if isinstance(each.support, Positive) else own[name]
        if "cell" in each.dims:
            powers = values != 0, values, values**2
            values = np.stack([power.mean(axis=(-2, -1)) for power in powers], axis=-1)
        for axis, dim in enumerate(each.dims, start=1):
            values = values.take([0, -1], axis) if dim in ("season", "point") else values
        found[name] = values
    for each in problem.all(Shrunk):
        found[f"{each.scales}_ratio"] = np.diff(found[each.scales])
    for each in problem.all(Series):
        found[f"{each.scale}_over_sigma_eta"] = found[each.scale] - found["sigma_eta"]
    for each in problem.all(SeasonalMean):
        values = own[each.name].reshape(len(own[each.name]), -1, problem.sizes()["factor"])
        found[f"{each.name}_standard"] = values / own[each.scales][:, None]
    for each in problem.all(Effects):
        found[f"{each.name}_standard"] = own[each.name] / own[each.local_scale]
        found[f"{each.local_scale}_ratio"] = (
            found[each.local_scale] - found[each.row_scale][..., None]
        )
    for each in problem.all(LearnedBasis):
        frame = each.splines.T @ own["basis"]
        np.testing.assert_allclose(each.splines @ frame, own["basis"], atol=1e-10)
        found |= {"roughness": each.penalty @ frame**2, "frame": frame[:, [0, -1]]}
    return found


def noise_scales(draws):
    return (draws["sigma_eps"][..., None] * np.exp(draws.get("noise_volatility", 0)))[..., None]


def volatility_statistics(draws, residuals):
    """Of the noise's volatility: its innovations, and how θ's residuals go with it."""
    if "noise_volatility" not in draws:
        return {}
    values = draws["noise_volatility"] / draws["sigma_noise"][:, None, None]
    phi = draws["phi_noise"][:, None, None]
    innovations = (values[..., 1:] - phi * values[..., :-1]) / np.sqrt(1 - phi**2)
    squares = ((residuals / noise_scales(draws)) ** 2).mean(axis=3)
    return {
        "noise_energy": (innovations**2).mean(axis=2),
        "noise_memory": (innovations * values[..., :-1]).mean(axis=(1, 2)),
        "noise_level": values.mean(axis=2) * np.log(draws["sigma_eps"]),
        "noise_by_residual": (values * (squares - 1)).mean(axis=2),
    }


def standard_innovations(term, errors, draws):
    """By the lattice recursion: what each lag leaves of the errors, forwards and backwards."""
    forwards, backwards, spread = errors.copy(), errors.copy(), np.ones_like(errors)
    for lag, each in enumerate(term.partials(draws), 1):
        partial, ahead, behind = (
            each[:, None, None],
            forwards[:, :, lag:],
            backwards[:, :, lag - 1 : -1],
        )
        forwards[:, :, lag:], backwards[:, :, lag:] = (
            ahead - partial * behind,
            behind - partial * ahead,
        )
        spread[:, :, :lag] /= np.sqrt(1 - partial**2)
    return forwards / spread / term.drawn_scales(draws)[:, :, None]


def declared_standard(term, job, draws):
    """A declared block's innovations, noises or coefficients, over their prior scale."""
    problem = assemble(job.curves, job.model, job.scaling)
    term = next(each for each in problem.all(DeclaredBlock) if each.name == term.name)

    def standard(position):
        if isinstance(term, NoiseBlock):
            return term.share(position, problem.data) / term.variance(position, problem.data) ** 0.5
        return term.standardised(State(position, {}, 0), problem)[0]

    shapes = {each.name: problem.shape(each) for each in term.parameters()}
    with jax.enable_x64(True):
        return np.asarray(
            jax.vmap(standard)({k: draws[k].reshape(-1, *x) for k, x in shapes.items()})
        )


def trend_statistics(job, draws, residuals):
    """Of the terms that can explain the same curves, each standardised, and of their products."""
    problem, found, lanes = job.problem, {}, len(residuals)

    def cells(values):
        return values.reshape(lanes, -1, residuals[0, 0].size)

    def lagged(values):
        return np.pad(values[..., :-1], ((0, 0), (0, 0), (1, 0)))

    standard, time = {}, np.arange(residuals[0, 0].size)
    for each in problem.all(DeclaredBlock):
        standard[each.name] = own = declared_standard(each, job, draws)
        found[f"{each.name}_energy"] = np.log1p(own**2).mean(axis=(1, 2))
        found[f"{each.name}_ends"] = own[..., [0, -1]]
        if "cell" not in each.dims():
            del standard[each.name]
    for each in problem.all(TrendPart):
        name, values = each.name, cells(draws[each.name])
        scale, phi, psi = (
            draws.get(f"{key}_{name}", np.zeros(lanes))[:, None, None]
            for key in ("sigma", "phi", "psi")
        )
        if not each.is_shared:
            scale = scale * np.exp(draws["volatility"]).repeat(problem.data.points, axis=2)
        if f"cos_{name}" in draws:
            swing = np.column_stack([draws[f"cos_{name}"], draws[f"sin_{name}"]]) @ each.waves
            scale = scale * np.exp(np.tile(swing, len(job.curves.seasons)))[:, None]
        phi, psi = phi * (time > 0), psi * (time > 1)
        raw = values - phi * (1 - psi) * lagged(values) - psi * lagged(lagged(values))
        standard[name] = own = raw / (scale * np.sqrt((1 - phi**2) * (1 - psi**2)))
        found[f"{name}_innovation"] = own[..., [0, 1, job.problem.data.points, -1]]
        found[f"{name}_energy"] = np.log1p(own**2).mean(axis=2)
        found[f"{name}_memory"] = (np.tanh(own) * np.tanh(lagged(own))).mean(axis=(1, 2))
    if "bend" in draws:
        found["bend_standard"] = draws["bend"] / draws["sigma_bend"][:, None]
        found["bend_energy"] = np.log1p(found["bend_standard"] ** 2).mean(axis=1)
    for each in problem.all(SparseEffect):
        standard[each.name] = own = cells(draws[each.name]) / each.scale
        found[f"{each.name}_excess"] = (own != 0).mean(axis=(1, 2)) - draws[each.rate]
    standard["residual"] = cells(residuals / noise_scales(draws))
    for (first, left), (second, right) in combinations(standard.items(), 2):
        found[f"{first}_by_{second}"] = (np.tanh(left) * np.tanh(right)).mean(axis=(1, 2))
    return found


def path_statistics(job, joint):
    """Of the innovations, of θ's residuals, and of how the counts sit about θ."""
    problem, draws, seasons = job.problem, joint.draws, seasons_with(job, joint.values)
    path, means, series = path_of(job, draws, np.random.default_rng(0)), [], []
    for season in seasons:
        path.enter(season)
        means.append(path.curve() + sum(path.noises().values()))
        series.append(path.present.get(RECENT, [{}])[0])
    mean, seen = np.stack(means, axis=2), np.isfinite(job.curves.values)
    residual = ((draws["theta"] - mean) / noise_scales(draws))[:, seen]
    anchor = problem.one(ObservationModel).guess_theta(
        problem.data.replace(counts=joint.counts, trials=job.curves.trials)
    )
    misfit = np.tanh(anchor - draws["theta"])[:, seen]
    found = {
        "forecast": mean[:, :, -1, -1],
        "residual_mean": residual.mean(axis=1),
        "residual_square": (residual**2).mean(axis=1),
        "misfit_mean": misfit.mean(axis=1),
        "misfit_square": (misfit**2).mean(axis=1),
        "residual_by_misfit": (residual * misfit).mean(axis=1),
    } | trend_statistics(job, draws, draws["theta"] - mean)
    found |= volatility_statistics(draws, draws["theta"] - mean)
    innovations = {}
    for each in problem.all(Series):
        nu = draws["nu"][:, None, None, None]
        errors = np.stack([values[each.name] for values in series], axis=2)
        innovations[each.name] = standard = standard_innovations(each, errors, draws)
        for lag in range(2, each.order + 1):
            memory = np.tanh(standard[:, :, lag:]) * np.tanh(standard[:, :, :-lag])
            found[f"{each.name}_memory_{lag}"] = memory.mean(axis=(1, 2))
        weights = (nu + 1) / (nu + standard**2)  # the mean of ξ
        found[f"{each.name}_innovation"] = standard[:, :, [0, -1]]
        found[f"{each.name}_energy"] = (weights * standard**2).mean(axis=2)
        found[f"{each.name}_weight"] = np.log(weights).mean(axis=(1, 2, 3))
    for term in problem.all(LinearTerm):
        share = np.stack([term.step(draws, season) for season in seasons], axis=-2)
        product = np.tanh(share / draws["sigma_eta"][:, None, None]) * np.tanh(innovations["beta"])
        found[f"{term.name}_by_innovation"] = product.mean(axis=(1, 2))
    return found


def statistics(job, joint):
    """Functions of the parameters and the data, each (lanes,)."""
    found = parameter_statistics(job, joint.draws) | path_statistics(job, joint)
    return {
        f"{name}{list(index)}": values[:, *index]
        for name, values in found.items()
        for index in np.ndindex(values.shape[1:])
    }


def draw_tuning(rng, job, lanes):
    """Steps away from one, so that damped and overshooting proposals are checked too."""
    shapes = jax.eval_shape(initial_state, nothing_given(job.problem), job.problem).tuning
    tuning = {name: np.full((lanes, *leaf.shape), -0.4) for name, leaf in shapes.items()}
    for name in (name for name in tuning if name.endswith("_walk")):  # which is no logarithm
        size = tuning[name].shape[1]
        tuning[name] = 0.5 * np.eye(size) + np.zeros((lanes, 1, 1)) + 0.1 * np.tri(size, k=-1)
    for name in tuning.keys() & {"terms_leaps"}:  # nearly all longer trajectories would be refused
        tuning[name][..., 0] = -1.8
    for name in tuning.keys() & {"season_step"}:
        tuning[name] = rng.choice([-0.4, 0.4], tuning[name].shape)
    return tuning


def check(case, kernel, *, lanes=3000, rounds=24, seed=0):
    """Each statistic's z-score, largest first, and the limit for ``FALSE_ALARMS``.

    Statistics are squashed to be bounded, and tested in location and in spread.
    """
    rng, job = np.random.default_rng(seed), case.job()
    joint = draw_joint(rng, job, lanes)
    first = statistics(job, joint)
    quartiles = {name: np.quantile(x, [0.25, 0.5, 0.75]) for name, x in first.items()}
    # Leave out what this case holds fixed, such as a known basis.
    quartiles = {name: q for name, q in quartiles.items() if q[2] - q[0] > 1e-9}

    def squashed(found):
        scaled = np.array([(found[name] - q[1]) / (q[2] - q[0]) for name, q in quartiles.items()])
        return np.stack([np.tanh(scaled), np.tanh(scaled) ** 2], axis=1)

    options = fusion_options(jax.devices())
    step = jax.jit(
        partial(advance, kernel=kernel, platform=case.platform), compiler_options=options
    )
    tuning, later = draw_tuning(rng, job, lanes), []
    keys = rng.integers(0, 2**32, (lanes, 2), dtype=np.uint32)
    for turn in range(rounds):
        given = Lanes(problems(job, joint), keys)
        tuning["anchor"] = job.problem.one(ObservationModel).guess_theta(given.problem.data)
        state = State(positions(job, joint), tuning, np.full(lanes, case.sweeps + turn, np.int32))
        with jax.enable_x64(True), fusing(options is not None):
            state = jax.device_get(step(given, state, np.ones(1, np.int32), np.int32(0)).state)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
        assert all((state.position[name] == FIXED[name]).all() for name in case.fixed)
        joint = joint._replace(
            draws=job.schema.for_user(job.problem.in_users_units(state.position))
        )
        if turn >= rounds // 3:
            later.append(squashed(statistics(job, joint)))
        fresh, kept = draw_data(rng, job, joint.draws, joint.values)
        joint = jax.tree.map(
            lambda new, old, kept=kept: np.where(kept, new.T, old.T).T, fresh, joint
        )

    change = np.mean(later, axis=0) - squashed(first)
    scores = change.mean(axis=-1) / stats.sem(change, axis=-1)
    worst = dict(zip(quartiles, np.abs(scores).max(axis=1), strict=True))
    limit = stats.norm.isf(FALSE_ALARMS / 2 / scores.size)
    return dict(sorted(worst.items(), key=lambda item: -item[1])), limit
