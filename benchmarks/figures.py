"""What a section of the benchmark reports."""

from dataclasses import dataclass, field
from typing import Any

UNJUDGED = "not judged: keeps its order of the factors"


@dataclass(frozen=True)
class Figure:
    """One row of the table of targets.

    Attributes:
        unit: as printed after the value.
        must, aim: the targets, if there are any.
        at_most: whether smaller is better.
        cautious: what the value would be if a roughly estimated ESS in it were in fact larger.
        error: the value's standard error. A miss by less than two of them is unsettled.
    """

    measure: str
    value: float
    unit: str
    detail: str = ""
    must: float | None = None
    aim: float | None = None
    at_most: bool = False
    cautious: float | None = None
    error: float | None = None

    def reaches(self, target: float | None, value: float) -> bool:
        return target is not None and (value <= target if self.at_most else value >= target)

    @property
    def verdict(self) -> str:
        if self.must is None:
            return ""
        sure = self.value if self.cautious is None else self.cautious
        if self.reaches(self.aim, sure):
            return "aim met"
        if self.reaches(self.must, sure):
            return "met"
        hopeful = self.value + (-2 if self.at_most else 2) * (self.error or 0)
        return "unsettled" if self.reaches(self.must, hopeful) else "missed"


@dataclass(frozen=True)
class SamplerRow:
    """One sampler on one case. ``effective`` has ESS by quantity, and the forecast's R-hat."""

    case: str
    sampler: str
    chains: int
    draws: int  # kept from each chain
    seconds: float
    compile_seconds: float
    gigabytes: float
    effective: dict[str, Any]
    agreement: str = ""
    gap: float | None = None
    limit: float | None = None
    divergences: int | None = None

    def rate(self, quantity: str) -> float:
        return self.effective[quantity] / self.seconds


@dataclass(frozen=True)
class Findings:
    figures: list[Figure] = field(default_factory=list)
    samplers: list[SamplerRow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Findings":
        figures = [Figure(**each) for each in stored["figures"]]
        return cls(figures, [SamplerRow(**each) for each in stored["samplers"]], stored["notes"])
