"""A user's term or family as JSON, which tells whether it is the same one. No code is stored."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from numbers import Number
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxfts.data.hashing import short_hash
from jaxfts.model.general.interface import Family, Part, Term
from jaxfts.model.general.priors import checked_priors, naming

Description = dict[str, Any]


class Absent(Term, Family):
    """It holds the place of a user's class in a fit that was loaded without it."""

    def __init__(self, description: Description) -> None:
        self.description = description

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            f"This fit was saved with your class {self.description['class']}, whose code is not in "
            "the file. Its draws are there, but to forecast, check or extend it, build the same "
            "model and open the file with jaxfts.load(path, model=model)."
        )

    priors = check = effect = distribution = refuse

    def __repr__(self) -> str:
        return f"<{self.description['class']}, not loaded>"


def name_of(part: Part) -> str:
    return part.description["class"] if isinstance(part, Absent) else type(part).__name__


def describe(part: Part) -> Description:
    if isinstance(part, Absent):
        return part.description
    settings = {name: _plain(value) for name, value in vars(part).items()}
    found: Description = {"class": name_of(part), "settings": settings}
    if type(part).__module__.startswith("jaxfts."):
        return found | {"home": type(part).__module__.split(".")[1]}
    priors = {name: _plain(prior) for name, prior in checked_priors(part).items()}
    return found | layout(part) | {"priors": priors, "source": _source(type(part))}


def restore(description: Description) -> Any:
    """Only the package's own classes are made again, so a file can run no code."""
    if (home := description.get("home")) in ("terms", "families"):
        module = import_module(f"jaxfts.{home}")
        if description["class"] in module.__all__:
            return getattr(module, description["class"])(**description["settings"])
    return Absent(description)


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
    if hasattr(value, "log_prob"):  # its numbers, to the digits that float32 has
        leaves = (np.asarray(each, np.float32) for each in jax.tree.leaves(value))
        return f"{type(value).__name__} {short_hash(repr([each.tolist() for each in leaves]))}"
    if hasattr(value, "__array__"):
        return short_hash(repr(np.asarray(value).tolist()))
    return type(value).__name__


def _source(kind: type) -> str:
    """A hash of the methods that the user wrote. It does not follow the names that they read."""
    texts = []
    for each in (base for base in kind.__mro__ if not base.__module__.startswith("jaxfts.")):
        for function in filter(inspect.isfunction, vars(each).values()):
            try:
                texts.append(inspect.getsource(function))
            except OSError:  # typed at a prompt, or made by a decorator
                texts.append(
                    repr([x for x in function.__code__.co_consts if isinstance(x, Number)])
                )
                texts.append(repr(function.__code__.co_names))
    return short_hash("".join(texts))
