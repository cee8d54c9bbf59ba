"""A sampler's row: what its draws are worth, and whether they can be trusted."""

from typing import Any

import numpy as np
import pandas as pd

from jaxfts.benchmarking import agreement
from jaxfts.benchmarking.measurement import Measurement
from jaxfts.results.chain_statistics import rhat_and_ess

CONVERGED, UNCONVERGED, DIVERGENT = "converged", "unconverged", "divergent"
FAILED, MISSING = "failed", "not installed"
AGREES, DISAGREES, UNTOLD = "agrees", "DISAGREES", "cannot tell"
COLUMNS = (
    *("sampler", "status", "effective_draws_per_second", "speedup", "ess", "rhat", "divergences"),
    *("chains", "draws", "seconds", "compile_seconds", "peak_memory_gb", "sampling_memory_gb"),
    *("agreement", "gap", "gap_limit", "note"),
)

Row = dict[str, Any]


def row_of(found: Measurement, reference: Measurement) -> Row:
    """The reference's own row has no agreement."""
    row = {name: value for name, value in vars(found).items() if name != "draws"} | _mixing(found)
    row["chains"], row["draws"] = found.draws["log_mean"].shape[:2]
    row["effective_draws_per_second"] = row["ess"] / found.seconds
    row["status"], notes = CONVERGED, []
    if "diverging" in found.draws:
        row["divergences"] = count = np.count_nonzero(found.draws["diverging"])
        if count:
            row["status"] = DIVERGENT
            notes.append(f"{count} of its {found.draws['diverging'].size:,} draws diverged")
    if not _has_mixed(row):
        row["status"] = UNCONVERGED
        notes.append(
            f"its speed is rough, since it rests on an ESS of {row['ess']:,.0f} with an R-hat of "
            f"{row['rhat']:.2f}; it needs a longer run"
        )
    if found is not reference:
        ours = _mixing(reference)
        row["speedup"] = ours["ess"] / reference.seconds / row["effective_draws_per_second"]
        row["agreement"] = UNTOLD
        if _has_mixed(row) and _has_mixed(ours):
            gap, limit = row["gap"], row["gap_limit"] = _gap(found, reference)
            row["agreement"] = AGREES if gap < limit else DISAGREES
        if row["agreement"] == DISAGREES:
            notes.append(
                f"it is {gap:.1f} standard errors from jaxfts, where chance allows {limit:.1f}: "
                "the two have different posteriors, or one has missed part of it"
            )
    return row | {"note": "; ".join(notes)}


def table_of(rows: dict[str, Row]) -> pd.DataFrame:
    blank = {"agreement": "", "note": ""}
    named = [blank | row | {"sampler": name} for name, row in rows.items()]
    counts = dict.fromkeys(("divergences", "chains", "draws"), "Int64")
    return pd.DataFrame(named, columns=COLUMNS).astype(counts)


def _mixing(found: Measurement) -> Row:
    """At the forecast's worst point. One that never moves is worth one draw."""
    values = found.draws["log_mean"]
    if not np.ptp(values, axis=1).all():
        return {"ess": 1.0, "rhat": np.inf}
    rhat, ess = rhat_and_ess(values)
    return {"ess": float(ess.min()), "rhat": float(rhat.max())}


def _has_mixed(row: Row) -> bool:
    return row["ess"] >= agreement.RELIABLE_ESS and row["rhat"] < agreement.MIXED_RHAT


def _gap(found: Measurement, reference: Measurement) -> tuple[float, float]:
    """On what both have, and the model does not fix."""
    shared = [
        name
        for name, values in reference.draws.items()
        if name in found.draws
        and found.draws[name].shape[2:] == values.shape[2:]
        and np.ptp(values)
    ]
    ours, theirs = ({name: x.draws[name] for name in shared} for x in (reference, found))
    return agreement.disagreement(agreement.compared(ours), agreement.compared(theirs))
