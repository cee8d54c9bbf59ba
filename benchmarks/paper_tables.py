"""Repeat the forecasting tables of Kowal (2019), and set our figures beside the paper's.

    python -m benchmarks.paper_tables texas --out runs
    python -m benchmarks.paper_tables simulation --out runs
    python -m benchmarks.paper_tables mixing --out runs
    python -m benchmarks.paper_tables noise --out runs

Each resumes from its folder, and reports on every method that the folder holds.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

import jaxfts
from benchmarks import paper_figures
from jaxfts.files import atomic_path, write_csv
from jaxfts.studies import FTS, Study, load_study, run_study, simulate
from jaxfts.studies.baselines import BASELINES

# The paper leaves out 1964, much of which is missing.
ERAS = {"before the vaccine": range(1950, 1964), "after the vaccine": range(1965, 1981)}
ORIGINS = (9, 25)
REPLICATES = 100

FAMILIES = {"NB-FTS": "negative_binomial", "Pois-FTS": "poisson", "Gauss-FTS": "gaussian"}
METHODS = (*FAMILIES, *BASELINES)
SAMPLER = FTS(chains=1, warmup=300, draws=2000)
# Sweeps after warm-up, so that the median fit of each block has a forecast ESS of 400. The
# simulated counts are mostly 0 or 1, and mix more slowly than Texas's.
TEXAS_SWEEPS = {"NB-FTS": 2000, "Pois-FTS": 2000, "Gauss-FTS": 4000}
SIMULATION_SWEEPS = {
    1000: {"NB-FTS": 10_000, "Pois-FTS": 9000, "Gauss-FTS": 12_000},
    10: {"NB-FTS": 4800, "Pois-FTS": 4800, "Gauss-FTS": 10_000},
}
NOISE_SCALES = (0.01, 0.1, 0.2)
PAPER_SAMPLER = FTS(kernel="paper", chains=1, warmup=5000, draws=5000, thin=5)
QUICK = {"warmup": 20, "draws": 40, "thin": 1}

Blocks = dict[str, Study]


def chosen_methods(options: argparse.Namespace, sweeps: dict[str, int]) -> dict[str, FTS | str]:
    methods: dict[str, FTS | str] = {name: name for name in options.methods}
    for name in methods.keys() & FAMILIES.keys():
        model, thin = jaxfts.Model(FAMILIES[name]), sweeps[name] // SAMPLER.draws
        sampler = replace(SAMPLER, model=model, draws=sweeps[name] // thin, thin=thin)
        methods[name] = replace(sampler, **QUICK) if options.quick else sampler
    return methods


def texas(options: argparse.Namespace, folder: Path) -> Blocks:
    eras = {era: years[:1] if options.quick else years for era, years in ERAS.items()}
    jaxfts.backtest(
        jaxfts.datasets.texas_measles(),
        chosen_methods(options, TEXAS_SWEEPS),
        seasons=[year for years in eras.values() for year in years],
        observed=ORIGINS,
        out=folder,
    )
    study = load_study(folder)
    blocks = {
        f"Weeks {observed + 1}-52, {era}": study.select(observed=observed, season=years)
        for observed in ORIGINS
        for era, years in eras.items()
    }
    return blocks | {"Weeks 10-52": study.select(observed=9)}


def simulation(options: argparse.Namespace, folder: Path) -> Blocks:
    blocks = {}
    for dispersion, sweeps in SIMULATION_SWEEPS.items():
        run_study(
            partial(simulate, dispersion=dispersion),
            chosen_methods(options, sweeps),
            replicates=2 if options.quick else REPLICATES,
            out=folder / f"r{dispersion}",
        )
        blocks[f"r = {dispersion}"] = load_study(folder / f"r{dispersion}")
    return blocks


def first_block(options: argparse.Namespace, folder: Path, methods: dict[str, FTS]) -> Blocks:
    era, years = next(iter(ERAS.items()))
    study = jaxfts.backtest(
        jaxfts.datasets.texas_measles(),
        {name: replace(each, **QUICK) if options.quick else each for name, each in methods.items()},
        seasons=years[:1] if options.quick else years,
        observed=ORIGINS[0],
        out=folder,
    )
    return {f"Weeks 10-52, {era}": study}


def mixing(options: argparse.Namespace, folder: Path) -> Blocks:
    """The first Texas block again, with the published sweep at the published length."""
    return first_block(options, folder, {"NB-FTS": PAPER_SAMPLER})


def noise(options: argparse.Namespace, folder: Path) -> Blocks:
    """The same block for Pois-FTS, with σ_ε held below the 0.3 or so that the data ask for."""
    models = {x: jaxfts.Model("poisson", fixed={"sigma_eps": x}) for x in NOISE_SCALES}
    methods = {f"sigma_eps = {x}": replace(SAMPLER, model=each) for x, each in models.items()}
    return first_block(options, folder, methods)


def tables(blocks: Blocks) -> dict[str, pd.DataFrame]:
    """Intervals and peaks beside the paper's figures, and what each method cost."""

    def beside(ours: dict[str, pd.DataFrame], published: pd.DataFrame) -> pd.DataFrame:
        order = {name: position for position, name in enumerate(METHODS)}
        ours = {
            block: table.sort_index(key=lambda i: i.map(order)) for block, table in ours.items()
        }
        return pd.concat(ours, names=["block"]).join(published.add_prefix("paper_"))

    runs = pd.concat([study.runs for study in blocks.values()]).drop_duplicates()
    costs = runs.groupby("method", sort=False).agg(
        forecasts=("reason", "size"),
        failed=("reason", lambda reasons: (reasons != "").sum()),
        median_ess=("ess", "median"),
        least_ess=("ess", "min"),
        cpu_seconds=("cpu_seconds", "sum"),
        seconds=("seconds", "sum"),
    )
    scores = {
        block: study.scores().assign(median_ess=study.runs.groupby("method")["ess"].median())
        for block, study in blocks.items()
    }
    peaks = {block: study.peak_scores() for block, study in blocks.items()}
    return {
        "intervals": beside(scores, paper_figures.INTERVALS),
        "peaks": beside(peaks, paper_figures.PEAKS),
        "costs": costs,
    }


def main(arguments: list[str] | None = None) -> None:
    parts = {part.__name__: part for part in (texas, simulation, mixing, noise)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--out", type=Path, required=True, help="the folder for results")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="a few short fits, to try it")
    options = parser.parse_args(arguments)

    folder = options.out / (options.part + ("-quick" if options.quick else ""))
    blocks = parts[options.part](options, folder)
    for name, table in tables(blocks).items():
        write_csv(table.reset_index(), folder / f"{name}.csv")
        print(f"\n{name}\n{table.round(3).to_string(na_rep='-')}")
    for number, (block, study) in enumerate(blocks.items(), start=1):
        figure = study.plot()
        figure.suptitle(block)
        with atomic_path(folder / f"block-{number}.png") as path:
            figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
