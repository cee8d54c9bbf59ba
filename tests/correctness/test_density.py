"""``log_joint`` is the documented model: it differs by a constant from an independent statement."""

import ast
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

import jaxfts
from jaxfts.terms.seasonal.predictors.last_season import LastSeason
from jaxfts.terms.sparse.late_reports import ReportErrors
from tests.correctness import oracle
from tests.correctness.cases import (
    CASES,
    OPTION_CASES,
    OTHER_PRIORS,
    POINTS,
    SEASONS,
    Case,
    assert_constant,
    cases,
    float64,  # noqa: F401
    named,
)

TERMS_PRIORS = "outlier", "trend", "covariate"
OPTIONS_PRIORS = "lag", "drift", "noise_spread"
QUICK_OPTIONS = "options", "no autoregression"
MORE_CASES = {
    "planar": {"basis": "planar", "places": 2},
    "known basis, no carry-over": {"basis": "known", "places": 2, "carry_over": False},
    "padded binomial": {"family": "binomial", "places": 2, "padding": 2},
    "padded gaussian": {"family": "gaussian", "predictors": True, "padding": 1},
    "normal": {"family": "normal", "places": 2, "terms": ["late_reports"], "basis": "known"},
    "trend alone": {"terms": ["trend"], "basis": "harmonic", "padding": 2},
    "outliers alone": {"terms": ["outliers"], "padding": 1},
    "late reports alone": {"terms": ["late_reports"], "family": "binomial", "places": 2},
}


def oracle_for(case, priors):
    given, start, covariates = case.given, case.padding, case.curves.covariates
    effects = {each.name: each.predictors[:, start:] for each in case.problem.all(LastSeason)}
    return oracle.Oracle(
        case.model.family,
        oracle.DEFAULT_PRIORS | priors,
        given["values"],
        given["exposure"],
        case.problem.data.by_season(case.problem.data.offset)[:, start:],
        given["trials"],
        given["predictors"],
        effects.get("carry_over"),
        case.splines and case.splines.basis,
        case.splines and case.splines.penalty,
        case.curves.points.size // POINTS,
        case.model.carry_over is True,
        case.model.trend,
        case.long_history,
        case.model.outliers,
        None if covariates is None else covariates.reshape(*given["values"].shape, -1),
        next(((each.mean, each.variances) for each in case.problem.all(ReportErrors)), None),
        case.model.ar_order,
        case.model.drift,
        case.model.stochastic_volatility,
    )


def unpadded(case, position):
    cells = (name for name, (each, _) in case.parameters.items() if "cell" in each.dims)
    kept = {name: position[name][..., -SEASONS * POINTS :] for name in cells}
    for name in {"volatility", "noise_volatility"} & {*position}:
        kept[name] = position[name][:, -SEASONS:]
    for name in {"beta", "season_effect", "drift"} & {*position}:
        kept[name] = position[name][..., -SEASONS:, :]
    return position | kept


def gaps(case, expected):
    positions = [case.position(seed, spread) for seed, spread in enumerate([0.1, 0.4, 0.4, 1, 1])]
    return [case.log_joint(x) - expected(unpadded(case, x)) for x in positions]


@cases(*CASES, *MORE_CASES, *QUICK_OPTIONS, slow=sorted(OPTION_CASES.keys() - QUICK_OPTIONS))
def test_log_joint_is_the_documented_model(name):
    options = (CASES | MORE_CASES | OPTION_CASES)[name]
    shared = Case(**options) if name in MORE_CASES else named(name)
    for priors in {}, OTHER_PRIORS:
        case = Case(**options | {"priors": priors})
        case._log_joint = shared._log_joint  # priors are traced, so this is reused
        assert_constant(gaps(case, oracle_for(case, priors)))


@pytest.mark.parametrize(
    "prior", sorted(OTHER_PRIORS.keys() - {"dispersion_max", "noise_max", "nu_min", "nu_max"})
)
def test_an_error_of_one_percent_in_any_prior_would_show(prior):
    case = named("surveillance" if prior.startswith(TERMS_PRIORS) else "other priors")
    case = named("options") if prior.startswith(OPTIONS_PRIORS) else case
    wrong = oracle_for(case, OTHER_PRIORS | {prior: 1.01 * OTHER_PRIORS[prior]})
    with pytest.raises(AssertionError):
        assert_constant(gaps(case, wrong))


@pytest.mark.parametrize(
    ("name", "value"), [("r", 401), ("sigma_eps", 13), ("nu", 2.9), ("nu", 41)]
)
def test_there_is_no_mass_beyond_a_bound(name, value):
    case = named("other priors")
    position = case.position()
    position[name] = np.full_like(position[name], value)
    assert case.log_joint(position) == oracle_for(case, OTHER_PRIORS)(position) == -np.inf


def test_reading_a_gap_as_a_zero_would_show():
    case = named("one")
    right = oracle_for(case, {})
    with pytest.raises(AssertionError):
        assert_constant(gaps(case, replace(right, counts=np.nan_to_num(right.counts))))


def test_the_oracle_knows_every_prior():
    assert asdict(jaxfts.Priors()) == oracle.DEFAULT_PRIORS | {"distributions": None}
    assert all(OTHER_PRIORS[name] != value for name, value in oracle.DEFAULT_PRIORS.items())


def test_the_oracle_imports_nothing_from_the_library():
    nodes = list(ast.walk(ast.parse(Path(oracle.__file__).read_text())))
    imported = {x.name for node in nodes if isinstance(node, ast.Import) for x in node.names}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert imported == {"dataclasses", "fractions", "numpy", "scipy"}
