"""One side of the comparison: a process that fits on request, with whichever jaxfts is on its path.

It must suit every version, so it uses only the public API.
"""

import os
import pickle
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxfts
from benchmarks.cases import CASES
from benchmarks.workers import ENVIRONMENT, peak_gigabytes

ROOT = Path(__file__).resolve().parents[2]


class Turn(NamedTuple):
    seconds: float  # of the whole call
    sweeps: int  # of each chain, warm-up included
    log_mean: np.ndarray  # the forecast's, (chain, draw, ...)
    gigabytes: float  # the process's peak so far


class Given(NamedTuple):
    """A case that the parent has read, in a form that every version takes."""

    dataset: Any
    is_surveillance: bool


class Side:
    """The parent's end of the pipes."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self._process = process

    def fit(self, case: str | Given, **settings: Any) -> Turn:
        pickle.dump((case if isinstance(case, str) else tuple(case), settings), self._process.stdin)
        self._process.stdin.flush()
        try:
            return Turn(*pickle.load(self._process.stdout))
        except EOFError:
            raise RuntimeError("The process that fits failed; see above.") from None


def environment_for(tree: Path) -> dict[str, str]:
    """With the jaxfts in ``tree``, these benchmarks, and no compilation cache."""
    environment = {key: value for key, value in os.environ.items() if "CACHE_DIR" not in key}
    return environment | ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, (tree, ROOT)))}


@contextmanager
def started(tree: Path) -> Iterator[Side]:
    """A fresh process with the jaxfts in ``tree``."""
    environment = environment_for(tree)
    command = [sys.executable, "-P", "-m", __name__, str(tree)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment) as process:
        yield Side(process)


def _built(case: Given) -> tuple[jaxfts.Curves, jaxfts.Model]:
    model = jaxfts.Model.surveillance() if case.is_surveillance else jaxfts.Model()
    return jaxfts.Curves.from_dataset(case.dataset), model


def _serve(tree: Path) -> None:
    if Path(jaxfts.__file__).resolve().parents[1] != tree.resolve():
        raise ImportError(f"jaxfts came from {jaxfts.__file__}, and not from {tree}.")
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    warnings.simplefilter("ignore", jaxfts.ConvergenceWarning)
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz  # noqa: F401  (an import is no part of compilation)

    while sys.stdin.buffer.peek(1):
        case, settings = pickle.load(sys.stdin.buffer)
        data, model = CASES[case]() if isinstance(case, str) else _built(Given(*case))
        start = time.perf_counter()
        fit = jaxfts.fit(data, model, progress=False, **settings)
        seconds = time.perf_counter() - start
        sweeps = fit.settings.warmup + fit.settings.draws * fit.settings.thin
        pickle.dump((seconds, sweeps, fit.forecast().log_mean.values, peak_gigabytes()), replies)
        del fit  # or the next fit's peak would have this one in it
        replies.flush()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
