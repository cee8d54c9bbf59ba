"""Every step of both sweeps has a check, and the checks notice faults that are planted."""

import ast
import inspect

import pytest

from jaxfts.gibbs import (
    breaks,
    coefficients,
    covariates,
    exchange,
    layer_means,
    layers,
    mean,
    noise_volatility,
    noncentred,
    observation,
    order,
    ridge,
    rotation,
    seasons,
    shrinkage,
    sweep,
    transport,
    trend,
)
from jaxfts.gibbs import components as steps
from jaxfts.model import laplace
from jaxfts.model.components import COMPONENTS
from jaxfts.model.components.drift import Drift
from jaxfts.model.components.horseshoe import Horseshoe
from jaxfts.model.components.innovations import Innovations
from jaxfts.model.components.known_basis import KnownBasis
from jaxfts.model.components.learned_basis import LearnedBasis
from jaxfts.model.components.place_means import PlaceMeans
from jaxfts.model.components.shocks import Shocks
from jaxfts.model.families import FAMILIES
from jaxfts.model.observation import family_class
from jaxfts.model.problem import resolve
from jaxfts.model.series import Series
from jaxfts.model.spikes import Spikes
from jaxfts.nuts import cell_terms, coordinates
from jaxfts.nuts import charts as maps
from jaxfts.random import sphere
from tests.correctness import test_charts as charts
from tests.correctness import test_conditionals as gibbs
from tests.correctness import test_general as general
from tests.correctness import test_moves as moves
from tests.correctness import test_options as options
from tests.correctness import test_trend as terms
from tests.correctness.cases import float64  # noqa: F401
from tests.correctness.harness import plant

CHECKS = {
    "move_general": general.test_each_map_has_the_jacobian_that_it_claims,
    "impute_counts": gibbs.test_imputation,
    "update_dispersion": gibbs.test_dispersion,
    "update_theta": gibbs.test_theta,
    "update_some_theta": gibbs.test_theta_in_a_random_part,
    "update_noise_scale": gibbs.test_noise_scale,
    "update_coefficients": gibbs.test_coefficients,
    "update_hyperparameters": gibbs.test_the_hyperparameters_steps_are_chained,
    "update_shrinkage": gibbs.test_gamma_processes,
    "update_basis": moves.test_the_basis_given_theta,
    "update_ridge": moves.test_ridge,
    "move_terms": terms.test_the_steps_are_chained,
    "move_cell_terms": moves.test_shocks,
    "move_trend": terms.test_the_trend_with_theta_shifted,
    "move_covariates": terms.test_covariates,
    "update_trend": terms.test_the_steps_are_chained,
    "augment": terms.test_the_likelihood_given_omega,
    "update_layer": terms.test_a_layer,
    "split_trend": terms.test_the_split_between_the_layers,
    "explain_break": terms.test_a_break,
    "exchange_spikes": terms.test_exchange,
    "move_basis": moves.test_the_basis_with_theta_shifted,
    "move_mean": moves.test_mean,
    "move_seasons": moves.test_seasons,
    "move_noncentred": moves.test_noncentred,
    "reorder_factors": moves.test_order,
    "rotate_factors": moves.test_rotation,
    "move_noise_volatility": options.test_the_noise_volatility_with_theta_carried,
    "Drift.update": options.test_the_drifts_persistence_and_scales,
    "Drift._rescale": options.test_the_drifts_persistence_and_scales,
    "NoiseVolatility.update": options.test_the_noise_volatilitys_slice_steps,
    "NoiseVolatility._slice": options.test_the_noise_volatilitys_slice_steps,
    "NoiseVolatility._recentre": options.test_the_noise_volatilitys_slice_steps,
    "Series._update_partial": options.test_partial_autocorrelations,
    "GammaPoisson.impute": gibbs.test_imputation,
    "Binomial.impute": gibbs.test_imputation,
    "Innovations.update": gibbs.test_degrees_of_freedom_and_tail_weights,
    "Series.update": gibbs.test_persistence,
    "SeasonEffect.update": gibbs.test_the_season_effects_persistence_and_scale,
    "PlaceMeans.update": gibbs.test_the_place_means_scales,
    "Horseshoe.update": gibbs.test_horseshoe,
    "KnownBasis.separate": gibbs.test_coefficients,
    "LearnedBasis.draw_given_theta": moves.test_the_basis_given_theta,
    "LearnedBasis.backfit": moves.test_the_basis_given_theta,
    "LearnedBasis.move": moves.test_the_basis_with_theta_shifted,
    "Spikes.move": terms.test_outliers,
    "LateReports.move": terms.test_late_reports,
    "Volatility.update": terms.test_volatility,
    "Process.update": terms.test_tail_weights_and_the_bends_scale,
    "MeanSeason.update": terms.test_tail_weights_and_the_bends_scale,
}
DO_NOTHING = {"Component.update", "ObservationModel.impute", "Basis.separate", "CellTerm.move"}


