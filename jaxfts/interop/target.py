"""A posterior as outside code meets it: positions in the user's names, shapes and units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfts.assembly import Model
from jaxfts.data.curves import Curves
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.schema import Schema
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from jaxfts.terms.seasonal.shapes.basis import Basis

_BASIS_TOLERANCE = 1e-3  # generous, for a basis that has been through float32


@dataclass(frozen=True, eq=False)
class Target:
    """It is in float64 if JAX's 64-bit mode is on when it is made."""

    problem: Problem
    schema: Schema
    rough: RoughFit
    curves: Curves
    scaling: Scaling

    @classmethod
    def of(cls, data: Curves, model: Model | None, **settings: Any) -> "Target":
        precision = jax.dtypes.canonicalize_dtype(float).name
        chosen = Settings(precision=precision, **settings)
        job = Job.new(data, Model() if model is None else model, chosen)
        return cls(job.problem, job.schema, job.rough, data, job.scaling)

    def for_user(self, position: Position, problem: Problem) -> Position:
        return self.schema.for_user(problem.in_users_units(position))

    def for_sampler(self, position: Any, problem: Problem, *, whole: bool = True) -> Position:
        """``whole`` asks for every parameter. Names and shapes are checked even while tracing."""
        known = self.schema.parameters
        if not isinstance(position, Mapping):
            raise TypeError(
                f"a position is a dict from parameters' names to arrays, not a "
                f"{type(position).__name__}."
            )
        if unknown := [name for name in position if name not in known]:
            raise ValueError(
                f"the position has {unknown[0]!r}, which is no parameter of this model; they are "
                f"{', '.join(known)}."
            )
        if whole and (absent := [name for name in known if name not in position]):
            raise ValueError(
                f"the position lacks {', '.join(absent)}; a whole one is the position of a state "
                "of jaxfts.gibbs_sampler, whose init fills in what is absent."
            )
        dtype = problem.data.counts.dtype
        arrays = {name: jnp.asarray(_unlabelled(value), dtype) for name, value in position.items()}
        for name, value in arrays.items():
            if value.shape != self.schema.shape(name):
                raise ValueError(
                    f"{name} must have the shape {self.schema.shape(name)}, by "
                    f"{self.schema.dims(name)}, not {value.shape}; for many chains, use jax.vmap."
                )
        return problem.in_own_units(self.schema.for_sampler(arrays))

    def check_values(self, position: Mapping[str, Any]) -> None:
        """Refuse values that the model cannot have, if they are known before tracing."""
        for name, value in position.items():
            try:
                value, parameter = np.asarray(value), self.schema.parameters[name]
            except jax.errors.TracerArrayConversionError:
                continue
            if not (inside := np.asarray(parameter.support.contains(value))).all():
                raise ValueError(
                    f"{name} must be {parameter.support}, but has {value[~inside][0]}."
                )
            if name == "basis":
                self.problem.one(Basis).check(value, _BASIS_TOLERANCE)

    def shifted(self, problem: Problem, offset: ArrayLike | None) -> Problem:
        """With a user's own term added to θ's mean."""
        if offset is None:
            return problem
        data, shape = problem.data, self.schema.shape("theta")
        try:
            cells = jnp.broadcast_to(jnp.asarray(offset, data.offset.dtype), shape)
        except ValueError:
            raise ValueError(
                f"offset must broadcast to the counts' shape, {shape}, but has {jnp.shape(offset)}."
            ) from None
        return problem.replace(
            data=data.replace(offset=data.offset + cells.reshape(data.places, -1))
        )


def _unlabelled(value: Any) -> Any:
    """A draw from a fit's posterior is an xarray."""
    return getattr(value, "values", value)
