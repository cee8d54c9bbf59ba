"""Stan's NUTS on nb_fts.stan, through CmdStanPy."""

import math
import platform
import shutil
import time
from contextlib import suppress
from itertools import permutations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cmdstanpy
import numpy as np
from scipy.special import expit

from jaxfts.benchmarking.peers.guide import ACCEPTANCE, WARMUP, Guide, guide_and_start, tree_depth
from jaxfts.benchmarking.peers.problem import REPORTED, Chain, Problem, Sampler, after_warmup

PROGRAM = Path(__file__).with_name("nb_fts.stan")
_COLUMNS = {name: name for name in REPORTED}
_COLUMNS |= {"diverging": "divergent__", "leapfrogs": "n_leapfrog__"}


def build(folder: Path) -> str:
    """Compile the program in this folder, for this processor, and return the executable."""
    # Eigen aligns its arrays by the instruction set, so CmdStan's own main.o would not match.
    main = shutil.copy2(Path(cmdstanpy.cmdstan_path(), "src", "cmdstan", "main.cpp"), folder)
    options = {"CMDSTAN_MAIN": Path(main).as_posix(), "PRECOMPILED_HEADERS": "false"}
    options["STAN_NO_RANGE_CHECKS"] = "true"
    if platform.machine() == "x86_64":  # on Windows, where it is AMD64, the flag is known to crash
        options["CXXFLAGS_OPTIM"] = "-march=native"
    source = shutil.copy(PROGRAM, folder)
    return cmdstanpy.compile_stan_file(source, stanc_options={"O1": True}, cpp_options=options)


def prepare(
    problem: Problem, seed: int, executable: str, warmup: int = WARMUP, **settings: Any
) -> Sampler:
    """``settings`` are those of ``CmdStanModel.sample``."""
    settings = {"adapt_delta": ACCEPTANCE, "max_treedepth": tree_depth(problem)} | settings
    guide, start = guide_and_start(problem, np.random.default_rng(seed))
    program, data = cmdstanpy.CmdStanModel(exe_file=executable), data_for(problem, guide)

    def sample(seconds: float, draws: int) -> Chain:
        with TemporaryDirectory() as folder:
            began = time.perf_counter()
            with suppress(TimeoutError):  # the draws so far are in the file
                program.sample(
                    data,
                    chains=1,
                    seed=seed,
                    inits=constrained(problem, start),
                    iter_warmup=warmup,
                    iter_sampling=draws,
                    save_warmup=True,
                    output_dir=folder,
                    show_progress=False,
                    timeout=seconds if math.isfinite(seconds) else None,
                    **settings,
                )
            taken = time.perf_counter() - began
            return after_warmup(_read(next(Path(folder).glob("*.csv"))), warmup, taken)

    return sample


def data_for(problem: Problem, guide: Guide) -> dict[str, Any]:
    distinct, repeats = np.unique(problem.counts[problem.observed], return_counts=True)
    orders = np.array(list(permutations(range(1, problem.factors + 1))))
    data = problem.as_data() | {f"guide_{name}": x for name, x in guide._asdict().items()}
    data |= {"n_distinct": len(distinct), "distinct_counts": distinct, "repeats": repeats}
    return data | {"n_orders": len(orders), "orders": orders}


def constrained(problem: Problem, free: dict[str, np.ndarray]) -> dict[str, Any]:
    """Stan takes its two bounded parameters on their own scales."""
    low, high = problem.priors.nu_min, problem.priors.nu_max
    return free | {
        "nu": low + (high - low) * expit(free["nu"]),
        "unit_phi": expit(free["unit_phi"]),
    }


def _read(path: Path) -> Chain:
    """A run that was stopped may end within a line, and CmdStanPy does not read such a file."""
    with path.open() as file:
        lines = (line for line in file if line.endswith("\n") and not line.startswith("#"))
        header = np.array(next(lines).strip().split(","))
        names = np.char.partition(header, ".")[:, 0]
        used = np.flatnonzero(np.isin(names, list(_COLUMNS.values())))
        table = np.loadtxt(lines, delimiter=",", usecols=used.tolist(), ndmin=2)
    chain = {name: table[:, names[used] == column] for name, column in _COLUMNS.items()}
    return {name: x[:, 0] if _COLUMNS[name] in header else x for name, x in chain.items()}
