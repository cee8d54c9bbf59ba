"""The command: forecast what the folder lacks, then print the tables."""

import argparse
import json
import re
import sys
import time
import traceback
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import jaxfts
from benchmarks import surveillance
from benchmarks.surveillance.flusight import Flusight
from benchmarks.surveillance.forecasts import Sampler
from benchmarks.surveillance.ilinet import Ilinet
from benchmarks.surveillance.models import MODELS, entry_of
from benchmarks.surveillance.planted import Planted
from benchmarks.surveillance.scoring import markdown, sampling
from benchmarks.surveillance.section import Section
from benchmarks.surveillance.timing import Timing
from benchmarks.surveillance.tycho import States, Texas
from jaxfts.assembly.specification import from_json, to_json

SECTIONS = {each.name: each for each in (Flusight, Ilinet, Texas, States, Planted, Timing)}
DEFAULT_MODELS = ("paper", "surveillance")
SAMPLER_OPTIONS = ("chains", "warmup", "draws", "thin", "ess", "max_sweeps")


class Job(NamedTuple):
    section: Section
    model: str
    origin: str
    sampler: Sampler

    @property
    def path(self) -> Path:
        return self.section.path(self.model, self.origin)

    @property
    def settings(self) -> str:
        entry = entry_of(self.model)
        described = {"joint": entry.joint, "incomplete": entry.incomplete}
        return json.dumps(self.sampler | described, sort_keys=True)

    def is_done(self) -> bool:
        if not (self.section.resumes and self.path.is_file()):
            return False
        stored = pd.read_parquet(self.path).attrs
        same_model = from_json(stored["specification"]) == entry_of(self.model).build()
        if not same_model or stored["settings"] != self.settings:
            fault = f"other settings, {stored['settings']}" if same_model else "another model"
            raise ValueError(
                f"{self.path} was made with {fault}. Repeat that run's options, replace it with "
                "--redo, or label this run's model, as in NAME@2."
            )
        return True

    def run(self) -> None:
        start, cpu_start = time.perf_counter(), time.process_time()
        table = self.section.forecast(self.origin, entry_of(self.model), self.sampler)
        seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
        figures = {"seconds": seconds, "cpu_seconds": cpu_seconds} | table.attrs
        specification = to_json(entry_of(self.model).build())
        table.attrs = figures | {"settings": self.settings, "specification": specification}
        self.section.write(self.model, self.origin, table)
        line = "ESS {ess:.0f}, R-hat {rhat:.3f}, {sweeps} sweeps, {cpu_seconds:.1f} CPU s"
        print(self.section.name, self.model, self.origin, line.format(**figures), file=sys.stderr)


def jobs_to_do(sections: list[Section], options: argparse.Namespace) -> list[Job]:
    given = {name: value for name in SAMPLER_OPTIONS if (value := vars(options)[name]) is not None}
    jobs: dict[Path, Job] = {}
    for section in sections:
        for model in options.models or filter(None, [section.reference, *DEFAULT_MODELS]):
            entry = entry_of(model)
            entry.build()  # a fault in it is better known at once
            for owner, origin in section.tasks():
                if not options.origins or origin in options.origins:
                    job = Job(owner, model, origin, owner.sampler | entry.sampler | given)
                    jobs[job.path] = job
    if unknown := set(options.origins or ()) - {job.origin for job in jobs.values()}:
        known = ", ".join(origin for section in sections for origin in section.origins())
        raise ValueError(f"There is no origin {min(unknown)}: choose from {known}.")
    part, parts = options.shard
    # Times compare only within one process, so the first shard takes them all.
    own = [
        job
        for number, job in enumerate(jobs.values())
        if (number % parts if job.section.resumes else 0) == part - 1
    ]
    return [job for job in own if options.redo or not job.is_done()]


def report(section: Section, models: list[str] | None) -> None:
    print(f"\n## {section.name}" + ", tuning subset" * section.tuning)
    if (forecasts := section.read(models)).empty:
        print("\nNothing is finished yet.")
        return
    runs = sampling(forecasts, len(section.origins()))
    for title, table in [*section.tables(forecasts), ("Sampling", runs)]:
        print(f"\n### {title}\n\n{markdown(table)}")


def shard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"(\d+)/(\d+)", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise argparse.ArgumentTypeError("give I/N with I from 1 to N, such as 1/2")
    return int(found[1]), int(found[2])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=surveillance.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--out", type=Path, required=True, help="the folder for results")
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="these sections")
    add("--models", nargs="+", metavar="NAME", help=f"any of {', '.join(MODELS)}")
    add("--tuning", action="store_true", help="the subset on which modelling choices are made")
    add("--origins", nargs="+", help="forecast only these, named as their files are")
    add("--shard", type=shard, default=(1, 1), metavar="I/N", help="do the Ith of N shares")
    add("--redo", action="store_true", help="replace finished forecasts")
    add("--report", action="store_true", help="forecast nothing; by default, report every model")
    for name in SAMPLER_OPTIONS:
        add(f"--{name.replace('_', '-')}", type=int, help="as for jaxfts.fit")
    options = parser.parse_args(arguments)
    sections = [SECTIONS[name](options.out, options.tuning) for name in options.only]
    try:
        jobs = [] if options.report else jobs_to_do(sections, options)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))

    jaxfts.enable_compilation_cache()
    failed = []
    for job in jobs:
        try:
            job.run()
        except Exception:  # the other origins are still worth having
            traceback.print_exc()
            failed.append(f"{job.section.name} {job.model} {job.origin}")
    for section in sections:
        report(section, options.models)
    if failed:
        sys.exit(f"These failed, and are left out for every model: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
