"""Real counts: London's measles, which ships with the package, and Project Tycho's US states."""

import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfts.data.calendars import SATURDAY, Calendar, weekday
from jaxfts.data.curves import Curves
from jaxfts.data.states import STATE_NAMES
from jaxfts.data.validation import carry_forward

__all__ = ["london_measles", "texas_measles", "tycho"]


class _Remote(NamedTuple):
    name: str
    folder_url: str
    sha256: str
    title_rows: int = 0


_TYCHO_URL = (
    "https://raw.githubusercontent.com/Emergent-Epidemics/infectious_disease_predictability/"
    "f384ffb2d61270840327aedcb24a96e9386d615e/Data/"
)
_CASES = {
    "measles": _Remote(
        "MEASLES_Cases_1909-2001_20150923120449.csv",
        _TYCHO_URL,
        "5e86229f1474a25c0ae4b9c5b32bd59f1cd51fb5ca44a55d07e7f87158a64278",
    ),
    "polio": _Remote(
        "POLIOMYELITIS_Cases_1921-1971_20150923114821.csv",
        _TYCHO_URL,
        "1c4cfe92e144cda067e9e6e79f3368551a56591efb4c6900e437ba006e8595da",
        title_rows=2,
    ),
}
_POPULATION = _Remote(
    "historical_state_population_by_year.csv",
    "https://raw.githubusercontent.com/JoshData/historical-state-population-csv/"
    "df66a9e39903ff418d1b9671c71181e31a923d3b/",
    "6047938c1c34c4093bfad8225e41b051d20ccd0a9fa40f5101a21b3c053ccaa9",
)
# Weekly reports by state begin here; earlier rows are all but empty.
_FIRST_TYCHO_YEAR = 1928
# The paper's grid, which leaves out week 53.
_TYCHO_WEEKS = 52


def london_measles() -> Curves:
    """Weekly measles in London, 1944 to week 13 of 1965, with the population as exposure.

    From the Registrar General's weekly reports, digitised by Korevaar, Metcalf and Grenfell
    (2020), as distributed in the `pypomp` package (MIT). 1965 repeats 1964's population.
    """
    with (resources.files("jaxfts.data") / "london_measles.csv").open("rb") as file:
        table = pd.read_csv(file)
    dates = np.array(table["date"].tolist(), dtype="M8[D]")
    calendar = Calendar("week", day=int(weekday(dates)[0]), weeks="date")
    years, weeks = calendar.locate(dates)
    seasons = np.unique(years)
    grid = calendar.dates(seasons)
    cases, population = np.full((2, *grid.shape), np.nan)
    cases[years - seasons[0], weeks] = table["cases"]
    population[years - seasons[0], weeks] = table["population"]
    return Curves(
        cases,
        carry_forward(population),
        seasons=seasons,
        dates=grid,
        name="London measles",
        _calendar=calendar,
    )


def texas_measles() -> Curves:
    """The paper's series: weekly measles in Texas, 1928-2001 by 52 weeks. See `tycho`."""
    return tycho("measles", ["Texas"]).place("Texas").replace(name="Texas measles")


def tycho(disease: str = "measles", places: Sequence[str] | None = None) -> Curves:
    """Weekly "measles" (1928-2001) or "polio" (1928-1971) as US states by years by 52 weeks.

    Counts are from Project Tycho (van Panhuis et al. 2013), and the exposure is the US Census
    Bureau's population; Alaska and Hawaii take 1950's for earlier years. The files are read
    from the folder that JAXFTS_DATA_DIR names, or else downloaded once and cached.
    """
    if disease not in _CASES:
        raise ValueError(f"disease must be 'measles' or 'polio'; got {disease!r}.")
    remote = _CASES[disease]
    table = pd.read_csv(_fetch(remote), skiprows=remote.title_rows, na_values="-", index_col=False)
    table = table.drop_duplicates().set_index(["YEAR", "WEEK"])
    years = np.arange(_FIRST_TYCHO_YEAR, table.index.get_level_values("YEAR").max() + 1)
    table = table.reindex(pd.MultiIndex.from_product([years, range(1, _TYCHO_WEEKS + 1)]))
    states = {code: name for code, name in STATE_NAMES.items() if name.upper() in table}
    cases = table[[name.upper() for name in states.values()]].to_numpy(float).T
    calendar = Calendar("week", day=SATURDAY, weeks="mmwr")
    curves = Curves(
        cases.reshape(len(states), len(years), _TYCHO_WEEKS),
        _population(list(states), years)[:, :, None],
        seasons=years,
        places=list(states.values()),
        dates=calendar.dates(years)[:, :_TYCHO_WEEKS],
        name=f"US {disease}",
        _calendar=calendar,
    )
    return curves if places is None else curves.select(places)


def _population(codes: list[str], years: np.ndarray) -> np.ndarray:
    table = pd.read_csv(_fetch(_POPULATION), names=["state", "year", "population"])
    by_year = table.pivot(index="year", columns="state", values="population")
    return by_year.bfill().loc[years, codes].to_numpy(float).T


def _fetch(remote: _Remote) -> Path:
    import pooch  # Slow to import, and London doesn't need it.

    folder = os.environ.get("JAXFTS_DATA_DIR")
    if folder and (path := Path(folder).expanduser() / remote.name).is_file():
        if pooch.file_hash(str(path)) != remote.sha256:
            raise ValueError(
                f"{path} is not the expected file: its SHA-256 differs. Remove it, or replace it "
                f"with {remote.folder_url}{remote.name}."
            )
        return path
    url = remote.folder_url + remote.name
    try:
        cache = pooch.os_cache("jaxfts")
        return Path(pooch.retrieve(url, f"sha256:{remote.sha256}", remote.name, cache))
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({type(error).__name__}). Put a copy in a folder, and set "
            "JAXFTS_DATA_DIR to that folder."
        ) from error
