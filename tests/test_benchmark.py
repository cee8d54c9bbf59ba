"""The benchmark's own arithmetic and bookkeeping. No test here looks at a time."""

import json
import os
from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import measurements, run, samplers, workers
from benchmarks.cases import small
from benchmarks.figures import UNJUDGED, Figure, Findings
from benchmarks.plans import FULL, QUICK
from benchmarks.release import archive, ratios, section, side
from benchmarks.sections import sections
from jaxfts.benchmarking.measurement import Measurement
from jaxfts.benchmarking.peers.problem import REPORTED
from jaxfts.benchmarking.posing import problem_for
from jaxfts.benchmarking.table import AGREES, DISAGREES, UNTOLD

pytestmark = pytest.mark.thorough


def chains(seed, correlation=0.0):
    """Two stationary standard Gaussian AR(1) chains of three quantities."""
    noise = np.random.default_rng(seed).normal(size=(2, 3000, 3))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 1000:]


def sample(values, seconds=1.0):
    draws = dict.fromkeys(REPORTED, values[..., 0]) | {"log_mean": values}
    return Measurement(draws, seconds, 1.0, 0.5, 0.5)


def test_no_verdict_rests_on_a_poor_reference_or_on_a_sampler_that_keeps_its_order():
    good, poor = sample(chains(0)), sample(chains(1, correlation=0.995))
    assert samplers.describe(FULL, "case", "numpyro", good, poor).agreement == UNTOLD
    assert samplers.describe(FULL, "case", "numpy", sample(chains(1)), good).agreement == UNJUDGED


def test_runs_are_kept_and_the_target_is_over_the_fastest_peer(monkeypatch, tmp_path):
    results = {
        "numpy": sample(chains(2, correlation=0.995), seconds=0.3),
        "numpyro": sample(chains(3), seconds=1000),
        "nutpie": sample(chains(4), seconds=500),
    }
    calls = []

    def measure(name, *_, **__):
        calls.append(name)
        return results[name]

    monkeypatch.setitem(samplers.CASES, "texas", samplers.CASES["small"])
    monkeypatch.setattr(samplers.ours, "measure", lambda *_, **__: sample(chains(0)))
    monkeypatch.setattr(samplers.shipped, "measure", measure)
    monkeypatch.setattr(samplers.shipped, "lacking", {"stan": "get it"}.get)

    def over_fastest(*again):
        found = samplers.compare(FULL, tmp_path, ["texas"], again)
        assert found.notes == ["stan is not installed: get it."] * (not again)
        return next(each for each in found.figures if "fastest" in each.measure)

    rough = over_fastest()
    assert "(numpy, of 3)" in rough.measure
    assert rough.value > rough.must > rough.cautious
    assert rough.verdict == "unsettled"
    results["nutpie"] = sample(chains(4), seconds=10)
    assert over_fastest() == rough
    assert over_fastest("nutpie").verdict == "missed"
    assert calls == ["numpy", "numpyro", "nutpie", "nutpie"]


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
        pairs = ("jaxfts", fast), ("numpyro", sample(other))
        return Findings([], [samplers.describe(FULL, name, *pair, fast) for pair in pairs])

    machine = {"processor": "CPU", "cores": 2, "pinned": True, "devices": ["cpu"], "versions": {}}
    monkeypatch.setattr(run, "machine", lambda: machine)
    stand_ins = {name: partial(stand_in, name) for name in ("first", "second")}
    monkeypatch.setattr(run, "sections", lambda *_: stand_ins)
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
    waits = partial(measurements.numpy_sweep_seconds, problem_for(*small()), seconds=0)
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
    assert [row["agreement"] for row in done["peers"]["samplers"]] == ["", AGREES, AGREES, AGREES]
    assert all(np.isfinite(each["value"]) for part in done.values() for each in part["figures"])
