"""Does one model of many places forecast better than a model for each?

    python -m benchmarks.places --out runs            # measles from 1951, and polio
    python -m benchmarks.places --out runs --tuning   # measles to 1950, for modelling choices
    python -m benchmarks.places --out runs --diseases cities cycles --histories 5

In the last, places have cycles of their own. "cities" is measles in the twelve largest English
cities, from 1957, or to 1956 with --tuning. "cycles" is simulated.

It resumes from its folder, and reports on every block and method that the folder holds.
"""

import argparse
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pooch
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import jaxfts
from jaxfts.files import atomic_path, write_csv
from jaxfts.studies import FTS, Study, load_study

METHODS = ("joint", "separate", "endemic-epidemic", "no-carry-over")
JOINT, SEPARATE, ENDEMIC, PLAIN = METHODS
# First and last season. Reports thin out after the vaccines: polio's of 1955, measles' of 1963.
REPORTED = {
    "measles": (1951, 1966),
    "polio": (1948, 1957),
    "cities": (1957, 1964),
    "cycles": (21, 30),
}
TUNING = {"measles": (1941, 1950), "cities": (1949, 1956)}
US_DISEASES = ("measles", "polio")
HORIZON_BINS = (0, 2, 4, 8, 13, 26, 52)
QUICK = {"states": 3, "seasons": 2, "origins": [0, 40], "histories": [5], "warmup": 20, "draws": 40}

CITY_COUNT, WEEKS = 12, 52
CITIES_URL = (
    "https://raw.githubusercontent.com/pypomp/pypomp/"
    "d5cd721e99723b7c5875f6af19afe4ba4be41da3/pypomp/data/uk_measles/"
)
CITIES_SHA256 = {
    "measles.csv.gz": "ecd2d6c61d0dcd4fb94177e7d6d9806102db40195ae1f31d0e45e472920d9087",
    "demog.csv": "b4321d5799713285f95242ff0f492453351926b04a5b25bcfd826c9699b40cdb",
}
# Each simulated place's period in seasons, and the season of its first large epidemic.
CYCLES = ((1, 0),) * 3 + ((2, 0), (2, 1)) * 3 + ((3, 0), (3, 1), (3, 2))

Blocks = dict[tuple[str, int], Study]


def most_complete(data: jaxfts.Curves, count: int) -> jaxfts.Curves:
    """The states with the most weeks reported. The rule looks at no count and at no forecast."""
    reported = np.isfinite(data.values).sum(axis=(1, 2))
    order = np.argsort(-reported, kind="stable")[:count]
    return data.select([data.places[index] for index in sorted(order)])


def english_cities(folder: Path | None = None) -> jaxfts.Curves:
    """Weekly measles in the most populous cities, 1944-1964 by 52 weeks, without week 53.

    From the Registrar General's weekly reports, digitised by Korevaar, Metcalf and Grenfell
    (2020), as distributed in the `pypomp` package (MIT). The counts are not corrected.
    """
    people = pd.read_csv(city_file("demog.csv", folder))
    people = people.pivot(index="unit", columns="year", values="pop")
    names = sorted(people.mean(axis=1).nlargest(CITY_COUNT).index)
    cases = pd.read_csv(city_file("measles.csv.gz", folder))
    cases = cases[cases["unit"].isin(names)].pivot(index="unit", columns="date", values="cases")
    years, counts = pd.to_datetime(cases.columns).year, cases.loc[names].to_numpy(float)
    return jaxfts.Curves(
        np.stack([counts[:, years == year][:, :WEEKS] for year in people.columns], axis=1),
        people.loc[names].to_numpy(float)[:, :, None],
        seasons=people.columns.to_numpy(),
        places=names,
    )


def city_file(name: str, folder: Path | None) -> Path:
    """From ``folder``, or else downloaded once and cached."""
    sha256 = CITIES_SHA256[name]
    if folder is None:
        cache = pooch.os_cache("jaxfts")
        return Path(pooch.retrieve(CITIES_URL + name, f"sha256:{sha256}", f"cities-{name}", cache))
    if pooch.file_hash(str(folder / name)) != sha256:
        raise ValueError(f"{folder / name} differs from that of pypomp 1.1.0: replace it.")
    return folder / name


