"""The time to a converged forecast of the hub's places, sampled as `jaxfts hub` samples."""

import os
import time
from typing import ClassVar

import pandas as pd

from benchmarks.surveillance.flusight import all_releases, forecast_round
from benchmarks.surveillance.forecasts import Sampler
from benchmarks.surveillance.models import Entry
from benchmarks.surveillance.section import Section, Tables

ROUND = "2025-01-04"
# Long enough to compile all that the timed run uses.
REHEARSAL = {"warmup": 10, "thin": 1, "max_sweeps": 30}
RUN = f"{os.getpid()} {time.time()}"


class Timing(Section):
    """Times compare only within a run, so each run measures them all again."""

    name, reference, resumes = "timing", "paper", False
    sampler: ClassVar[Sampler] = {}

    def origins(self) -> list[str]:
        return [ROUND]

    def forecast(self, origin: str, entry: Entry, sampler: Sampler) -> pd.DataFrame:
        brief = sampler | REHEARSAL | ({"draws": 20} if "draws" in sampler else {})
        forecast_round(origin, all_releases(), entry, brief)
        start, cpu_start = time.perf_counter(), time.process_time()
        table = forecast_round(origin, all_releases(), entry, sampler)
        seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
        table.attrs |= {"seconds": seconds, "cpu_seconds": cpu_seconds, "run": RUN}
        return table

    def tables(self, forecasts: pd.DataFrame) -> Tables:
        runs = forecasts.drop_duplicates("model").set_index("model")
        rows = []
        for model, run in runs.iterrows():
            row = {"model": model, "converged": "yes" if run["converged"] else "no"}
            together = runs["run"].get(self.reference) == run["run"]
            for title, name in (("wall", "seconds"), ("CPU", "cpu_seconds")):
                row[f"{title} seconds"] = f"{run[name]:.0f}"
                row[f"{title}, over {self.reference}"] = (
                    f"{run[name] / runs[name][self.reference]:.2f}" if together else "another run"
                )
            rows.append(row)
        yield f"Round {ROUND}, without compiling", pd.DataFrame(rows)
