"""A term that is written as components, with moves of its own."""

from dataclasses import MISSING, fields, is_dataclass
from typing import Any, ClassVar

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model import Priors, Term
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.problem import Component


class ShippedTerm(Term):
    """Its priors are set by ``Priors``. Its components declare their structure as a user's do."""

    _needs: ClassVar[str] = ""  # what the data must have, for it to play a part

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith("jaxfts."):
            raise TypeError(
                f"{cls.__bases__[0].__name__} cannot be subclassed; change its priors with "
                "Model(priors=...), or write a jaxfts.Term of your own."
            )

    def _applies(self, data: Curves) -> bool:
        return True

    def _components(self, inputs: Inputs) -> list[Component]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return _call(self)

    def __eq__(self, other: object) -> bool:
        own = vars(self).items()
        return type(other) is type(self) and all(np.array_equal(x, vars(other)[k]) for k, x in own)

    def __hash__(self) -> int:
        return hash(repr(self))


def changed_fields(value: Any) -> dict[str, Any]:
    """A dataclass's fields that do not have their defaults."""
    found = {}
    for each in fields(value) if is_dataclass(value) else ():
        own = getattr(value, each.name)
        default = each.default if each.default_factory is MISSING else each.default_factory()
        if isinstance(own, np.ndarray) or own != default:
            found[each.name] = own
    return found


def shown_setting(value: Any) -> str:
    """An argument as it is printed: short, however large it is."""
    if isinstance(value, np.ndarray):
        return f"<array of {' by '.join(map(str, value.shape))}>"
    return _call(value) if isinstance(value, Priors) else repr(value)


def _call(value: Any) -> str:
    shown = (f"{name}={shown_setting(each)}" for name, each in changed_fields(value).items())
    return f"{type(value).__name__}({', '.join(shown)})"
