"""The size and time of a season's largest count."""

from itertools import groupby

import numpy as np
import pandas as pd
import xarray as xr

from jaxfts.results import intervals

# Shares of draws that should sum to the level may fall short of it by rounding.
ROUNDING = 1e-9


class Peak:
    """The predictive distribution of a season's peak. `Forecast.peak` makes one.

    Attributes:
        size: The largest count of each draw, (chain, draw, [place]).
        time, point, date: When it falls, shaped like `size`.
        probability: The chance that the peak falls at each time, ([place,] time).
    """

    def __init__(self, draws: xr.DataArray, eligible: xr.DataArray) -> None:
        used = eligible.values.reshape(-1, eligible.sizes["time"]).any(axis=0)
        draws, eligible = draws.isel(time=used), eligible.isel(time=used)
        counts = np.where(eligible.values, draws.values, -np.inf)
        # Low counts often tie. Taking the first would pull the peak early, so ties share it.
        tied = counts == counts.max(axis=-1, keepdims=True)
        ties = tied.sum(axis=-1, keepdims=True)
        turn = np.random.default_rng(0).integers(ties)
        index = (tied.cumsum(axis=-1, dtype=np.int32) > turn).argmax(axis=-1)

        template = draws.isel(time=0, drop=True)
        self.size = template.copy(data=counts.max(axis=-1)).rename("peak_size")
        self.time, self.point, self.date = (
            template.copy(data=draws[name].values[index]).rename(f"peak_{name}")
            for name in ("time", "point", "date")
        )
        self.probability = eligible.copy(data=(tied / ties).mean(axis=(0, 1))).rename("probability")

    def region(self, level: float = 0.95) -> xr.DataArray:
        """A mask of the fewest times, maybe disjoint, that hold the peak with this probability."""
        intervals.check_level(level)
        chance = self.probability.values
        order = np.argsort(-chance, axis=-1, kind="stable")
        ranked = np.take_along_axis(chance, order, axis=-1)
        needed = ranked.cumsum(axis=-1) - ranked < level - ROUNDING
        mask = np.take_along_axis(needed, order.argsort(axis=-1), axis=-1)
        return self.probability.copy(data=mask).rename("region")

    def joint_region(self, level: float = 0.8) -> xr.Dataset:
        """Times and sizes that hold the peak together: `lower` and `upper` by ([place,] time).

        The times are those of `region(√level)`, and the rest are NaN. The sizes are the
        equal-tailed interval, given one of those times, that brings the probability to `level`.
        """
        intervals.check_level(level)
        region = self.region(np.sqrt(level))
        masks = np.atleast_2d(region.values)
        times, sizes = (x.values.reshape(-1, len(masks)).T for x in (self.time, self.size))
        ends = np.full((2, *masks.shape), np.nan)
        for place, mask in enumerate(masks):
            inside = sizes[place, np.isin(times[place], region["time"].values[mask])]
            # Ties are broken at random, so a very few draws may all miss the likeliest times.
            inside = np.sort(inside if inside.size else sizes[place])
            spare = max(int((len(inside) - level * sizes.shape[1]) / 2 + ROUNDING), 0)
            ends[:, place, mask] = inside[[spare, -1 - spare], None]
        lower, upper = (region.copy(data=each.reshape(region.shape)) for each in ends)
        return xr.Dataset({"lower": lower, "upper": upper}, attrs={"level": level})

    def summary(self, level: float = 0.95, interval: str = "equal_tailed") -> pd.DataFrame:
        """One row for each place: the size with its interval, the likeliest time and its region."""
        lower, upper = intervals.interval(self.size.values, level, interval)
        times = self.probability.coords
        likeliest = np.atleast_1d(self.probability.values.argmax(axis=-1))
        regions = np.atleast_2d(self.region(level).values)
        columns = {
            "season": times["season"].values[likeliest],
            "size_median": intervals.quantiles(self.size.values, 0.5),
            "size_lower": lower,
            "size_upper": upper,
            "point": times["point"].values[likeliest],
            "date": times["date"].values[likeliest],
            "probability": self.probability.values.max(axis=-1),
            "region": [_spans(times["point"].values, mask) for mask in regions],
        }
        places = {"place": times["place"].values} if "place" in times else {}
        return pd.DataFrame({name: np.ravel(each) for name, each in (places | columns).items()})

    def __repr__(self) -> str:
        return self.summary().to_string(index=False)


def _spans(points: np.ndarray, mask: np.ndarray) -> str:
    """Runs of points, as "14 to 17, 20". A spreadsheet would take "3-7" for a date."""
    pairs = zip(points, mask, strict=True)
    runs = [[point for point, _ in run] for inside, run in groupby(pairs, lambda p: p[1]) if inside]
    return ", ".join(f"{run[0]:g} to {run[-1]:g}" if run[1:] else f"{run[0]:g}" for run in runs)
