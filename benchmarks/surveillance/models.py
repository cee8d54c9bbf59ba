"""The models that can be evaluated, by name."""

from collections.abc import Callable
from dataclasses import dataclass, field

from jaxfts import Model


@dataclass(frozen=True)
class Entry:
    """Attributes:
    build: Makes the model.
    joint: Whether places share one fit.
    incomplete: Spans of FluSight's dates to leave out.
    sampler: Arguments of `fit`, in place of a section's.
    pooled_with: Makes a model whose forecast gets half the weight. FluSight's sections have none.
    """

    build: Callable[[], Model]
    joint: bool = True
    incomplete: tuple[str, ...] = ()
    sampler: dict[str, int] = field(default_factory=dict)
    pooled_with: Callable[[], Model] | None = None


MODELS = {
    "paper": Entry(Model),
    "paper-blanked": Entry(Model, incomplete=("2024-05-01..2024-11-02",)),
    "separate": Entry(Model, joint=False, sampler={"thin": 5}),
    "surveillance": Entry(Model.surveillance),
    "pooled": Entry(Model.surveillance, pooled_with=Model),
    "no-trend": Entry(lambda: Model.surveillance(trend=False)),
    "no-outliers": Entry(lambda: Model.surveillance(outliers=False)),
    "no-late-reports": Entry(lambda: Model.surveillance(late_reports=False)),
}


def entry_of(name: str) -> Entry:
    if (bare := name.partition("@")[0]) not in MODELS:
        raise ValueError(f"There is no model {bare!r}: choose from {', '.join(MODELS)}.")
    return MODELS[bare]
