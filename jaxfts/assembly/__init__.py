"""``Model``, its presets, and the step from a model and a user's data to a ``Problem``."""

from jaxfts.assembly.specification import Model

__all__ = ["Model"]
