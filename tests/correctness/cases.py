"""Tiny problems at the real settings, K = 6 and the default priors, and positions in them.

Each has scattered gaps, a season that one place never reported, and an open last season.
"""

from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxfts
from jaxfts.inference.adaptation import initial_state
from jaxfts.model.blocks.cell_terms import CellTerm
from jaxfts.model.blocks.process import Process
from jaxfts.model.density import log_joint
from jaxfts.model.parameters.supports import Interval, Positive
from jaxfts.numerics.splines import ThinPlate
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from jaxfts.terms.seasonal.shapes.known import KnownBasis
from jaxfts.terms.seasonal.weights.series import Series
from jaxfts.terms.sparse.effect import SparseEffect
from jaxfts.terms.temporal.mean_season import Bends

SEASONS, POINTS, FACTORS = 4, 9, 6
# Of a log density. The library's log Γ is a series that is good to 1e-10, and it is summed.
TOLERANCE = 1e-7
# No value is a default, and none is one, which would hide a power or a reciprocal.
OTHER_PRIORS = {
    "dispersion_scale": 3.0,
    "dispersion_max": 400.0,
    "noise_scale": 0.3,
    "noise_max": 12.0,
    "phi_a": 1.5,
    "phi_b": 3.5,
    "nu_min": 3.0,
    "nu_max": 40.0,
    "shrinkage_shape": 3.0,
    "shrinkage_rate": 1.7,
    "effect_scale": 0.4,
    "roughness_floor": 0.2,
    "season_spread": 0.6,
    "shock_a": 2.5,
    "shock_b": 9.0,
    "shock_scale": 0.7,
    "outlier_a": 1.8,
    "outlier_b": 6.0,
    "outlier_scale": 0.9,
    "trend_scale": 0.35,
    "trend_length": 0.3,
    "covariate_scale": 0.6,
    "lag_shape": 1.7,
    "drift_scale": 0.45,
    "drift_a": 6.0,
    "drift_b": 2.5,
    "noise_spread": 0.8,
}
_QUICK = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
}
SWITCHES = "trend", "outliers", "late_reports"
TERMS = (*SWITCHES, "covariates")  # those that the paper does not have
SURVEILLANCE = {"terms": TERMS, "basis": "harmonic", "priors": OTHER_PRIORS}
# Each lies beyond the bounds of the other priors.
FIXED = {"r": 450.0, "sigma_eps": 13.0, "phi": -0.3, "nu": 1.5}
FIXED_CASES = {
    f"fixed {name}": {"places": 2, "priors": OTHER_PRIORS, "fixed": {name: value}}
    for name, value in {"r": 7.0, "sigma_eps": 0.2, "phi": -0.3, "nu": 1.5}.items()
} | {"all fixed": {"priors": OTHER_PRIORS, "fixed": FIXED}}
OPTIONS = {"ar_order": 2, "drift": True, "stochastic_volatility": True}
_WITH_OPTIONS = {"predictors": True, "priors": OTHER_PRIORS, "options": OPTIONS}
OPTION_CASES = {
    "options": _WITH_OPTIONS | {"places": 2, "padding": 1, "options": OPTIONS | {"ar_order": 3}},
    "options, known basis": _WITH_OPTIONS
    | {"family": "binomial", "basis": "known", "fixed": {"phi": -0.3}},
    "options, normal": _WITH_OPTIONS | {"family": "normal", "padding": 1},
    "options with a trend": SURVEILLANCE | _WITH_OPTIONS | {"places": 2, "padding": 1},
    "no autoregression": {"places": 2, "options": {"ar_order": 0}},
}
CASES = {
    "one": {},
    "several": {"places": 3, "predictors": True, "padding": 1},
    "other priors": {"places": 2, "predictors": True, "priors": OTHER_PRIORS},
    "binomial, known basis": {"family": "binomial", "basis": "known", "predictors": True},
    "gaussian": {"family": "gaussian", "places": 2},
    "held carry-over": {"places": 2, "predictors": True, "carry_over": True},
    "poisson": {"family": "poisson"},
    "surveillance": SURVEILLANCE | {"places": 2, "padding": 1},
    "covariates alone": {"terms": ["covariates"], "basis": "planar"},
    "one with a trend": {"terms": TERMS, "basis": "known", "predictors": True},
    "long history": {"terms": TERMS, "places": 2, "padding": 1, "long_history": True},
    "gaussian with a trend": SURVEILLANCE | {"family": "gaussian", "places": 3},
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def compiled(function):
    """The data are so small that compiling is the whole cost, so it is not optimised."""
    quick = jax.jit(lambda *given: function(*given), compiler_options=_QUICK)  # traced afresh
    return lambda *arguments: jax.tree.map(np.asarray, quick(*arguments))


def assert_close(actual, expected, tolerance=TOLERANCE):
    error = np.abs(np.subtract(actual, expected)).max()
    assert error < tolerance, f"off by {error:.3g}"


def assert_constant(values):
    assert len(values) > 1
    assert_close(np.subtract(values, values[0]), 0)


def assert_same(position, other):
    assert position.keys() == other.keys()
    for name, values in position.items():
        assert np.abs(values - other[name]).max() < TOLERANCE, name


def cases(*names, slow=()):
    slow = [pytest.param(name, marks=pytest.mark.slow) for name in slow]
    return pytest.mark.parametrize("name", [*names, *slow])


@cache
def named(name):
    return Case(**(CASES | FIXED_CASES | OPTION_CASES)[name])


def inputs_for(terms, counts):
    """Arguments of ``Curves``: two covariates in odd units, and a release at each recent point."""
    rng, found = np.random.default_rng(1), {}
    if "covariates" in terms:
        found["covariates"] = rng.normal([20, -1], [8, 0.3], (*counts.shape, 2))
        found["covariates"][..., -1, -1, 0] = np.nan  # in a gap
    if "late_reports" in terms:
        time = np.arange(np.prod(counts.shape[-2:])).reshape(counts.shape[-2:])
        found["releases"] = [
            np.where(
                time < time.size - lag, counts * rng.uniform(0.5, 1, counts.shape) // 1, np.nan
            )
            for lag in range(14, 6, -1)
        ]
    return found


class Case:
    def __init__(
        self,
        family="negative_binomial",
        places=1,
        predictors=False,
        basis="learned",
        padding=0,
        priors=None,
        carry_over="always",
        terms=(),
        long_history=False,
        fixed=None,
        options=None,
    ):
        rng, shape = np.random.default_rng(0), (places, SEASONS, POINTS)
        exposure = rng.uniform(500, 2000, shape)
        counts = rng.poisson(exposure * rng.lognormal(-5, 0.5, shape)).astype(float)
        trials = counts + rng.integers(0, 30, shape) if family == "binomial" else None
        counts[0, 0, :2] = 0
        counts[0, 0, 5] = counts[-1, 2, 3] = counts[0, 1] = np.nan
        counts[:, -1, 6:] = counts[0, -1, 4:] = np.nan
        given = {"values": counts, "exposure": exposure, "trials": trials, "predictors": None}
        if family == "normal":
            given |= {"values": 0.37 * counts - 4, "exposure": None}
        if predictors:
            given["predictors"] = rng.normal([3, -40], [0.1, 20], (places, SEASONS, 2))
        self.given = given
        if places == 1:
            given = {name: x if x is None else x[0] for name, x in given.items()}
        points = rng.random((POINTS, 2)) if basis == "planar" else None
        given = given | inputs_for(terms, given["values"])
        self.curves = jaxfts.Curves(**given, points=points, integer=family != "normal")
        known = {"known": rng.normal(0.1, 0.3, (POINTS, FACTORS)), "harmonic": None}
        self.model = jaxfts.Model(
            family,
            FACTORS,
            basis=known.get(basis),
            priors=jaxfts.Priors(**(priors or {})),
            carry_over=carry_over,
            fixed=fixed,
            **options or {},
            **{name: name in terms for name in SWITCHES},
        )
        self.splines = None if basis in known else ThinPlate.at(self.curves.points)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("jaxfts.assembly.checks._MIN_SEASONS", 2)  # to allow a third order
            if long_history:
                patch.setattr("jaxfts.model.inputs.seasons.LONG_HISTORY", 1)
            self.job = Job.new(self.curves, self.model, Settings(), SEASONS + padding)
        self.problem, self.padding, self.long_history = self.job.problem, padding, long_history

    @cached_property
    def parameters(self):
        """Each one's declaration and shape."""
        return {k: (x, self.problem.shape(x)) for k, x in self.problem.parameters().items()}

    def position(self, seed=0, spread=0.4):
        """Every parameter at random. A larger spread gives wilder values."""
        rng, problem, x = np.random.default_rng(seed), self.problem, {}
        for name, (each, shape) in self.parameters.items():
            free = rng.normal(0, spread, shape)
            x[name] = np.exp(free) / 2 if isinstance(each.support, Positive) else free
            if isinstance(each.support, Interval):
                low, high = each.support.low, each.support.high
                odds = np.exp(2 * free) * (1 if name.startswith("phi") else 0.03)
                x[name] = np.asarray(low + (high - low) * odds / (1 + odds))
        x |= {name: np.full_like(x[name], value) for name, value in problem.fixed().items()}
        if not self.splines:
            x["basis"] = problem.one(KnownBasis).shapes
        else:
            frame = rng.normal(size=(POINTS, FACTORS)) / (1 + self.splines.penalty[:, None]) ** 0.25
            x["basis"] = self.splines.basis @ np.linalg.qr(frame).Q
        if self.model.carry_over is True:  # it is held near zero in mid-season
            x["carry_over"] = x["carry_over"] / 40
        for name in (each.name for each in problem.all(SparseEffect)):
            x[name] = x[name] * (rng.random(x[name].shape) < 0.4)
        if "bend" in x:  # each of them moves the whole curve
            x["bend"], x["sigma_bend"] = x["bend"] / POINTS, x["sigma_bend"] / POINTS
        x["theta"] = x["theta"] + self.mean(x)
        if self.model.family in ("gaussian", "normal"):
            x["theta"] = np.where(problem.data.observed, problem.data.counts, x["theta"])
        return x

    def mean(self, x):
        """Of θ."""
        shares = (each.share(x, self.problem.data) for each in self.problem.all(CellTerm))
        return self.problem.data.offset + np.asarray(sum(shares))

    def imputed(self):
        """The problem as the paper's sweep sees it after its first step."""
        data, active = self.problem.data, 1.0 * self.live("theta")
        counts = np.where(data.observed, data.counts, 7 * active)
        return self.problem.replace(data=data.replace(counts=counts, observed=active))

    def live(self, name):
        """Which of a parameter's values are not padding."""
        (parameter, shape), data = self.parameters[name], self.problem.data
        active = True
        if "season" in parameter.dims:
            active = (data.active if parameter.dims[-1] == "season" else data.active[:, None]) > 0
        if "cell" in parameter.dims:
            active = np.repeat(data.active, POINTS) > 0
        return np.broadcast_to(active, shape)

    @cached_property
    def state(self):
        """With an anchor that is off the mark, unequal step sizes, and weights ξ."""
        rng, x = np.random.default_rng(1), self.position()
        state = compiled(lambda: initial_state(x, self.problem))()
        tuning = {k: v + rng.uniform(-0.4, 0.4, v.shape) for k, v in state.tuning.items()}
        tuning["basis_step"] = np.log(0.6)
        # Longer steps from a random position have a chance that underflows, so can't be forced.
        tuning |= {name: root / 3 for name, root in tuning.items() if name.endswith("_walk")}
        shapes = {each.name: x[each.name].shape[-2:] for each in self.problem.all(Series)}
        rows = {"beta": len(x["beta"]), "season_effect": 1, "drift": len(x.get("drift", ()))}
        weights = {k: rng.gamma(4, 1 / 4, (rows[k], *shape)) for k, shape in shapes.items()}
        for each in self.problem.all(Process | Bends):
            shape = x[each.name].shape
            shape = (1, *shape) if isinstance(each, Process) and each.is_shared else shape
            if getattr(each, "degrees", 1):
                weights[each.name] = rng.gamma(4, 1 / 4, shape)
        if "trend_step" in tuning:
            tuning["trend_step"] = np.log(rng.uniform(0.3, 0.9, tuning["trend_step"].shape))
        return state.replace(tuning=tuning, tail_weights=weights)

    @cached_property
    def _log_joint(self):
        return compiled(log_joint)

    @cached_property
    def on_device(self):
        return jax.device_put(self.problem)

    def log_joint(self, x, problem=None):
        return float(self._log_joint(x, problem or self.on_device))

    def tail_conditionals(self, x):
        """The shape and rate of each ξ given the position."""
        problem = self.problem
        laws = {k.name: (x["nu"], k.squared_innovations(x, problem)) for k in problem.all(Series)}
        for each in (each for each in problem.all(Process) if each.degrees):
            laws[each.name] = each.degrees, each.squared_innovations(x, problem.data)
        if "bend" in x:
            laws["bend"] = 1, (x["bend"] / x["sigma_bend"]) ** 2
        return {name: ((nu + 1) / 2, (nu + squares) / 2) for name, (nu, squares) in laws.items()}

    def log_tails(self, x):
        """log p(ξ | position) at the state's ξ. It is normalised, so ξ integrates out of it."""
        return sum(
            jnp.where(
                self.live(name),
                stats.gamma.logpdf(self.state.tail_weights[name], shape, scale=1 / rate),
                0,
            ).sum()
            for name, (shape, rate) in self.tail_conditionals(x).items()
        )

    @cached_property
    def _log_tails(self):
        self.state  # noqa: B018, since it cannot be made while tracing
        return compiled(self.log_tails)

    def log_augmented(self, x):
        """The density of the position and ξ."""
        return self.log_joint(x) + float(self._log_tails(x))