def own_cycles(seasons: int, seed: int = 0) -> jaxfts.Curves:
    """Places with a large epidemic every first, second or third season, out of phase.

    No one effect of the last season suits them all, and no outbreak runs on into the next season.
    """
    rng = np.random.default_rng(seed)
    period, phase = np.transpose(CYCLES)[:, :, None, None]
    shape = len(CYCLES), seasons, 1

    def varying(place: float, season: float, own: float) -> np.ndarray:
        shared = rng.normal(0, place, (len(CYCLES), 1, 1)) + rng.normal(0, season, shape[1:])
        return shared + rng.normal(0, own, shape)

    large = np.arange(seasons)[:, None] % period == phase
    height = np.where(large, 3.5, 1.5) + varying(0.2, 0.2, 0.3)
    peak_week, floor = 20 + varying(3, 1, 2), 2 + varying(0.7, 0.1, 0.2)
    mean = np.exp(floor + height * np.exp(-0.5 * ((np.arange(WEEKS) - peak_week) / 8) ** 2))
    dispersion = 20
    counts = rng.poisson(rng.gamma(dispersion, mean / dispersion))
    return jaxfts.Curves(counts, seasons=np.arange(1, seasons + 1))


def curves_until(disease: str, last: int, options: argparse.Namespace) -> jaxfts.Curves:
    if disease == "cycles":
        return own_cycles(last)
    if disease == "cities":
        return english_cities(options.cities_folder).until(last)
    return most_complete(jaxfts.datasets.tycho(disease).until(last), options.states)


def run(options: argparse.Namespace, folder: Path) -> None:
    joint = FTS(
        jaxfts.Model(factors=options.factors),
        chains=options.chains,
        warmup=options.warmup,
        draws=options.draws,
        thin=options.thin,
    )
    methods = {
        JOINT: joint,
        SEPARATE: replace(joint, joint=False, thin=options.separate_thin),
        ENDEMIC: "Endemic-epidemic",
        PLAIN: replace(joint, model=replace(joint.model, carry_over=False)),
    }
    periods = TUNING if options.tuning else REPORTED
    for disease in [disease for disease in periods if disease in options.diseases]:
        first, last = periods[disease]
        data = curves_until(disease, last, options)
        print(f"{disease}: {', '.join(data.places)}", flush=True)
        for history in options.histories:
            jaxfts.backtest(
                data,
                {name: methods[name] for name in options.methods},
                seasons=np.unique(np.linspace(first, last, options.seasons).round().astype(int)),
                observed=options.origins,
                history=history,
                out=folder / f"{disease}-{history}",
            )


def load_blocks(folder: Path) -> Blocks:
    names = (path.parent.name.split("-") for path in folder.glob("*/study.json"))
    found = sorted((disease, int(history)) for disease, history in names)
    return {block: load_study(folder / f"{block[0]}-{block[1]}") for block in found}


def targets(study: Study) -> pd.DataFrame:
    """Each method's WIS on log(1 + count) over the separate fits', its coverage and its cost."""
    runs = study.runs.groupby("method").agg(
        failed=("reason", lambda reasons: (reasons != "").sum()),
        median_ess=("ess", "median"),
        median_cpu_seconds=("cpu_seconds", "median"),
    )
    table = study.scores()[["log_wis", "coverage", "shortest_coverage"]]
    if skills := skill(study, by=[]):
        table = table.join(pd.concat(skills, names=["method"]))
    return table.join(runs)


def skill(study: Study, by: list[str]) -> dict[str, pd.DataFrame]:
    done = list(study.forecasts["method"].unique())
    others = [method for method in done if method != SEPARATE and SEPARATE in done]
    return {method: study.skill(method, SEPARATE, by) for method in others}


def skill_table(blocks: Blocks, by: str) -> pd.DataFrame:
    tables = {
        (*block, method): table.sort_index()
        for block, study in blocks.items()
        for method, table in skill(with_horizon_bins(study), [by]).items()
    }
    return pd.concat(tables, names=["disease", "history", "method"])


