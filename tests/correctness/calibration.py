"""Simulation-based calibration: the rank of the truth among a fit's draws should be uniform.

    python -m tests.correctness.calibration --out calibration.png

Unlike the joint-distribution check, this runs the driver as a user does, from its own starting
points and with its warm-up. It exits with 1 if a test fails; the false-alarm rate is 0.1% in all.
"""

import argparse
import sys
from dataclasses import replace

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from jaxfts.gibbs.state import coefficients
from jaxfts.sampling.driver import sample_batch
from jaxfts.sampling.layout import choose_layout
from tests.correctness.joint import FALSE_ALARMS, Case, draw_joint

CASE = Case(seasons=8, points=12, factors=3)
DRAWS, BINS, BATCH = 59, 10, 50


def quantities(draws, data):
    """Functions that do not depend on the factors' signs, each (draws,)."""
    curves = draws["beta"][:, 0] @ draws["basis"].mT
    return {
        "r": draws["r"][:, 0],
        "σ_ε": draws["sigma_eps"][:, 0],
        "ν": draws["nu"],
        "φ_1": draws["phi"][:, 0],
        "φ_3": draws["phi"][:, 2],
        "σ_η,1": draws["sigma_eta"][:, 0],
        "σ_η,3": draws["sigma_eta"][:, 2],
        "|μ_1|": np.abs(draws["mu"][:, 0]),
        "roughness of f_1": (draws["basis"][..., 0] @ data.splines) ** 2 @ data.penalty,
        "an observed cell": curves[:, 3, 5],
        "a missing season": curves[:, 1, 5],
        "the forecast's end": curves[:, -1, -1],
    }


def true_draw(state, data):
    with jax.enable_x64(True):
        kept = {
            "r": state.dispersion,
            "sigma_eps": state.noise_scale,
            "nu": state.tail_degrees,
            "phi": state.persistence[0],
            "sigma_eta": state.innovation_precision[0] ** -0.5,
            "mu": state.mean,
            "basis": data.splines @ state.frame,
            "beta": coefficients(state, data),
        }
    return {name: np.asarray(value)[None] for name, value in kept.items()}


def ranks(sets, thin):
    template = CASE.job(chains=1, warmup=300, draws=DRAWS, thin=thin)
    data = template.data
    states, counts = draw_joint(np.random.default_rng(0), template, sets)
    found = []
    for first in range(0, sets, BATCH):
        # The offset stays the template's: one centred on each data set would change the prior.
        indices = range(first, min(first + BATCH, sets))
        jobs = [
            replace(
                template,
                data=data.replace(counts=counts[index]),
                settings=replace(template.settings, seed=index),
                draws={},
                stats={},
            )
            for index in indices
        ]
        runs = sample_batch(jobs, choose_layout(len(jobs), counts[0].size), lambda _: None)
        for index, run in zip(indices, runs, strict=True):
            state = jax.tree.map(lambda leaf, index=index: leaf[index], states)
            truth = quantities(true_draw(state, data), data)
            drawn = quantities({name: values[0] for name, values in run.draws.items()}, data)
            found.append({name: (drawn[name] < truth[name]).sum() for name in truth})
    return {name: np.array([each[name] for each in found]) for name in found[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", required=True, help="the PNG file of rank plots")
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--thin", type=int, default=20)
    options = parser.parse_args()

    figure, p_values = Figure(figsize=(9, 5.4), layout="constrained"), []
    panels = figure.subplots(3, 4, sharex=True, sharey=True).ravel()
    band = stats.binom(options.sets, 1 / BINS).ppf([0.005, 0.995])
    for panel, (name, rank) in zip(panels, ranks(options.sets, options.thin).items(), strict=True):
        counts, _, _ = panel.hist(rank, np.linspace(0, DRAWS + 1, BINS + 1), rwidth=0.9)
        p_values.append(stats.chisquare(counts).pvalue)
        panel.axhspan(*band, color="0.88", zorder=0)
        panel.set_title(f"{name}  (p = {p_values[-1]:.2f})", fontsize="medium")
        print(f"{name:20} p = {p_values[-1]:.3f}")
    figure.supxlabel(f"Rank of the truth among {DRAWS} draws; grey holds 99% of uniform bars")
    figure.supylabel(f"Data sets, of {options.sets}")
    figure.savefig(options.out, dpi=90)
    sys.exit(int(min(p_values) < FALSE_ALARMS / len(p_values)))


if __name__ == "__main__":
    main()