def takes_noise(function):
    return inspect.isfunction(function) and "noise" in inspect.signature(function).parameters


def steps_that_draw():
    """Whatever the sweeps and their lists of steps name, and the components' own methods."""
    found = set()
    lists = steps.update_hyperparameters, sweep.move_terms, trend.update_trend
    for caller in sweep.sweep, *sweep.SWEEPS.values(), *lists:
        nodes = ast.walk(ast.parse(inspect.getsource(caller)))
        names, known = (
            {x.id for x in nodes if isinstance(x, ast.Name)},
            inspect.unwrap(caller).__globals__,
        )
        found |= {name for name in names if takes_noise(known.get(name))}
    kinds = [resolve(f"jaxfts.model.components.{line}") for line in COMPONENTS]
    for kind in *kinds, *map(family_class, FAMILIES):
        methods = inspect.getmembers(kind, takes_noise)
        found |= {method.__qualname__ for name, method in methods if not name.startswith("start")}
    return found - DO_NOTHING


def test_every_step_has_a_check():
    assert steps_that_draw() == CHECKS.keys()


def test_a_new_step_would_be_noticed(monkeypatch):
    monkeypatch.setattr(Shocks, "update", lambda self, noise, state, problem: (state, {}))
    assert len(steps_that_draw() - CHECKS.keys()) == 1


def fault(function, right, wrong, check, case="one", slow=True):
    marks = [pytest.mark.slow] if slow else []
    return pytest.param(function, right, wrong, check, case, marks=marks, id=function.__qualname__)


