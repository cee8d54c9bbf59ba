"""The local trend: what does not repeat from season to season.

It is the sum of a smooth part, which has momentum, and a rough part, whose heavy tails let a shift
of level be one event. Each place has its own two, and several places share two more. With a
long history there are only the rough parts, and their memory is short.
"""

from typing import Self

import numpy as np
from scipy.special import logit

from jaxfts.model.harmonics import harmonics
from jaxfts.model.inputs import Inputs
from jaxfts.model.process import Process

_ROUGH_SHARE = 0.4  # of the smooth part's scale, in the prior
_SWING = 0.4  # the prior standard deviation of a smooth part's log scale, round the season


class _Part(Process):
    @classmethod
    def of(cls, inputs: Inputs) -> Self | None:
        if not inputs.model.trend or (cls.is_shared and inputs.places == 1):
            return None
        if inputs.curves.points.ndim > 1:
            raise ValueError(
                "A trend runs from point to point, and points in a plane have no order; use "
                "trend=False."
            )
        priors, points = inputs.priors, len(inputs.curves.points)
        root = np.exp(-1 / (priors.trend_length * points))
        if cls.order == 1:
            scale = np.log(_ROUGH_SHARE * priors.trend_scale)
            if inputs.trend_leads:
                return cls(1.0, np.array([scale, logit(root)]))
            return cls(root, np.array([scale, 0.0]))
        # A double root, as a Matérn 3/2 process has.
        centre = np.log(priors.trend_scale), logit(2 * root / (1 + root**2)), logit(1 - root**2)
        waves = _SWING * harmonics(inputs.curves.points, 3)[:, 1:].T
        return cls(1.0, np.array([*centre, 0, 0]), waves) if inputs.trend_leads else None


class Smooth(_Part):
    """Its innovations are normal, so that one wild count cannot give it momentum."""

    name, order, degrees, is_shared = "smooth", 2, None, False


class Rough(_Part):
    name, order, degrees, is_shared = "rough", 1, 3, False


class SharedSmooth(_Part):
    name, order, degrees, is_shared = "shared_smooth", 2, 7, True


class SharedRough(Rough):
    name, is_shared = "shared_rough", True
