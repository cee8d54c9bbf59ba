"""Calibration: its test of uniformity, its ranks and its replicates, with made-up samplers."""

import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import signal, stats

from jaxfts import Curves, Model, Priors, SamplingError, simulate_prior
from jaxfts.assembly.building import scaling_for
from jaxfts.results.chain_statistics import rhat_and_ess
from jaxfts.sampling.run import Run, Settings
from jaxfts.studies import FTS, Calibration, calibrate
from jaxfts.studies.estimates.calibration import SortedFit
from jaxfts.studies.estimates.prior_draws import Design
from jaxfts.studies.estimates.uniformity import GRID, Band, counts_below, fractional_rank
from jaxfts.terms.seasonal.predictors.last_season import LastSeason
from tests.studies.toys import use_sampler

pytestmark = pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")

STORED = Path(__file__).with_name("stored_calibration_v1")
DATA = Curves([[5, 5, 5, 5], [5, np.nan, 5, 5], [5, 5, np.nan, np.nan]])
PRIORS = Priors(noise_scale=0.1, noise_max=0.5, nu_min=10, shrinkage_shape=8, shrinkage_rate=4)
KNOWN = FTS(Model(basis=np.full((4, 1), 0.5), priors=PRIORS), chains=2, draws=20)


def from_the_prior(data, model, settings):
    """A sampler that ignores the data."""
    prior = simulate_prior(DATA, model, draws=40, seed=settings.seed).drop_vars("counts")
    return {name: x.values.reshape(2, 20, *x.shape[2:]) for name, x in prior.items()}


def test_the_p_value_is_that_of_an_enumeration():
    """Two ranks fall in the grid's cells in 50² equally likely ways."""
    middles = np.array([(a + b) / 2 for a, b in pairwise(GRID)])
    pairs = np.stack(np.meshgrid(middles, middles), axis=-1).reshape(-1, 2)
    counts, below = (pairs[:, :, None] < GRID[1:-1]).sum(axis=1), stats.binom(2, GRID[1:-1])
    tails = np.minimum(below.cdf(counts), below.sf(counts - 1)).min(axis=1)
    band = Band(2)
    for index in range(0, len(pairs), 97):
        assert band.p_value(pairs[index]) == pytest.approx((tails <= tails[index]).mean())


def test_the_band_has_its_false_alarm_rate_and_agrees_with_the_p_value():
    """Of 20,000 samples, 1,000 ± 31 leave a 5% band, less a few. False alarms: 10⁻³."""
    band, samples = Band(200), np.random.default_rng(0).random((20_000, 200))
    lower, upper = band.limits(0.05)
    counts = np.array([counts_below(each) for each in samples])
    outside = ((counts < lower) | (counts > upper)).any(axis=1)
    assert 850 < outside.sum() < 1110
    assert [band.p_value(each) <= 0.05 for each in samples[:200]] == outside[:200].tolist()
    assert 0 < band.p_value(np.zeros(200)) < 1e-10


def test_autocorrelation_and_ties_raise_no_false_alarm_and_a_narrow_posterior_does():
    """Exact AR(1) chains with an ESS near 10. False alarms: 0.2%."""
    rng, phi, size = np.random.default_rng(0), 0.95, 2000
    noise = rng.normal(size=(size, 2, 200))
    noise[..., 1:] *= np.sqrt(1 - phi**2)
    chains, truths = signal.lfilter([1], [1, -phi], noise), rng.normal(size=size)
    ess, band = rhat_and_ess(np.moveaxis(chains, 0, -1))[1], Band(size)

    def p_value(chains, truths, ess):
        each = zip(chains, truths, ess, strict=True)
        return band.p_value(np.array([fractional_rank(*given, rng)[0] for given in each]))

    assert p_value(chains, truths, ess) > 1e-3
    assert p_value(chains.round(), truths.round(), ess) > 1e-3
    assert p_value(chains, truths, np.full(size, 800)) < 1e-3  # with no thinning
    assert p_value(0.7 * chains, truths, ess) < 1e-3


def test_a_sampler_that_ignores_the_data_or_has_another_prior_fails(monkeypatch):
    """Its r and φ are ranked as a right sampler's are. False alarms: 1%."""

    def sampler(*given):
        draws = from_the_prior(*given)
        return draws | {"nu": draws["nu"] / 3}

    use_sampler(monkeypatch, sampler)
    quantities = {"r": "r", "$nu$": "nu", "fit": "log_likelihood"}
    quantities["φ²"] = lambda fit: fit.posterior["phi"] ** 2
    calibration = calibrate(DATA, KNOWN, quantities=quantities, replicates=40)
    assert calibration.scores()["passed"].tolist() == [True, False, False, True]
    assert not calibration.passed
    assert "failed at a false-alarm rate of 1%" in repr(calibration)
    figure = calibration.plot()
    titles = [panel.get_title() for panel in figure.axes]
    assert titles == ["r", r"\$nu\$ fails", "fit fails", "φ²"]
    plt.close(figure)