FAULTS = [
    fault(
        sphere.log_weight,
        "law.d * jnp",
        "(law.d - 1) * jnp",
        moves.test_the_sphere_step,
        300,
        False,
    ),
    fault(
        rotation.rotate_factors, "(nu + 1) * tails", "nu * tails", moves.test_rotation, slow=False
    ),
    fault(
        Series._update_partial,
        " - (1 - follows) * errors**2",
        "",
        gibbs.test_persistence,
        slow=False,
    ),
    fault(order.reorder_factors, "squares.sum(axis=0) / 2", "0", moves.test_order, slow=False),
    fault(
        Horseshoe.update,
        "top + self._prior_scale(problem) ** -2",
        "top + 1",
        gibbs.test_horseshoe,
        "several",
        False,
    ),
    fault(observation._draw_theta, "(mean - shift)", "mean", gibbs.test_theta, "poisson"),
    fault(
        observation.update_noise_scale, "cells * log", "(cells - 1) * log", gibbs.test_noise_scale
    ),
    fault(
        Innovations.update,
        "return log_degrees + ",
        "return ",
        gibbs.test_degrees_of_freedom_and_tail_weights,
    ),
    fault(shrinkage.update_shrinkage, "grown * remaining", "remaining", gibbs.test_gamma_processes),
    fault(
        coefficients._draw_pooled, "(gram - absorbed)", "gram", gibbs.test_coefficients, "several"
    ),
    fault(
        KnownBasis.separate,
        " + jitter",
        " + 0 * jitter",
        gibbs.test_coefficients,
        "binomial, known basis",
    ),
    fault(ridge.update_ridge, "log_jacobian + new_density", "new_density", moves.test_ridge),
    fault(transport.Transport.at, "log(jacobian)", "log(self.spread)", moves.test_ridge),
    fault(Spikes.move, "rate / (1 - rate)", "rate", moves.test_shocks, "other priors"),
    fault(LearnedBasis.backfit, ") + jitter", ")", moves.test_the_basis_with_theta_shifted),
    fault(
        laplace.accept_shifted,
        "moved.error - laplace.error",
        "0 * shift",
        moves.test_the_basis_with_theta_shifted,
    ),
    fault(mean.move_mean, " - prior * position[mean.name]", "", moves.test_mean),
    fault(
        PlaceMeans.update,
        "2 * log_ratio",
        "log_ratio",
        gibbs.test_the_place_means_scales,
        "several",
    ),
    fault(PlaceMeans.log_prior_of_errors, "(nu + 1)", "nu", moves.test_order, "several"),
    fault(seasons.move_seasons, "before + total", "before", moves.test_seasons),
    fault(seasons.move_open_effect, " - shared_weighted", "", moves.test_seasons, "several"),
    fault(noncentred.move_noncentred, "2 * log_scale", "log_scale", moves.test_noncentred),
    fault(layer_means.regress, " - prior * old[None]", "", terms.test_a_layer, "one with a trend"),
    fault(
        layer_means._walk_bend_scale, "log(prior) - ", "-", terms.test_a_layer, "one with a trend"
    ),
    fault(breaks.explain_break, "rate / (1 - rate)", "rate", terms.test_a_break, "surveillance"),
    fault(breaks._abruptness, "** 2 * precision", "** 2", terms.test_a_break, "surveillance"),
    fault(
        trend.update_layer,
        "part.with_noise(position, pooled)",
        "pooled",
        terms.test_a_layer,
        "one with a trend",
    ),
    fault(
        layers.Layer.draw,
        "step * (2 - step)",
        "step",
        terms.test_the_trend_with_theta_shifted,
        "surveillance",
    ),
    fault(
        trend.split_trend,
        "values += rsqrt",
        "values += 0 * rsqrt",
        terms.test_the_split_between_the_layers,
        "surveillance",
    ),
    fault(exchange._exchange, "is_inner * later", "later", terms.test_exchange, "surveillance"),
    fault(
        covariates.move_covariates,
        "jnp.sqrt(ridge) *",
        "0 *",
        terms.test_covariates,
        "surveillance",
    ),
    fault(
        Series._update_partial,
        "weights * without.precision",
        "weights",
        options.test_partial_autocorrelations,
        options.ALL,
    ),
    fault(
        Drift._rescale,
        "errors -= jnp",
        "errors -= 0 * jnp",
        options.test_the_drifts_persistence_and_scales,
        options.ALL,
    ),
    fault(
        noise_volatility._step_seasons,
        "transition.onward(weighted) - ",
        "-",
        options.test_the_noise_volatility_with_theta_carried,
        options.NORMAL,
    ),
    fault(maps.ridge, "r**2 * excess", "r * excess", charts.test_each_weight_is_a_log_jacobian),
    fault(
        cell_terms.spikes,
        "on, -log_off)",
        "on, 0)",
        lambda name: charts.test_the_spikes_weight(name, "shock"),
        "several",
    ),
    fault(maps._polar_factor, "jnp.log(precision) - ", "-", charts.test_the_frames_weight),
    fault(
        coordinates.evaluate,
        " + orders.shifts[..., best].sum()",
        "",
        lambda name: charts.test_the_density_is_summed_over_every_order(name, 720),
    ),
]


@pytest.mark.parametrize(("function", "right", "wrong", "check", "case"), FAULTS)
def test_a_planted_fault_is_found(function, right, wrong, check, case, monkeypatch):
    plant(monkeypatch, function, right, wrong)
    fixtures = [monkeypatch] if "monkeypatch" in inspect.signature(check).parameters else []
    with pytest.raises(AssertionError):
        check(case, *fixtures)