def with_horizon_bins(study: Study) -> Study:
    """Add a column `up_to`: the last week of the bin that holds the forecast's horizon."""
    ends = np.array(HORIZON_BINS)[np.searchsorted(HORIZON_BINS, study.forecasts["horizon"])]
    return replace(study, forecasts=study.forecasts.assign(up_to=ends))


def plot(by_horizon: pd.DataFrame) -> Figure:
    places = by_horizon.xs("place", level="scope").reset_index()
    panels = places.groupby(["disease", "history"])
    figure, axes = plt.subplots(
        ncols=len(panels),
        figsize=(1.5 + 2.9 * len(panels), 3.8),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    ticks = [f"{low + 1}-{high}" for low, high in pairwise(HORIZON_BINS)]
    for panel, ((disease, history), rows) in zip(axes[0], panels, strict=True):
        for method, line in rows.groupby("method"):
            x, colour = (
                np.searchsorted(HORIZON_BINS, line["up_to"]) - 1,
                f"C{METHODS.index(method)}",
            )
            panel.plot(x, line["ratio"], "o-", color=colour, label=method, markersize=4)
            panel.fill_between(x, line["lower"], line["upper"], color=colour, alpha=0.2, lw=0)
        panel.axhline(1, color="black", lw=0.8)
        panel.set_xticks(range(len(ticks)), ticks, fontsize="small")
        panel.set(title=f"{disease.title()}, {history} seasons of history", xlabel="Weeks ahead")
        panel.spines[["top", "right"]].set_visible(False)
    axes[0, 0].set_ylabel("WIS on log(1 + count), over separate fits")
    axes[0, 0].legend(frameon=False)
    return figure


def report(blocks: Blocks, folder: Path) -> None:
    summaries = {block: targets(study) for block, study in blocks.items()}
    tables = {"targets": pd.concat(summaries, names=["disease", "history"])}
    if "ratio" in tables["targets"]:
        tables["skill-by-origin"] = skill_table(blocks, "observed")
        tables["skill-by-horizon"] = skill_table(blocks, "up_to")
        with atomic_path(folder / "skill-by-horizon.png") as path:
            plot(tables["skill-by-horizon"]).savefig(path, dpi=90)
    for name, table in tables.items():
        write_csv(table.reset_index(), folder / f"{name}.csv")
        print(f"\n{name}\n{table.round(3).to_string(na_rep='-')}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--out", type=Path, required=True, help="the folder for results")
    add("--tuning", action="store_true", help="earlier seasons in place of the reported ones")
    add("--quick", action="store_true", help="a few short fits, to try it")
    add("--diseases", nargs="+", choices=REPORTED, default=US_DISEASES)
    add("--cities-folder", type=Path, help="pypomp's data/uk_measles, in place of a download")
    add("--methods", nargs="+", choices=METHODS, default=METHODS)
    add("--states", type=int, default=24, help="how many of the most complete states")
    add("--seasons", type=int, default=10, help="how many seasons, evenly spread over the period")
    add("--origins", type=int, nargs="+", default=[0, 10, 25, 40], help="weeks observed")
    add("--histories", type=int, nargs="+", default=[5, 20], help="the most earlier seasons seen")
    add("--factors", type=int, default=6)
    add("--chains", type=int, default=1)
    add("--warmup", type=int, default=400)
    add("--draws", type=int, default=1000)
    add("--thin", type=int, default=3, help="for the joint fits")
    add("--separate-thin", type=int, default=3)
    if parser.parse_args(arguments).quick:
        parser.set_defaults(**QUICK)
    options = parser.parse_args(arguments)
    if options.tuning and not TUNING.keys() & options.diseases:
        parser.error("--tuning uses measles and cities alone")

    name = ("places-tuning" if options.tuning else "places") + ("-quick" if options.quick else "")
    run(options, options.out / name)
    report(load_blocks(options.out / name), options.out / name)


if __name__ == "__main__":
    main()
