"""Every step of both sweeps has a check, and the checks notice faults that are planted."""

import ast
import inspect
import textwrap

import pytest

from jaxfts.inference import sweep
from jaxfts.inference.gaussian import directions as covariates
from jaxfts.inference.gaussian import regression, stack, tails
from jaxfts.inference.gaussian import steps as stack_steps
from jaxfts.inference.moves import observation, ridge, transport
from jaxfts.inference.nuts import charts as maps
from jaxfts.model.observation import laplace
from jaxfts.model.problem import Component
from jaxfts.random import sphere
from jaxfts.terms.seasonal.curve import SeasonalCurve
from jaxfts.terms.seasonal.moves import (
    coefficients,
    gamma_processes,
    mean,
    noncentred,
    order,
    rotation,
    seasons,
)
from jaxfts.terms.seasonal.predictors.drift import Drift
from jaxfts.terms.seasonal.predictors.horseshoe import Horseshoe
from jaxfts.terms.seasonal.shapes import frames
from jaxfts.terms.seasonal.shapes.known import KnownBasis
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.innovations import Innovations
from jaxfts.terms.seasonal.weights.place_means import PlaceMeans
from jaxfts.terms.seasonal.weights.series import Series
from jaxfts.terms.sparse import mixture
from jaxfts.terms.sparse.effect import SparseEffect
from jaxfts.terms.sparse.shocks import ShockEffect
from jaxfts.terms.temporal import breaks, exchange
from jaxfts.terms.temporal.volatility import Volatility
from tests.correctness import test_charts as charts
from tests.correctness import test_conditionals as gibbs
from tests.correctness import test_general as general
from tests.correctness import test_moves as moves
from tests.correctness import test_options as options
from tests.correctness import test_trend as terms
from tests.correctness.cases import float64  # noqa: F401
from tests.correctness.harness import plant

CHECKS = {
    "move_general": general.test_each_map_of_the_terms_has_a_jacobian_of_one,
    "move_family": general.test_each_step_of_a_family_accepts_as_the_density_says,
    "impute_counts": gibbs.test_imputation,
    "update_dispersion": gibbs.test_dispersion,
    "update_theta": gibbs.test_theta,
    "update_some_theta": gibbs.test_theta_in_a_random_part,
    "update_noise_scale": gibbs.test_noise_scale,
    "update_coefficients": gibbs.test_coefficients,
    "update_hyperparameters": gibbs.test_the_hyperparameters_steps_are_chained,
    "update_shrinkage": gibbs.test_gamma_processes,
    "update_shapes": moves.test_the_basis_given_theta,
    "update_ridge": moves.test_ridge,
    "move_own": moves.test_shocks,
    "move_processes": terms.test_the_trend_with_theta_shifted,
    "move_regressions": terms.test_covariates,
    "augment": terms.test_the_likelihood_given_omega,
    "update_stack": terms.test_a_stack,
    "walk_blocks": terms.test_a_stack,
    "draw_theta": terms.test_theta_given_omega,
    "PlaceHarmonics.update": terms.test_the_shared_harmonics,
    "split_processes": terms.test_the_split_between_the_stacks,
    "redraw_weights": terms.test_a_break,
    "Rough.jump": terms.test_exchange,
    "Rough.redraw_weights": terms.test_a_break,
    "Rough.walk": terms.test_a_stack,
    "TrendVolatility.shift": terms.test_a_stack,
    "TrendVolatility._recentre": terms.test_volatility,
    "Process.disturbances": terms.test_a_stack,
    "SeriesBlock.disturbances": terms.test_a_stack,
    "SparseEffect._draw_rate": terms.test_outliers,
    "move_mean": moves.test_mean,
    "move_seasons": moves.test_seasons,
    "move_noncentred": moves.test_noncentred,
    "reorder_factors": moves.test_order,
    "rotate_factors": moves.test_rotation,
    "NoiseVolatility.move": options.test_the_noise_volatility_with_theta_carried,
    "Drift.update": options.test_the_drifts_persistence_and_scales,
    "Drift._rescale": options.test_the_drifts_persistence_and_scales,
    "NoiseVolatility.update": options.test_the_noise_volatilitys_slice_steps,
    "NoiseVolatility._slice": options.test_the_noise_volatilitys_slice_steps,
    "NoiseVolatility._recentre": options.test_the_noise_volatilitys_slice_steps,
    "Series._update_partial": options.test_partial_autocorrelations,
    "GammaPoisson.impute": gibbs.test_imputation,
    "Successes.impute": gibbs.test_imputation,
    "Innovations.update": gibbs.test_degrees_of_freedom_and_tail_weights,
    "Series.update": gibbs.test_persistence,
    "SeasonEffect.update": gibbs.test_the_season_effects_persistence_and_scale,
    "PlaceMeans.update": gibbs.test_the_place_means_scales,
    "Horseshoe.update": gibbs.test_horseshoe,
    "KnownBasis.separate": gibbs.test_coefficients,
    "LearnedBasis.update_shapes": moves.test_the_basis_given_theta,
    "LearnedBasis.backfit": moves.test_the_basis_given_theta,
    "LearnedBasis.move_shapes": moves.test_the_basis_with_theta_shifted,
    "SparseEffect.move": terms.test_outliers,
    "ReportErrors.move": terms.test_late_reports,
    "TrendVolatility.update": terms.test_volatility,
    "Process.update": terms.test_tail_weights_and_the_bends_scale,
    "Bends.update": terms.test_tail_weights_and_the_bends_scale,
}
# These do nothing, or only call the move that they are given or each component's of that name.
DEFAULTS = (
    *("Component.", "StateBlock.", "ObservationModel.impute", "Basis.separate"),
    *("jump", "mix", "update_weights", "in_turn"),
)