def test_a_draws_factors_are_numbered_by_that_draw_alone():
    model, rng = Model(factors=3), np.random.default_rng(0)
    prior = simulate_prior(DATA, model, draws=6).drop_vars("counts")
    shuffled = prior.isel(factor=[2, 0, 1])
    signs = rng.choice([-1, 1], (1, 6, 1, 3))
    shuffled = shuffled.assign({name: shuffled[name] * signs for name in ("basis", "beta")})
    shuffled["mu"] = shuffled["mu"] * signs[:, :, 0]

    def read(posterior):
        draws = {name: x.values for name, x in posterior.items()}
        about = DATA, model, Settings(), scaling_for(DATA, model)
        return SortedFit(Run(*about, draws, {}, {}, {}, 0)).posterior

    together, alone = read(prior), read(shuffled.isel(draw=[4]))
    assert together.equals(read(shuffled))
    assert together.isel(draw=4, drop=True).equals(alone.isel(draw=0, drop=True))
    curves = [(x["beta"] * x["basis"]).sum("factor") for x in (prior, together)]
    np.testing.assert_allclose(*curves)


def test_a_replicate_has_the_designs_gaps_and_its_carry_over_reads_no_others(monkeypatch):
    read, summarise = [], LastSeason.summarise
    values = np.stack([DATA.values, DATA.values[:, ::-1]])
    design = Design(Curves(values), Model(basis=KNOWN.model.basis, carry_over="always"))
    monkeypatch.setattr(LastSeason, "summarise", lambda x, y: read.append(y) or summarise(x, y))
    data = design.draw(np.random.default_rng(0)).data
    np.testing.assert_array_equal(np.isnan(data.values), np.isnan(values))
    assert (np.isnan(read[-1].values) == np.isnan(values[:, 1])).all()
    assert any(np.array_equal(lane, data.values[:, 1], equal_nan=True) for lane in read[-1].values)


def test_data_sets_too_large_to_fit_are_drawn_again_and_counted():
    design = Design(DATA.replace(trials=5), Model(basis=np.full((4, 1), 50.0)))  # unused trials
    drawn = [design.draw(np.random.default_rng(seed)) for seed in range(5)]
    assert 5 < max(np.nanmax(each.data.values) for each in drawn) <= 1e6
    assert sum(each.redrawn for each in drawn) > 0


def test_a_failed_fit_fails_the_verdict_until_a_resumed_run_mends_it(monkeypatch, tmp_path):
    trouble = [SamplingError("not finite")]

    def sampler(*given):
        if trouble:
            raise trouble.pop()
        return from_the_prior(*given)

    use_sampler(monkeypatch, sampler)
    call = {"data": DATA, "model": KNOWN, "replicates": 3, "false_alarm": 1e-6}
    with pytest.warns(RuntimeWarning, match="1 of 3 replicates failed"):
        broken = calibrate(**call, out=tmp_path)
    assert broken.scores()["passed"].all()
    assert not broken.passed
    assert set(broken.scores()["failed"]) == {1}
    resumed = calibrate(**call, out=tmp_path)
    assert resumed.passed
    for other in (calibrate(**call), Calibration.load(tmp_path)):
        pd.testing.assert_frame_equal(resumed.ranks, other.ranks, check_exact=True)
    for change in ({"data": DATA.replace(values=DATA.values + 1)}, {"model": Model(factors=1)}):
        with pytest.raises(ValueError, match="other settings"):
            calibrate(**call | change, out=tmp_path)
    resumed.to_csv(tmp_path)
    assert len(pd.read_csv(tmp_path / "ranks.csv")) == len(resumed.ranks)


@pytest.mark.smoke
def test_version_1_stays_readable_and_resumable(monkeypatch, tmp_path):
    stored = Calibration.load(STORED)
    assert stored.scores()["replicates"].to_dict() == {("r", ""): 1}
    use_sampler(monkeypatch, from_the_prior)
    folder = shutil.copytree(STORED, tmp_path / "study")
    resumed = calibrate(DATA, KNOWN, quantities="r", replicates=2, out=folder)
    pd.testing.assert_frame_equal(resumed.runs[:1], stored.runs)
    assert len(resumed.ranks) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA.values}, "must be a jaxfts.Curves"),
        (
            {"data": Curves(np.arange(12).reshape(3, 4)), "model": "Gauss-FTS"},
            "cannot be calibrated",
        ),
        ({"model": "RW-FDA"}, "no posterior"),
        ({"model": Model(basis=np.eye(4) * 1e6)}, "narrower priors"),
        ({"quantities": "rr"}, "no 'rr'. Choose from"),
        ({"quantities": {"mean": lambda fit: fit.posterior["r"].mean()}}, "not a summary"),
        ({"quantities": {"none": lambda fit: fit.posterior["r"] * np.nan}}, "must be finite"),
        ({"false_alarm": 5}, "false_alarm must"),
    ],
)
def test_a_bad_call_is_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        calibrate(**{"data": DATA, "model": KNOWN, "out": tmp_path} | change)
    assert not list(tmp_path.iterdir())
