"""Families by their names, and terms and families as JSON and back."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfts import families, terms
from jaxfts.families.shipped import NamedFamily
from jaxfts.model import Family
from jaxfts.model.interface import Part
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.user.description import Absent, Description, describe, layout, name_of
from jaxfts.model.user.family import GeneralFamily, GeneralRealFamily

FAMILIES: dict[str, type[NamedFamily]] = {
    each.name: each
    for each in (
        families.NegativeBinomial,
        families.Poisson,
        families.Gaussian,
        families.Normal,
        families.Binomial,
    )
}
_HOMES: dict[str, Any] = {"terms": terms, "families": families}


def family_class(family: str | Family) -> type[ObservationModel]:
    """The class of the component for a value of ``Model.family``."""
    if isinstance(family, str):
        return FAMILIES[family].component
    return GeneralFamily if layout(family)["integer"] else GeneralRealFamily


def describe_part(part: Part) -> Description:
    """One that ships is stored whole, by its arguments."""
    for home, module in _HOMES.items():
        if getattr(module, name_of(part), None) is type(part):
            settings = {name: np.asarray(value).tolist() for name, value in vars(part).items()}
            return {"class": name_of(part), "settings": settings, "home": home}
    return describe(part)


def restore_part(description: Description, outlines: Iterator[Any]) -> Any:
    """Only the package's own classes are made again, so a file can run no code."""
    module = _HOMES.get(description.get("home", ""))
    if module and description["class"] in module.__all__:
        return getattr(module, description["class"])(**description["settings"])
    return Absent(description, next(outlines, None))
