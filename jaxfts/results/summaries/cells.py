"""The counts in the data's own cells: expected, imputed and replicated.

A whole posterior of every cell can fill the memory, so the work goes one curve at a time.
Arrays here are (place, season, point), with one place if the data has none.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxfts.data.curves import Curves
from jaxfts.data.validation import whole_number
from jaxfts.memory import available_memory
from jaxfts.model.blocks.cell_terms import CellTerm
from jaxfts.model.inputs.seasons import by_place, seasons_of
from jaxfts.model.observation.noise_scale import NOISE_VOLATILITY
from jaxfts.model.observation.predictive import Predictive, names_by_place
from jaxfts.results import intervals
from jaxfts.results.posterior import Posterior
from jaxfts.results.summaries.curves import basis_at, checked_points
from jaxfts.terms.seasonal.shapes.basis import Curve

# ArviZ copies what it is given, so a result may take only this share of the free memory.
MEMORY_SHARE = 0.5

# From a curve's distribution, its linear predictor (chain, draw, point) and its counts.
CellFunction = Callable[[Predictive, np.ndarray, np.ndarray], np.ndarray]


class Surface:
    """The distribution of the counts on each curve, at the data's points or at others."""

    def __init__(
        self, posterior: Posterior, points: ArrayLike | None = None, thin: int = 1
    ) -> None:
        data, self._posterior = posterior.data, posterior
        thinned = {"draw": slice(None, None, whole_number("thin", thin, least=1))}
        self.draws = {name: x[:, thinned["draw"]] for name, x in posterior.arrays.items()}
        labelled = posterior.draws.isel(thinned)
        if "basis" in labelled or points is not None:
            labelled = basis_at(posterior, points).isel(thinned).to_dataset(name="basis")
        self._basis = labelled["basis"].values if "basis" in labelled else None
        self.coords = {name: labelled[name].values for name in ("chain", "draw", "point")}
        trials = data.trials if posterior.family.uses_trials else np.ones_like(data.values)
        known = np.where(data.exists, np.asarray(trials), np.nan)
        nearest = slice(None) if points is None else _nearest(data, checked_points(data, points))
        self._nearest = np.arange(len(data.points))[nearest]
        self._seasons = seasons_of(data)
        exposure = data.exposure[..., nearest]
        self.exposure, self.trials = by_place(exposure), by_place(known[..., nearest])
        self.offset = by_place(posterior.scaling.offset(exposure))
        # A cell has no distribution if the calendar lacks it, or if its trials are unknown.
        self.defined = ~np.isnan(self.trials)

    def curve(self, place: int, season: int, mask: np.ndarray) -> tuple[Predictive, np.ndarray]:
        """The distribution, and the linear predictor (chain, draw, point), at the masked points."""
        posterior, cells = self._posterior, (place, season, mask)
        own = {name: self.draws[name][:, :, place] for name in names_by_place(posterior.family)}
        volatility = self.draws.get(NOISE_VOLATILITY)
        distribution = Predictive.of(
            posterior.family,
            self.draws | own,
            volatility=None if volatility is None else volatility[:, :, place, season],
            exposure=self.exposure[cells],
            trials=self.trials[cells],
            root_scale=np.ravel(posterior.scaling.root_scale)[place],
            origin=np.broadcast_to(posterior.scaling.origin, len(self.offset))[place],
        )
        curve = self.offset[cells] + np.zeros_like(self.draws["sigma_eps"][..., :1])
        terms = (each for each in posterior.problem.all(CellTerm) if each.in_curve)
        return distribution, sum((self.share(each, *cells) for each in terms), curve)

    def share(self, term: CellTerm, place: int, season: int, mask: np.ndarray) -> np.ndarray:
        """A term's part of θ's mean. Between the data's points, all but Fβ take the nearest's."""
        if isinstance(term, Curve):
            return (self._basis @ self.draws["beta"][:, :, place, season, :, None])[:, :, mask, 0]
        wanted = np.isin(np.arange(len(self._seasons[season].exists)), self._nearest[mask])
        share = term.step(None, self.draws, replace(self._seasons[season], exists=wanted), {})
        row = share[..., min(place, share.shape[-2] - 1), :]
        return row[..., np.cumsum(wanted)[self._nearest[mask]] - 1]


