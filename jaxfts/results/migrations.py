"""From each earlier format's sampler state to today's position and tuning."""

from collections.abc import Mapping

import numpy as np

from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.problem import Problem
from jaxfts.model.schema import Schema
from jaxfts.terms.seasonal.predictors.effects import GLOBAL_SCALE, Effects


def from_format_1(
    state: Mapping[str, np.ndarray], problem: Problem, schema: Schema
) -> tuple[Draws, Draws]:
    """Format 1 held the AR errors for β, log precisions for scales, and auxiliary variables."""
    places, scales = problem.data.places, np.exp(-state["log_precisions"] / 2)
    errors, shapes = state["errors"], state["shrinkage_shapes"]
    beta = state["mean"][:, None, None] + state["place_means"][:, :, None] + errors[:, :places]
    position = {
        "theta": state["theta"],
        "r": state["dispersion"],
        "sigma_eps": state["noise_scale"],
        "basis": state["basis"],
        "mu": state["mean"],
        "phi": state["persistence"][:, 0],
        "nu": state["tail_degrees"],
        "sigma_eta": scales[:, 0],
        "a_eta": shapes[:, 0],
        "sigma_mu": scales[:, 1],
        "a_mu": shapes[:, 1],
    }
    if places > 1:
        beta = beta + errors[:, places:]
        position |= {
            "place_mean": state["place_means"],
            "sigma_place": scales[:, 2],
            "a_place": shapes[:, 2],
            "season_effect": errors[:, places],
            "phi_season": state["persistence"][:, 1],
            "sigma_season": scales[:, 0] * np.exp(state["log_ratios"][:, 0]),
            "shock": state["shocks"][:, 0],
            "shock_rate": state["shock_rate"][:, 0],
        }
    first = 0
    for term in problem.all(Effects):  # the user's predictors, and then the carry-over
        rows, first = slice(first, first + len(term.units)), first + len(term.units)
        beta = beta + (term.predictors @ state["effects"][:, None, rows]).astype(beta.dtype)
        position |= {
            term.name: state["effects"][:, rows],
            term.row_scale: state["horseshoe_each"][:, rows, 0] ** -0.5,
            term.local_scale: state["horseshoe_local"][:, rows] ** -0.5,
            GLOBAL_SCALE: state["horseshoe_overall"][:, 0, 0] ** -0.5,
        }
    position["beta"] = beta
    tuning = {k.removeprefix("tuning_"): x for k, x in state.items() if k.startswith("tuning_")}
    # A fit that does not learn r held a constant in its place.
    return schema.for_user({name: position[name] for name in schema.parameters}), tuning
