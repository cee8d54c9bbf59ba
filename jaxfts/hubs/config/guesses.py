"""How targets follow from counts where no profile says, as far as their metadata make it plain."""

import re
from collections.abc import Mapping
from dataclasses import replace

from jaxfts.hubs.config.profile import Definition
from jaxfts.hubs.config.tasks import Round, Target, Task

_COUNTED = re.compile(
    r"\b(counts?|number|cases|deaths|admissions|hospitali[sz]ations|visits|patients|people)\b"
)
_SHARE = re.compile(r"\b(rates?|per|percent\w*|proportion|fraction|share|ratio|log)\b|[%/]")
_PER = re.compile(r"(?:\bper |/ ?)(\d[\d,]*\d)(k?)\b")
_NOT_INCIDENT = {"cum", "cumulative", "change", "trend", "category"}
_TIME = {"time", "timing", "week", "wk", "date", "day", "month"}
# The words of a name that say what is made of a count, and not what is counted.
_OPERATIONS = _TIME | {"peak", "size", "season", "of", "inc", "rate", "per", "100k", "weekly"}


def definitions(round: Round, given: Mapping[str, Definition]) -> dict[str, Definition]:
    """Each target's definition. Its `of` is None if it is unclear which count it follows from."""
    found = {
        target.name: given.get(target.name) or _guess(target, task)
        for task in round.tasks
        for target in task.targets
    }
    counts = [name for name, each in found.items() if each.kind == "count"]
    return {
        name: replace(each, of=each.of or _source(name, counts, is_given=name in given))
        for name, each in found.items()
    }


def _guess(target: Target, task: Task) -> Definition:
    words, units = _words(target.name), target.units.lower()
    is_count = bool(_COUNTED.search(units)) and not _SHARE.search(units)
    if "peak" in words:
        if any(output.ids.are_dates for output in task.outputs.values()):
            return Definition("peak_time")
        return Definition("peak_size" if is_count and not words & (_TIME - {"wk"}) else "skip")
    if not target.is_step_ahead or words & _NOT_INCIDENT:
        return Definition("skip")
    if per := _PER.search(units):
        return Definition("rate", per=int(per[1].replace(",", "")) * (1000 if per[2] else 1))
    return Definition("count" if is_count else "skip")


def _source(name: str, counts: list[str], is_given: bool) -> str | None:
    """The one count whose name has all of this one's subject: "peak covid" is not of "inc flu"."""
    if name in counts:
        return name
    subject = _words(name) - _OPERATIONS
    fitting = [each for each in counts if subject <= _words(each)]
    if not fitting and is_given:
        fitting = counts
    return fitting[0] if len(fitting) == 1 else None


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.lower()))
