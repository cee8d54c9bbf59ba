"""Run the benchmark, and write its tables, its figures as JSON and its plot."""

import argparse
import json
import platform
import sys
import time
from dataclasses import asdict, replace
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from benchmarks import measurements, report
from benchmarks.figures import Findings
from benchmarks.plans import FULL, QUICK
from benchmarks.sections import sections
from benchmarks.workers import CAN_PIN, CORES, alone
from jaxfts.benchmarking.table import DISAGREES, UNTOLD
from jaxfts.files import atomic_path

FORMAT = 3
PACKAGES = ("jax", "numpy", "scipy", "numpyro", "polyagamma", "arviz")
OPTIONAL_PACKAGES = ("nutpie", "cmdstanpy")
# Every other section is mostly compilation, however small its data.
QUICK_SECTIONS = ("peers", "polya-gamma")


def main(arguments: list[str] | None = None) -> int:
    """Returns 1 if two samplers disagree, or have too few draws to tell. A missed target is 0."""
    parser = _parser()
    options = parser.parse_args(arguments)
    plan = QUICK if options.quick else FULL
    for kind, known in ("cases", plan.samplers), ("samplers", plan.samplers[plan.headline]):
        if unknown := [name for name in getattr(options, kind) if name not in known]:
            parser.error(f"--{kind} has {unknown[0]!r}; choose from {', '.join(known)}")
    if options.cases or options.samplers:
        options.only = [*(options.only or ()), "peers"]
    available = sections(plan, options.out.resolve() / "runs", options.cases, options.samplers)
    chosen = options.only or (QUICK_SECTIONS if options.quick else list(available))
    if unknown := [name for name in chosen if name not in available]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(available)}")

    results = {"format": FORMAT, "quick": options.quick, "machine": machine(), "sections": {}}
    path = options.out / "results.json"
    if path.exists():
        stored = json.loads(path.read_text(encoding="utf-8"))
        if any(stored.get(key) != results[key] for key in ("format", "quick", "machine")):
            parser.error(f"{path} is from another mode, machine or versions; give a new --out")
        results = stored
    _write(path, json.dumps(results, indent=1))  # so that a kept run's machine is known

    done = results["sections"]
    for name in available:
        if name in chosen and (options.only or name not in done):
            start = time.perf_counter()
            done[name] = asdict(available[name]())
            _write(path, json.dumps(results, indent=1))
            print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)

    parts = [Findings.from_dict(done[name]) for name in available if name in done]
    figures = [figure for part in parts for figure in part.figures]
    if options.quick:
        figures = [replace(figure, must=None, aim=None) for figure in figures]
    rows = [row for part in parts for row in part.samplers]
    notes = [note for part in parts for note in part.notes]
    _publish(Findings(figures, rows, notes), _setting(results), options.out)
    return int(any(row.agreement in (DISAGREES, UNTOLD) for row in rows))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument(
        "--out", type=Path, required=True, help="folder; sections already in it are not run again"
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny data: checks that the samplers run and agree"
    )
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="SECTION",
        help=f"run these, even if done before: {', '.join(sections(FULL))}",
    )
    some = {"nargs": "+", "default": [], "metavar": "NAME"}
    parser.add_argument("--cases", help="run the section peers, on only these cases", **some)
    parser.add_argument(
        "--samplers", help="run the section peers, with only these, even if kept before", **some
    )
    return parser


def machine() -> dict[str, Any]:
    return {
        "processor": _processor(),
        "cores": len(CORES),
        "pinned": CAN_PIN,
        "devices": alone(measurements.devices),
        "versions": {"Python": platform.python_version()}
        | {name: version(name) for name in PACKAGES}
        | {name: version(name) for name in OPTIONAL_PACKAGES if find_spec(name)},
    }


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    names = (line.split(":", 1)[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def _setting(results: dict[str, Any]) -> str:
    used = results["machine"]
    accelerators = ", ".join(kind for kind in used["devices"] if kind != "cpu") or "no GPU"
    versions = ", ".join(f"{name} {number}" for name, number in used["versions"].items())
    return (
        f"{used['processor']}, {used['cores']} cores{'' if used['pinned'] else ' (not pinned)'}, "
        f"{accelerators}. {versions}."
        + (" Quick mode: the times mean nothing." if results["quick"] else "")
    )


def _publish(findings: Findings, setting: str, folder: Path) -> None:
    text = report.markdown(findings, setting)
    _write(folder / "results.md", text)
    print(text)
    if any(row.sampler == "jaxfts" for row in findings.samplers):
        with atomic_path(folder / "results.png") as path:
            report.plot(findings.samplers, setting, path)


def _write(path: Path, text: str) -> None:
    with atomic_path(path) as staged:
        staged.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    sys.exit(main())
