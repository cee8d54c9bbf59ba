"""The local trend: what does not repeat from season to season.

It is the sum of a smooth part, which has momentum, and a rough part, whose heavy tails let a shift
of level be one event. Each place has its own two, and several places share two more.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from jaxfts.model.blocks.gaussian import Marginal
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.observation.laplace import Expansion
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.parameters.priors import LogitNormal, LogNormal, Normal, Prior
from jaxfts.model.parameters.supports import Interval
from jaxfts.model.problem import Component, Problem
from jaxfts.model.state import Info, State
from jaxfts.numerics.harmonics import harmonics
from jaxfts.random.noise import Noise
from jaxfts.terms.shipped import ShippedTerm
from jaxfts.terms.sparse.effect import SparseEffect
from jaxfts.terms.temporal.breaks import explain_break
from jaxfts.terms.temporal.exchange import exchange
from jaxfts.terms.temporal.trend_parts import KINDS, TrendPart
from jaxfts.terms.temporal.trend_volatility import TrendVolatility

_ROUGH_SHARE = 0.4  # of the smooth part's scale, in the prior
_SWING = 0.4  # the prior standard deviation of a smooth part's log scale, round the season


@dataclass(frozen=True, eq=False, repr=False)
class Trend(ShippedTerm):
    """A local trend, which runs through the ends of seasons.

    Attributes:
        short: whether to keep only its rough parts, with a memory of at most ``trend_length``. That
            suits a long history, whose learned shapes forecast better months ahead.
    """

    short: bool = False

    def _components(self, inputs: Inputs) -> list[Component]:
        points = inputs.curves.points
        if points.ndim > 1:
            raise ValueError(
                "A trend runs from point to point, and points in a plane have no order; use "
                "trend=False."
            )
        scale = inputs.priors.trend_scale
        root = np.exp(-1 / (inputs.priors.trend_length * len(points)))
        memory = LogitNormal(0.0, 0.0, root) if self.short else LogitNormal(logit(root), 0.0, 1.0)
        rough = LogNormal(np.log(_ROUGH_SHARE * scale)), memory
        smooth = (  # about a double root, as a Matérn 3/2 process has
            LogNormal(np.log(scale)),
            LogitNormal(logit(2 * root / (1 + root**2)), 0.0, 1.0),
            LogitNormal(logit(1 - root**2), -1.0, 0.0),
            *[Normal(0.0, 1.0)] * 2,
        )
        parts: list[Component] = []
        for kind in (Smooth, Rough, SharedSmooth, SharedRough)[: 4 if inputs.places > 1 else 2]:
            if kind.order == 1:
                parts.append(kind(_replaced(kind, rough, inputs)))
            elif not self.short:
                waves = _SWING * harmonics(points, 3)[:, 1:].T
                parts.append(kind(_replaced(kind, smooth, inputs), waves))
        return [*parts, TrendVolatility()]


def _replaced(kind: type[TrendPart], priors: Sequence[Prior], inputs: Inputs) -> tuple[Prior, ...]:
    limits = {"phi": Interval(0.0, 1.0), "psi": Interval(-1.0, 1.0)}
    pairs = zip(KINDS, priors, strict=False)
    return tuple(inputs.prior(f"{x}_{kind.name}", prior, limits.get(x)) for x, prior in pairs)


class Smooth(TrendPart):
    """Its innovations are normal, so that one wild count cannot give it momentum."""

    name, order, degrees, is_shared = "smooth", 2, None, False


class SharedSmooth(TrendPart):
    name, order, degrees, is_shared = "shared_smooth", 2, 7, True


class Rough(TrendPart):
    """A jump of it and a sparse effect can explain the same counts, so its moves trade them."""

    name, order, degrees, is_shared = "rough", 1, 3, False

    def _rivals(self, problem: Problem) -> list[SparseEffect]:
        return [each for each in problem.all(SparseEffect) if each.is_shared == self.is_shared]

    def jump(self, noise: Noise, state: State, problem: Problem) -> tuple[State, Info]:
        info = {}
        for sparse in self._rivals(problem):
            changes, info[f"{sparse.name}_exchange"] = exchange(
                noise, state.position, problem.data, sparse, self
            )
            state = state.moved(changes)
        return state, info

    def redraw_weights(
        self, noise: Noise, state: State, problem: Problem, cells: Expansion
    ) -> State:
        for sparse in self._rivals(problem):
            state = explain_break(noise, state, problem, cells, sparse, self)
        return state

    def walk(
        self, noise: Noise, position: Position, problem: Problem, log_likelihood: Marginal
    ) -> tuple[Position, Info]:
        if self.is_shared:
            return {}, {}
        return problem.one(TrendVolatility).shift(noise, position, problem.data, log_likelihood)


class SharedRough(Rough):
    name, is_shared = "shared_rough", True
