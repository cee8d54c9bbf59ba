"""``Term`` and ``Family``: what a user subclasses to extend the model. This imports no JAX."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from jaxfts.data.curves import Curves


class Cells(NamedTuple):
    """The cells at which an effect is wanted, as integer arrays that broadcast together.

    Attributes:
        place, season, point: indices from zero, with the shapes (places, 1, 1), (1, seasons, 1) and
            (1, 1, points). The seasons of a forecast go on from the data's last.
        weekday: from 0 for Monday to 6, (1, seasons, points); or None if the data have no dates.
    """

    place: Any
    season: Any
    point: Any
    weekday: Any


class Part:
    """What a term and a family have in common."""

    def priors(self) -> Mapping[str, Any]:
        """Each parameter's name in the posterior, with a continuous NumPyro distribution."""
        return {}

    def check(self, data: Curves) -> None:
        """Raise a ValueError if these data do not suit it. By default all do."""

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r:.40}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"


class Term(Part):
    """A term of θ's mean. Give it ``priors`` and an ``effect``, and pass it to ``Model.add``."""

    def structure(self, p: Mapping[str, Any], cells: Cells) -> Any:
        """In place of ``effect``: an ``Autoregression``, ``Regression`` or ``WhiteNoise``.

        These are in ``jaxfts.structure``. The sampler draws such values all at once, and integrates
        them out to move the term's ``priors``. The arguments are those of ``effect``.
        """
        return None

    def effect(self, p: Mapping[str, Any], cells: Cells) -> Any:
        """What it adds to θ's mean, as a JAX array that broadcasts to (places, seasons, points).

        Args:
            p: one value of each parameter, in its prior's shape.
            cells: their ``place``, ``season``, ``point`` and ``weekday``.
        """
        raise NotImplementedError("it has no method effect(self, p, cells)")


class Family(Part):
    """The distribution of a count given θ. Give it ``priors`` and a ``distribution``.

    Attributes:
        by_place: the parameters of which each place has its own, independently from a scalar prior.
    """

    by_place: ClassVar[tuple[str, ...]] = ()

    def distribution(self, p: Mapping[str, Any], theta: Any) -> Any:
        """A NumPyro distribution for each cell.

        Args:
            p: one value of each parameter; those in ``by_place`` have the shape (places, 1).
            theta: the log mean, with the exposure in it, of some cells: (places, cells).
        """
        raise NotImplementedError("it has no method distribution(self, p, theta)")

    def structure(self, p: Mapping[str, Any], counts: Any) -> Any:
        """Optionally, the same likelihood as a ``jaxfts.structure.PolyaGamma``.

        Args:
            p: as for ``distribution``.
            counts: (places, cells).
        """
        return None


def overrides(part: Part, method: str) -> bool:
    """Whether its class gives this method, and does not just inherit the default."""
    default = getattr(Family if isinstance(part, Family) else Term, method)
    return getattr(type(part), method) is not default
