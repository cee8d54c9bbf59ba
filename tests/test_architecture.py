"""The architecture page's family and component, added to a copy of the package just as it says."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r'^```(python|diff) title="(.*?)"\n(.*?)^```', re.MULTILINE | re.DOTALL)

USE = """
import warnings, jax, numpy as np, jaxfts
from scipy import stats
from tests.correctness.joint import Case, check

assert jaxfts.__file__.startswith(COPY), jaxfts.__file__
warnings.simplefilter("ignore", jaxfts.ConvergenceWarning)

# The sweep with both keeps the joint distribution. The false-alarm rate is 0.1%.
scores, limit = check(Case("geometric"), "fast", lanes=1500, rounds=12)
assert any(name.startswith("holiday") for name in scores)
assert max(scores.values()) < limit, scores

# A planted dip is found, within five standard errors, and forecast.
rng = np.random.default_rng(0)
mean = np.exp(5 + np.sin(np.arange(30) / 5) - 2 * (np.arange(30) == 15)) * np.ones((60, 1))
counts = rng.geometric(1 / (1 + mean)) - 1.0
counts[-1, 10:] = np.nan
data, model = jaxfts.Curves(counts), jaxfts.Model("geometric", 2)
jaxfts.fit(data, model, chains=2, warmup=200, draws=300).save("fit.nc")
fit = jaxfts.load("fit.nc").extend(100)
assert abs(fit.posterior["holiday"].mean() + 2) < 0.7
assert "holiday" in fit.summary().index
forecast = fit.forecast(2).mean
for before, holiday in zip(*(forecast[forecast["point"] == x] for x in (15, 16))):
    assert 0.05 < holiday / before < 0.3

# Its likelihood is SciPy's but for the little white noise, and the rest of the library knows it.
found = fit.to_arviz(thin=8).log_likelihood["counts"].mean().item()
assert abs(found - np.nanmean(stats.geom.logpmf(counts + 1, 1 / (1 + mean)))) < 0.02
assert abs(jaxfts.simulate_prior(data, model, draws=400)["holiday"].std() - 1) < 0.2
density = jaxfts.log_density(data, model)
assert "holiday" in density.constrain(density.init(jax.random.key(0)))
"""


@pytest.mark.thorough
def test_a_family_and_a_component_each_take_one_file_and_one_line(tmp_path):
    shutil.copytree(ROOT / "jaxfts", tmp_path / "jaxfts")
    blocks = BLOCK.findall((ROOT / "docs" / "architecture.md").read_text("utf-8"))
    assert [kind for kind, _, _ in blocks] == ["python", "diff"] * 2
    for kind, name, text in blocks:
        path = tmp_path / name
        assert path.exists() == (kind == "diff")
        if kind == "diff":
            context, added = (line[1:] for line in text.splitlines(keepends=True))
            assert context in path.read_text("utf-8")
            text = path.read_text("utf-8").replace(context, context + added)
        path.write_text(text, "utf-8")

    done = subprocess.run(
        [sys.executable, "-c", f"COPY = {str(tmp_path)!r}\n{USE}"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