def takes_noise(function):
    return inspect.isfunction(function) and "noise" in inspect.signature(function).parameters


def steps_that_draw():
    """Whatever the sweeps and their lists of steps name, and the components' own methods."""
    found = set()
    lists = sweep.move_terms, sweep._move_further_terms, stack_steps.update_stacks
    lists += sweep._update_blocks, sweep._take_turns
    lists += SeasonalCurve.update, SeasonalCurve.update_weights, SeasonalCurve.mix
    for caller in sweep.sweep, *sweep.SWEEPS.values(), *lists:
        nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(caller))))
        names, known = (
            {x.id for x in nodes if isinstance(x, ast.Name)},
            inspect.unwrap(caller).__globals__,
        )
        found |= {name for name in names if takes_noise(known.get(name))}
    for kind in subclasses(Component):
        methods = inspect.getmembers(kind, takes_noise)
        found |= {method.__qualname__ for name, method in methods if not name.startswith("start")}
    return {name for name in found if not name.startswith(DEFAULTS)} - {
        x.__qualname__ for x in lists
    }


def subclasses(kind):
    for each in kind.__subclasses__():
        yield from (each, *subclasses(each))


def test_every_step_has_a_check():
    assert steps_that_draw() == CHECKS.keys()


def test_a_new_step_would_be_noticed(monkeypatch):
    monkeypatch.setattr(ShockEffect, "update", lambda self, noise, state, problem: (state, {}))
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
    fault(
        gamma_processes.update_shrinkage,
        "grown * remaining",
        "remaining",
        gibbs.test_gamma_processes,
    ),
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
    fault(SparseEffect.move, "rate / (1 - rate)", "rate", moves.test_shocks, "other priors"),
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
    fault(regression.regress, " - prior * old", "", terms.test_a_stack, "one with a trend"),
    fault(regression._walk_scales, "log(prior) - ", "-", terms.test_a_stack, "one with a trend"),
    fault(breaks.explain_break, "rate / (1 - rate)", "rate", terms.test_a_break, "surveillance"),
    fault(
        tails.redraw_tails, " - jnp.log(ratio)", "", terms.test_the_bends_weights, "surveillance"
    ),
    fault(
        observation.draw_theta,
        "variance * cells.follow",
        "variance",
        terms.test_theta_given_omega,
        "surveillance",
    ),
    fault(breaks._chances, "** 2 * precision", "** 2", terms.test_a_break, "surveillance"),
    fault(
        stack_steps._marginal,
        "part.with_noise(position, pooled)",
        "pooled",
        terms.test_a_stack,
        "one with a trend",
    ),
    fault(
        stack.Stack.draw,
        "step * (2 - step)",
        "step",
        terms.test_the_trend_with_theta_shifted,
        "surveillance",
    ),
    fault(
        stack_steps.split_processes,
        "values += rsqrt",
        "values += 0 * rsqrt",
        terms.test_the_split_between_the_stacks,
        "surveillance",
    ),
    fault(exchange.exchange, "is_inner * later", "later", terms.test_exchange, "surveillance"),
    fault(
        covariates._move,
        "jnp.sqrt(jitter) *",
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
        Volatility.prior_slope,
        "transition.onward(weighted) - ",
        "-",
        options.test_the_noise_volatility_with_theta_carried,
        options.NORMAL,
    ),
    fault(maps.ridge, "r**2 * excess", "r * excess", charts.test_each_weight_is_a_log_jacobian),
    fault(
        mixture.sparse_chart,
        "on, -log_off)",
        "on, 0)",
        lambda name: charts.test_a_sparse_effects_weight(name, "shock"),
        "several",
    ),
    fault(frames._polar_factor, "jnp.log(precision) - ", "-", charts.test_the_frames_weight),
    fault(
        SeasonalCurve.summed,
        "orders.shifts[..., best].sum() + ",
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
