"""One data set's side of a run, in NumPy: its lanes going in, and its draws coming out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.model import Model
from jaxfts.model.assembly import assemble, check_fittable, scaling_for
from jaxfts.model.parameters import Draws
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.scaling import Scaling
from jaxfts.model.schema import Schema
from jaxfts.model.start import nothing_given, rough_fit
from jaxfts.model.state import State
from jaxfts.sampling.chunk import Lanes
from jaxfts.sampling.run import Run, SamplingError, Settings, kept_after
from jaxfts.sampling.warm_start import Start, unpadded, warm_start


@dataclass
class Job:
    """Attributes:
    sweeps: how many the chains had made before this job.
    """

    curves: Curves
    model: Model
    settings: Settings
    scaling: Scaling
    problem: Problem
    start: Start = field(default_factory=lambda: Start({}, {}))
    sweeps: int = 0
    draws: Draws = field(default_factory=dict)
    stats: Draws = field(default_factory=dict)
    failure: SamplingError | None = None

    @classmethod
    def new(
        cls,
        curves: Curves,
        model: Model,
        settings: Settings,
        seasons: int = 0,
        start: Run | None = None,
    ) -> "Job":
        check_fittable(curves, model, settings.precision)
        scaling = scaling_for(curves, model)
        problem = assemble(curves, model, scaling, settings.precision, seasons)
        job = cls(curves, model, settings, scaling, problem)
        if start is not None:
            job.start = warm_start(start, curves, model, problem, settings.kernel)
        return job

    @classmethod
    def continuing(cls, run: Run) -> "Job":
        problem = assemble(run.data, run.model, run.scaling, run.settings.precision)
        job = cls(run.data, run.model, run.settings, run.scaling, problem, sweeps=run.sweeps)
        job.start = Start(job.schema.for_sampler(run.position), run.tuning)
        for store, earlier in ((job.draws, run.draws), (job.stats, run.stats)):
            for name, values in earlier.items():
                job._store(store, name, np.s_[:, : values.shape[1]], values, values.shape[2:])
        return job

    @cached_property
    def schema(self) -> Schema:
        return Schema.of(self.problem, self.curves)

    @cached_property
    def rough(self) -> RoughFit:
        """The paper's sweep keeps the order of factors that it starts in, so its starts differ."""
        return rough_fit(self.problem, shuffle=self.settings.kernel == "paper")

    @property
    def bytes_per_draw(self) -> int:
        return self.schema.values_per_draw * self.problem.data.counts.dtype.itemsize

    def lane(self, chain: int, *, starting: bool = False) -> Lanes:
        """A chain's key comes from the seed and its number alone; a superchain shares a start."""
        number = self._origin(chain) if starting else chain
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=(int(starting), number))
        return Lanes(self.problem, sequence.generate_state(2))

    def given(self, chain: int) -> Draws:
        """The values at which a chain is to start, and NaN for the rest."""
        return nothing_given(self.problem) | self._of_chain(self.start.position, chain)

    def restored(self, fresh: State, chain: int) -> State:
        """A chain's first state, with whatever tuning it was left that still fits."""
        saved = self._of_chain(self.start.tuning, chain)
        leaves = [
            np.where(np.isnan(saved[name]), leaf, saved[name]).astype(leaf.dtype)
            if name in saved and saved[name].shape == leaf.shape
            else leaf
            for name, leaf in _named(fresh.tuning).items()
        ]
        tuning = jax.tree.unflatten(jax.tree.structure(fresh.tuning), leaves)
        position = self.given(chain) if self.sweeps else fresh.position
        return State(position, tuning, np.int32(self.sweeps))  # type: ignore[arg-type]

    def record(self, chain: int, first: int, draws: Draws, stats: Draws) -> None:
        """Keep one chain's draws, each (draw, ...), from the draw numbered ``first`` on."""
        if kept_after(self.settings, self.sweeps):  # a statistic must be there for every draw
            self.stats = {name: values for name, values in self.stats.items() if name in stats}
            stats = {name: stats[name] for name in self.stats}
        for store, chunk in ((self.draws, self.schema.for_user(draws)), (self.stats, stats)):
            for name, values in chunk.items():
                where = np.s_[chain, first : first + len(values)]
                self._store(store, name, where, values, values.shape[1:])

    def fail(self, chain: int, sweeps: int) -> None:
        cure = 'precision="float64"' if self.settings.precision == "float32" else "fewer factors"
        self.failure = self.failure or SamplingError(
            f"Chain {chain} reached a value that is not finite within {sweeps} sweeps, so the run "
            f"has no result. Look for extreme counts, exposure or priors, or try {cure}."
        )

    def run(self, state: State, sweeps: int) -> Run:
        """What has been drawn so far, given every chain's state."""
        count = kept_after(self.settings, sweeps)
        draws, stats = ({k: v[:, :count] for k, v in d.items()} for d in (self.draws, self.stats))
        tuning = unpadded(_named(state.tuning), self.schema)
        position = self.schema.for_user(state.position)
        about = self.curves, self.model, self.settings, self.scaling
        return Run(*about, draws, stats, position, tuning, sweeps)

    def _origin(self, chain: int) -> int:
        settings = self.settings
        if settings.superchains and not self.sweeps:
            return chain // (settings.chains // settings.superchains)
        return chain

    def _of_chain(self, values: Draws, chain: int) -> Draws:
        """More chains than there were take the earlier ones' ends in turn."""
        origin, dtype = self._origin(chain), self.settings.precision
        return {name: np.asarray(x[origin % len(x)], dtype) for name, x in values.items()}

    def _store(
        self, store: Draws, name: str, where: Any, values: Any, shape: tuple[int, ...]
    ) -> None:
        if name not in store:
            lead = self.settings.chains, self.settings.draws
            dtype = bool if name == "diverging" else self.settings.precision
            store[name] = np.zeros((*lead, *shape), dtype)
        store[name][where] = values


def _named(tuning: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="_"): leaf
        for path, leaf in jax.tree.leaves_with_path(tuning)
    }
