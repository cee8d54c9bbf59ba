"""Simulation-based calibration: the rank of the truth among a fit's draws should be uniform.

    python -m tests.correctness.calibration --out calibration.png

Unlike the joint-distribution check, this runs the driver as a user does, from its own starting
points and with its warm-up. It exits with 1 if a test fails; the false-alarm rate is 0.1% in all.

The data say little of r, so its rank mostly repeats the truth's prior quantile, and a lopsided
sample of truths looks like a biased sampler. So a pool of exact draws is sorted by r and cut into
equal strata, and one draw is taken at random from each. Every member of the pool is as likely as
any other to be taken, so the expected histograms stay flat. Stratifying only takes variance from
them, so the chi-squared tests err towards passing a right sampler.
"""

import argparse
import sys
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from jaxfts.model.components.learned_basis import LearnedBasis
from jaxfts.sampling.driver import sample_batch
from jaxfts.sampling.layout import choose_layout
from tests.correctness.joint import FALSE_ALARMS, Case, draw_joint, problems

CASE = Case(seasons=8, points=12, factors=3)
DRAWS, BINS, BATCH = 59, 10, 50
STRATUM = 20  # the pool holds these many draws for each that is fitted


def quantities(draws, basis):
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
        "roughness of f_1": (draws["basis"][..., 0] @ basis.splines) ** 2 @ basis.penalty,
        "an observed cell": curves[:, 3, 5],
        "a missing season": curves[:, 1, 5],
        "the forecast's end": curves[:, -1, -1],
    }


def stratified_truths(rng, job, sets):
    pool = draw_joint(rng, job, sets * STRATUM)
    strata = np.argsort(pool.draws["r"][:, 0]).reshape(sets, STRATUM)
    return pool.take(strata[np.arange(sets), rng.integers(STRATUM, size=sets)])


def ranks(sets, thin):
    template = CASE.job(chains=1, warmup=300, draws=DRAWS, thin=thin)
    basis = template.problem.one(LearnedBasis)
    joint = stratified_truths(np.random.default_rng(0), template, sets)
    # The offset stays the template's: one centred on each data set would change the prior.
    given, truths, found = problems(template, joint), quantities(joint.draws, basis), []
    for first in range(0, sets, BATCH):
        jobs = [
            replace(
                template,
                problem=jax.tree.map(itemgetter(index), given),
                settings=replace(template.settings, seed=index),
                draws={},
                stats={},
            )
            for index in range(first, min(first + BATCH, sets))
        ]
        layout = choose_layout(len(jobs), joint.counts[0].size)
        for run in sample_batch(jobs, layout, lambda _: None):
            found.append(quantities({name: x[0] for name, x in run.draws.items()}, basis))
    return {
        name: (np.array([drawn[name] for drawn in found]) < truth[:, None]).sum(axis=1)
        for name, truth in truths.items()
    }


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
