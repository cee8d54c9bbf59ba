"""A user's term or family as JSON, which tells whether it is the same one. No code is stored."""

import inspect
from collections.abc import Mapping
from numbers import Number
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxfts.data.hashing import short_hash, source_hash
from jaxfts.model.hyperparameters import Distributions
from jaxfts.model.interface import Family, Part, Term
from jaxfts.model.user.priors import checked_priors, naming

Description = dict[str, Any]

_MIXED = ("mixing_distribution", "component_distribution", "component_distributions")
_DERIVED = {"domain", "codomain"}  # a transform's, which follow from its distribution


class Absent(Term, Family):
    """It holds the place of a user's code in a fit that was loaded without it.

    Attributes:
        outline: that of the structure that a term declared, if it did.
    """

    def __init__(self, description: Description, outline: Any = None) -> None:
        self.description, self.outline = description, outline

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        if self.description["class"] == Distributions.__name__:
            raise ValueError(
                f"This fit had your own prior for {', '.join(self.description['shapes'])}, which "
                "is not in the file. To extend it, or to use its model, build the same model and "
                "open the file with jaxfts.load(path, model=model)."
            )
        raise ValueError(
            f"This fit was saved with your class {self.description['class']}, whose code is not in "
            "the file. Its draws are there, but to forecast, check or extend it, build the same "
            "model and open the file with jaxfts.load(path, model=model)."
        )

    priors = check = effect = distribution = structure = refuse

    def __repr__(self) -> str:
        return f"<{self.description['class']}, not loaded>"


def name_of(part: Part) -> str:
    return part.description["class"] if isinstance(part, Absent) else type(part).__name__


def describe(part: Part) -> Description:
    if isinstance(part, Absent):
        return part.description
    settings = {name: _plain(value) for name, value in vars(part).items()}
    priors = {name: _plain(prior) for name, prior in checked_priors(part).items()}
    found = {"class": name_of(part), "settings": settings, **layout(part), "priors": priors}
    return found | {"source": _source(type(part))}


def layout(part: Part) -> Description:
    """All that is needed to label its draws: its priors' shapes, and a family's kind of data."""
    if isinstance(part, Absent):
        return part.description
    priors = checked_priors(part)
    found: Description = {"shapes": {name: list(x.shape()) for name, x in priors.items()}}
    if isinstance(part, Family):
        found |= {"by_place": list(part.by_place), "integer": _is_discrete(part, priors)}
    return found


def _is_discrete(family: Family, priors: Mapping[str, Any]) -> bool:
    """It also checks that there is one distribution of a single number for each cell."""
    from numpyro.distributions import Distribution

    shape, found = (2, 3), []

    def trace(p: dict[str, Any], theta: Any) -> None:
        if not isinstance(distribution := family.distribution(p, theta), Distribution):
            raise TypeError(
                f"it gives a {type(distribution).__name__}, not a NumPyro distribution."
            )
        if distribution.event_shape or distribution.batch_shape != shape:
            raise ValueError(
                f"for θ of shape {shape} it gives one of shape {distribution.shape()}. Give each "
                "cell its own, and name in by_place any parameter that differs by place."
            )
        found.append(bool(distribution.support.is_discrete))

    with naming(family, "distribution"):
        shapes = {
            k: (shape[0], 1) if k in family.by_place else x.shape() for k, x in priors.items()
        }
        jax.eval_shape(trace, {k: jnp.zeros(x) for k, x in shapes.items()}, jnp.zeros(shape))
    return found[0]


def _plain(value: Any) -> Any:
    """A setting as it is, or else a hash of it that is the same on every machine."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, Number | np.generic):
        return str(value)
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if inspect.isfunction(value):
        return value.__name__
    if hasattr(value, "log_prob"):
        return _stated(value)
    if hasattr(value, "__array__"):
        return short_hash(repr(np.asarray(value).tolist()))
    return type(value).__name__


def _stated(item: Any) -> str:
    """A distribution, or a part of one, by its public numbers to the digits that float32 has.

    Its pytree will not do: that holds private and cached values, in an order that differs
    between processes.
    """
    if isinstance(item, list | tuple):
        return f"[{', '.join(map(_stated, item))}]"
    if isinstance(item, Number) or hasattr(item, "__array__"):
        values = np.asarray(item, np.float32).ravel()
        return str(values[0]) if len(set(values)) == 1 else short_hash(repr(values.tolist()))
    kind = type(item)
    names = [x for x in getattr(item, "__dict__", ()) if x[0] != "_" and not hasattr(kind, x)]
    names += [name for name in _MIXED if hasattr(kind, name)]
    parts = (f"{name}={_stated(getattr(item, name))}" for name in sorted(set(names) - _DERIVED))
    return f"{kind.__name__}({', '.join(parts)})"


def _source(kind: type) -> str:
    """A hash of the methods that the user wrote."""
    own = (base for base in kind.__mro__ if not base.__module__.startswith("jaxfts."))
    methods = (x for base in own for x in vars(base).values() if inspect.isfunction(x))
    return short_hash("".join(map(source_hash, methods)))
