"""The work of `jaxfts bench FILE --peers`: read, compare, write, report."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from jaxfts.benchmarking import posing
from jaxfts.benchmarking.comparison import benchmark
from jaxfts.benchmarking.plot import number
from jaxfts.benchmarking.table import UNCONVERGED
from jaxfts.cli import console, preparation
from jaxfts.cli.options import ModelOptions
from jaxfts.cli.table_options import TableOptions
from jaxfts.files import atomic_folder, write_csv, write_figure

_TABLE, _PLOT, _PROBLEM = "bench.csv", "bench.png", "problem.json"
_HEADINGS = {
    "effective_draws_per_second": "ESS/s",
    "speedup": "speedup",
    "compile_seconds": "compile (s)",
    "peak_memory_gb": "memory (GB)",
}
_KEY = """ESS/s: effective draws a second at the forecast's worst point, warm-up included.
speedup: jaxfts's ESS/s over that row's. ~ marks a rough figure."""


def run(table: TableOptions, options: ModelOptions, out: Path, arguments: dict[str, Any]) -> None:
    if "peers" in arguments:
        arguments["peers"] = [name for each in arguments["peers"] for name in _split(each)]
    model, data = options.build(), table.read()
    inputs = [table.file, table.exposure, *arguments.get("peers", ())]
    preparation.check_folder(out, (_TABLE, _PLOT, _PROBLEM), inputs)
    preparation.configure_process()  # its cache keeps Stan's program, and serves no other sampler

    result = benchmark(data, model, **arguments)
    with atomic_folder(out, ".jaxfts-bench-files") as folder:
        rows = result.table.assign(note=result.table["note"].map(console.one_line))
        write_csv(rows.assign(**result.machine), folder / _TABLE, float_format="%.5g")
        write_figure(result.plot(), folder / _PLOT, dpi=150)
        if not posing.obstacle_to(data, model):
            problem = posing.problem_for(data, model).as_data()
            (folder / _PROBLEM).write_text(json.dumps(problem), encoding="utf-8")
        written = ", ".join(sorted(file.name for file in folder.iterdir()))
    described = ", ".join(f"{name}: {value}" for name, value in result.machine.items())
    console.say(f"\n{_shown(result.table)}\n\n{described}\nWrote {written} in {out}")


def _split(text: str) -> list[str]:
    return [text] if Path(text).is_file() else [x.strip() for x in text.split(",") if x.strip()]


def _shown(table: pd.DataFrame) -> str:
    shown = pd.DataFrame({"sampler": table["sampler"].map(console.printable)})
    shown["status"] = table["status"]
    for column, heading in _HEADINGS.items():
        shown[heading] = ["" if pd.isna(value) else number(value) for value in table[column]]
    is_rough = table["status"] == UNCONVERGED
    shown.loc[is_rough, "ESS/s"] = "~" + shown["ESS/s"]
    shown.loc[(is_rough | is_rough[0]) & table["speedup"].notna(), "speedup"] = (
        "~" + shown["speedup"]
    )
    shown["agreement"] = [
        verdict if pd.isna(gap) else f"{verdict} ({gap:.1f} s.e., limit {limit:.1f})"
        for verdict, gap, limit in table[["agreement", "gap", "gap_limit"]].to_numpy()
    ]
    return f"{shown.to_string(index=False)}\n\n{_KEY}"
