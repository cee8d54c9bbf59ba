"""Long NUTS runs, summarised for tests/correctness/test_reference.py. It takes about ten minutes.

python -m benchmarks.reference --out tests/correctness/reference.json
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import CASES
from jaxfts.benchmarking.agreement import Quantiles, compared
from jaxfts.benchmarking.measurement import stacked
from jaxfts.benchmarking.peers.numpyro_sampler import prepare
from jaxfts.benchmarking.posing import problem_for
from jaxfts.files import atomic_path
from jaxfts.results.arviz_compat import ess, rhat

REFERENCE_CASES = ("texas", "london", "low-counts")
CHAINS, WARMUP, DRAWS = 3, 300, 1500
ACCEPTANCE, DEPTH = 0.9, 10  # shorter steps than the benchmark's, so that no trajectory diverges


def long_run(case: str) -> dict[str, np.ndarray]:
    problem = problem_for(*CASES[case]())
    samplers = (prepare(problem, seed, WARMUP, ACCEPTANCE, DEPTH) for seed in range(CHAINS))
    return stacked([sample(np.inf, DRAWS) for sample in samplers])


def summary(draws: dict[str, np.ndarray]) -> dict[str, Any]:
    """``values`` and ``errors`` are ``agreement.Quantiles``, of the quantities in ``compared``."""
    values, position = compared(draws), draws["position"]
    quantiles = Quantiles.of(values)
    return {
        "draws": draws["r"].size,
        "divergences": int(draws["diverging"].sum()),
        "forecast_ess": round(float(ess(draws["log_mean"]).min())),
        "rhat": round(float(rhat(values).max()), 3),
        "position": position.mean(axis=(0, 1)).round(4).tolist(),
        "values": quantiles.values.round(4).tolist(),
        "errors": quantiles.errors.round(5).tolist(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reference", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the JSON file of summaries")
    parser.add_argument("--draws", type=Path, help="a folder to keep the draws in, and reuse them")
    options = parser.parse_args()
    lines = []
    for case in REFERENCE_CASES:
        kept = options.draws and options.draws / f"{case}.npz"
        draws = dict(np.load(kept)) if kept and kept.exists() else long_run(case)
        if kept and not kept.exists():
            kept.parent.mkdir(parents=True, exist_ok=True)
            with atomic_path(kept) as staged, staged.open("wb") as file:
                np.savez(file, **draws)
        fields = (f'  "{name}": {json.dumps(value)}' for name, value in summary(draws).items())
        lines.append(f' "{case}": {{\n' + ",\n".join(fields) + "\n }")
    with atomic_path(options.out) as staged:
        staged.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    main()