def expected_counts(
    posterior: Posterior, points: ArrayLike | None, place: str | None, level: float, interval: str
) -> xr.Dataset:
    """The posterior of E[Z | μ, σ_ε], the paper's smooth surface."""
    surface = Surface(posterior, points)
    wanted = range(len(surface.defined)) if place is None else [posterior.data._place_index(place)]
    summary = np.full((3, *surface.defined[wanted].shape), np.nan)
    for row, season in np.argwhere(surface.defined[wanted].any(axis=-1)):
        mask = surface.defined[wanted[row], season]
        distribution, linear = surface.curve(wanted[row], season, mask)
        draws = distribution.mean(linear)
        rows = draws.mean(axis=(0, 1)), *intervals.interval(draws, level, interval)
        summary[:, row, season, mask] = rows
    coords: dict[str, Any] = {
        "season": posterior.data.seasons,
        "point": surface.coords["point"],
    }
    if posterior.data.places and place is None:
        coords = {"place": list(posterior.data.places), **coords}
    else:
        summary = summary[:, 0]
    parts = zip(("mean", "lower", "upper"), summary, strict=True)
    return xr.Dataset(
        {name: (list(coords), part) for name, part in parts}, coords, {"level": level}
    )


def draw_counts(
    posterior: Posterior, *, observed: bool, thin: int, seed: int | None
) -> xr.DataArray:
    """Predictive counts for the observed cells, or for the missing ones."""
    rng = posterior.generator(seed)

    def draw(distribution: Predictive, linear: np.ndarray, _: np.ndarray) -> np.ndarray:
        return distribution.draw_as_data(linear, rng)

    return map_cells(posterior, draw, observed=observed, thin=thin)


def map_cells(
    posterior: Posterior, function: CellFunction, *, observed: bool, thin: int
) -> xr.DataArray:
    """Apply a function to the observed or the missing cells, giving (chain, draw, cell)."""
    surface, counts = Surface(posterior, thin=thin), by_place(posterior.data.values)
    chosen = surface.defined & (np.isnan(counts) != observed)
    shape = (*surface.draws["sigma_eps"].shape[:2], int(chosen.sum()))
    _check_memory(shape, thin)
    result, start = np.empty(shape), 0
    terms = [each for each in posterior.problem.all(CellTerm) if not each.in_curve]
    for place, season in np.argwhere(chosen.any(axis=-1)):
        mask = chosen[place, season]
        distribution, linear = surface.curve(place, season, mask)
        linear = sum((surface.share(each, place, season, mask) for each in terms), linear)
        block = function(distribution, linear, counts[place, season, mask])
        result[..., start : start + block.shape[-1]] = block
        start += block.shape[-1]
    coords = {name: surface.coords[name] for name in ("chain", "draw")}
    dims = ("chain", "draw", "cell")
    return xr.DataArray(result, coords | _cell_coords(posterior, chosen), dims, name="counts")


def observed_counts(posterior: Posterior) -> xr.DataArray:
    """The data on the flat dimension of observed cells."""
    counts = by_place(posterior.data.values)
    chosen = ~np.isnan(counts)
    return xr.DataArray(counts[chosen], _cell_coords(posterior, chosen), "cell", name="counts")


def _cell_coords(posterior: Posterior, chosen: np.ndarray) -> dict[str, Any]:
    data, (place, season, point) = posterior.data, np.nonzero(chosen)
    labels = {"season": data.seasons[season], "point": posterior.draws["point"].values[point]}
    if data.places:
        labels["place"] = np.array(data.places)[place]
    if data.dates is not None:
        labels["date"] = data.dates[season, point].astype("M8[s]")
    return {"cell": np.arange(len(point))} | {name: ("cell", each) for name, each in labels.items()}


def _nearest(data: Curves, points: np.ndarray) -> np.ndarray:
    """For each new point, the data's point whose exposure and trials it takes."""
    from scipy.spatial import KDTree  # slow to import

    tree = KDTree(data.points.reshape(len(data.points), -1))
    return tree.query(points.reshape(len(points), -1))[1]


def _check_memory(shape: tuple[int, ...], thin: int) -> None:
    needed = math.prod(shape) * np.dtype(float).itemsize
    allowed = MEMORY_SHARE * available_memory()
    if needed > allowed:
        raise MemoryError(
            f"every draw of {shape[-1]:,} cells takes {needed / 1e9:.1f} GB, too much for the free "
            f"memory: pass thin={thin * math.ceil(needed / allowed)}"
        )
