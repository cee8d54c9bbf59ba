"""A family that has a name in ``Model``, and a component of its own."""

from typing import Any, ClassVar

from jaxfts.model import Family


class NamedFamily(Family):
    """``Model`` takes an instance for its name. A subclass of it is a user's family."""

    name: ClassVar[str]
    component: ClassVar[Any]
