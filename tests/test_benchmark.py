"""The benchmark's own arithmetic and bookkeeping. No test here looks at a time."""

import json
import os
from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import run, samplers, workers
from benchmarks.cases import for_peers, small
from benchmarks.figures import AGREES, DISAGREES, UNJUDGED, UNTOLD, Figure, Findings
from benchmarks.measurements import Sample, peer_chain
from benchmarks.mixing import PARAMETERS, disagreement
from benchmarks.plans import FULL, QUICK
from benchmarks.release import archive, ratios, section, side
from benchmarks.sections import sections

pytestmark = pytest.mark.thorough


def chains(seed, correlation=0.0):
    """Two stationary standard Gaussian AR(1) chains of three quantities."""
    noise = np.random.default_rng(seed).normal(size=(2, 3000, 3))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 1000:]


def sample(values, seconds=1.0):
    draws = dict.fromkeys(PARAMETERS, values[..., 0]) | {"log_mean": values}
    return Sample(draws, seconds, compile_seconds=1.0, sweeps=values[..., 0].size)


def test_agreement_allows_for_autocorrelation():
    """Ten comparisons at 0.1% each: a false-alarm rate of 1%."""
    for seed in range(10):
        gap, limit = disagreement(chains(seed), chains(100 + seed, correlation=0.9))
        assert gap < limit


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (chains(1), AGREES),
        (chains(1) + np.array([0, 0.25, 0]), DISAGREES),
        (chains(1) * 1.3, DISAGREES),
        (chains(1, correlation=0.995), UNTOLD),
    ],
)
def test_a_shift_or_a_wrong_spread_is_a_disagreement(other, expected):
    row = samplers.describe(FULL, "case", "NUTS", sample(other), sample(chains(0)))
    assert row.agreement == expected


def test_no_verdict_rests_on_a_poor_reference_or_on_a_sampler_that_keeps_its_order():
    good, poor = sample(chains(0)), sample(chains(1, correlation=0.995))
    assert samplers.describe(FULL, "case", "NUTS", good, poor).agreement == UNTOLD
    assert samplers.describe(FULL, "case", "NumPy", sample(chains(1)), good).agreement == UNJUDGED


def test_a_ratio_over_a_rough_ess_meets_no_target_on_that_alone(monkeypatch):
    results = {
        "fast": sample(chains(0)),
        "paper": sample(chains(1)),
        "NumPy": sample(chains(2, correlation=0.995), seconds=4),
        "NUTS": sample(chains(3), seconds=100),
    }
    monkeypatch.setattr(samplers, "sample", lambda plan, case, name: results[name])
    _, over_numpy, over_nuts, of_r, _ = samplers.compare(FULL, "texas").figures
    assert over_numpy.value > over_numpy.must > over_numpy.cautious
    assert (over_numpy.verdict, over_nuts.verdict, of_r.verdict) == ("unsettled", "met", "missed")


@pytest.mark.parametrize(("value", "verdict"), [(4, "aim met"), (15, "met"), (16, "missed")])
def test_upper_limits(value, verdict):
    assert Figure("compile", value, " s", must=15, aim=5, at_most=True).verdict == verdict


@pytest.mark.parametrize(("value", "verdict"), [(0.96, "met"), (0.9, "unsettled"), (0.8, "missed")])
def test_a_miss_within_its_noise_is_unsettled(value, verdict):
    assert Figure("ratio", value, "×", must=0.95, error=0.03).verdict == verdict


def test_the_release_ratio_and_its_standard_error():
    """Ours is 20% slower, and each ESS has 10% noise: the error is 0.1 √(2 / 200) = 1%."""
    rng = np.random.default_rng(0)
    pairs = [
        [ratios.Score(seconds, 100, rng.normal([1000, 3000], 100)) for seconds in (1.25, 1.0)]
        for _ in range(200)
    ]
    case, overall, sweep, compiling = ratios.figures({"case": pairs}, {"case": [3, 2]}, "old")
    assert case.value == overall.value == pytest.approx(0.8, rel=0.04)
    assert case.error / case.value == pytest.approx(0.01, rel=0.2)
    assert (case.verdict, sweep.value, compiling.value) == ("missed", pytest.approx(1.25), 1.5)


def test_the_release_section_says_why_it_skips(monkeypatch, tmp_path):
    monkeypatch.setattr(archive, "ROOT", tmp_path)
    findings = section.release(QUICK)
    assert not findings.figures
    assert section.RELEASE in findings.notes[0]


def test_a_side_refuses_a_library_from_elsewhere(tmp_path):
    with pytest.raises(RuntimeError, match="failed"), side.started(tmp_path) as lost:
        lost.fit("small")


@pytest.mark.parametrize(
    ("other", "verdict"), [(chains(1) + 1, DISAGREES), (chains(1, correlation=0.995), UNTOLD)]
)
def test_an_interrupted_run_resumes_and_only_agreement_passes(
    monkeypatch, tmp_path, other, verdict
):
    calls = []

    def stand_in(name):
        calls.append(name)
        if calls == ["first", "second"]:
            raise KeyboardInterrupt
        fast = sample(chains(0))
        pairs = ("fast", fast), ("NUTS", sample(other))
        return Findings([], [samplers.describe(FULL, name, *pair, fast) for pair in pairs])

    machine = {"processor": "CPU", "cores": 2, "pinned": True, "devices": ["cpu"], "versions": {}}
    monkeypatch.setattr(run, "machine", lambda: machine)
    stand_ins = {name: partial(stand_in, name) for name in ("first", "second")}
    monkeypatch.setattr(run, "sections", lambda plan: stand_ins)
    with pytest.raises(KeyboardInterrupt):
        run.main(["--out", str(tmp_path)])
    assert run.main(["--out", str(tmp_path)]) == 1
    assert calls == ["first", "second", "second"]
    assert (tmp_path / "results.md").read_text(encoding="utf-8").count(verdict) == 2
    assert (tmp_path / "results.png").read_bytes().startswith(b"\x89PNG")

    machine["cores"] = 64
    with pytest.raises(SystemExit, match="2"):
        run.main(["--out", str(tmp_path)])


@pytest.fixture
def own_environment(monkeypatch):
    """Starting a worker sets variables, which must not reach other tests' subprocesses."""
    for name, value in workers.ENVIRONMENT.items():
        monkeypatch.setenv(name, value)


@pytest.mark.skipif(not workers.CAN_PIN, reason="this system can't pin a process to a core")
@pytest.mark.usefixtures("own_environment")
def test_a_worker_is_pinned():
    last = workers.CORES[-1:]
    assert workers.alone(partial(os.sched_getaffinity, 0), last) == set(last)


@pytest.mark.usefixtures("own_environment")
def test_a_failed_worker_releases_the_others():
    pytest.importorskip("polyagamma")
    problem = for_peers(*small())
    waits = partial(peer_chain, "numpy_sampler", problem, 0, warmup=0, draws=1)
    jobs = waits, partial(int, "no number")
    with pytest.raises(ValueError, match="no number"):
        workers.together([(job, workers.CORES) for job in jobs])


@pytest.mark.slow
@pytest.mark.usefixtures("own_environment")
def test_every_section_runs_and_the_samplers_agree(tmp_path):
    pytest.importorskip("numpyro")
    pytest.importorskip("polyagamma")
    assert run.main(["--quick", "--out", str(tmp_path), "--only", *sections(QUICK)]) == 0
    done = json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))["sections"]
    assert [row["agreement"] for row in done["small"]["samplers"]] == ["", AGREES, AGREES, AGREES]
    assert all(np.isfinite(each["value"]) for part in done.values() for each in part["figures"])
