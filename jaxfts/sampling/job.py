"""One data set's side of a run, in NumPy: its lanes going in, and its draws coming out."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfts.assembly import Model
from jaxfts.assembly.building import assemble, scaling_for
from jaxfts.assembly.checks import check_fittable
from jaxfts.data.curves import Curves
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.schema import Schema
from jaxfts.model.start import nothing_given, rough_fit
from jaxfts.model.state import State
from jaxfts.sampling.run import Run, SamplingError, Settings, kept_after
from jaxfts.sampling.warm_start import Start, padded_seasons, saved_start, saved_tuning, warm_start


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
        scaling: Scaling | None = None,
    ) -> "Job":
        check_fittable(curves, model, settings.precision)
        scaling = scaling or scaling_for(curves, model)
        problem = assemble(curves, model, scaling, settings.precision, seasons)
        job = cls(curves, model, settings, scaling, problem)
        if start is not None:
            job.start = warm_start(start, curves, model, problem, settings.kernel)
        return job

    @classmethod
    def continuing(cls, run: Run) -> "Job":
        problem = assemble(
            run.data, run.model, run.scaling, run.settings.precision, padded_seasons(run)
        )
        job = cls(run.data, run.model, run.settings, run.scaling, problem, sweeps=run.sweeps)
        job.start = saved_start(run, job.schema)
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

    def has_data_of(self, run: Run) -> bool:
        """Releases count only if the model reads them, since a table's were not always kept."""
        datas = run.data, self.curves
        if run.data.to_dataset().identical(self.curves.to_dataset()):
            return True
        stored, own = (each.replace(releases=None).to_dataset() for each in datas)
        problems = (assemble(each, run.model, run.scaling) for each in datas)
        return stored.identical(own) and bool(eqx.tree_equal(*problems))

    def keys(self, chains: np.ndarray, *, starting: bool = False) -> np.ndarray:
        """A chain's key comes from the seed and its number alone; a superchain shares a start."""
        numbers = (self._origins(chains) if starting else chains).tolist()
        seed, stream = self.settings.seed, int(starting)
        sequences = (np.random.SeedSequence(seed, spawn_key=(stream, each)) for each in numbers)
        return np.array([each.generate_state(2) for each in sequences])

    def given(self, chains: np.ndarray | int) -> Draws:
        """The values at which these chains are to start, and NaN for the rest."""
        given = {
            k: np.broadcast_to(x, np.shape(chains) + x.shape) for k, x in self._nothing.items()
        }
        return given | self._of_chains(self.start.position, chains)

    @cached_property
    def _nothing(self) -> Draws:
        return nothing_given(self.problem)

    def restored(self, fresh: State, chains: np.ndarray) -> State:
        """These chains' first states, with whatever tuning they were left that still fits."""
        saved = self._of_chains(self.start.tuning, chains)
        leaves = [
            np.where(np.isnan(saved[name]), leaf, saved[name]).astype(leaf.dtype)
            if name in saved and saved[name].shape == leaf.shape
            else leaf
            for name, leaf in _named(fresh.tuning).items()
        ]
        tuning = jax.tree.unflatten(jax.tree.structure(fresh.tuning), leaves)
        position: Any = self.given(chains) if self.sweeps else fresh.position
        return State(position, tuning, np.full(len(chains), self.sweeps, np.int32))  # type: ignore[arg-type]

    def record(self, chains: slice, first: int, draws: Draws, stats: Draws) -> None:
        """Keep these chains' draws, each (chain, draw, ...), from the draw numbered ``first``."""
        if kept_after(self.settings, self.sweeps):  # a statistic must be there for every draw
            self.stats = {name: values for name, values in self.stats.items() if name in stats}
            stats = {name: stats[name] for name in self.stats}
        for store, chunk in ((self.draws, self.schema.for_user(draws)), (self.stats, stats)):
            for name, values in chunk.items():
                where = np.s_[chains, first : first + values.shape[1]]
                self._store(store, name, where, values, values.shape[2:])

    def fail(self, chain: int, sweeps: int) -> None:
        cure = '`precision="float64"`' if self.settings.precision == "float32" else "fewer factors"
        self.failure = self.failure or SamplingError(
            f"Chain {chain} reached a value that is not finite within {sweeps} sweeps, so the run "
            f"has no result. Look for extreme counts, exposure or priors, or try {cure}."
        )

    def run(self, state: State, sweeps: int) -> Run:
        """What has been drawn so far, given every chain's state."""
        count = kept_after(self.settings, sweeps)
        draws, stats = ({k: v[:, :count] for k, v in d.items()} for d in (self.draws, self.stats))
        on_host: dict[str, Any] = state.position
        tuning = saved_tuning(on_host, _named(state.tuning), self.schema)
        position = self.schema.for_user(on_host)
        about = self.curves, self.model, self.settings, self.scaling
        return Run(*about, draws, stats, position, tuning, sweeps)

    def _origins(self, chains: Any) -> Any:
        settings = self.settings
        if settings.superchains and not self.sweeps:
            return chains // (settings.chains // settings.superchains)
        return chains

    def _of_chains(self, values: Draws, chains: np.ndarray | int) -> Draws:
        """More chains than there were take the earlier ones' ends in turn."""
        origins, dtype = self._origins(chains), self.settings.precision
        return {name: np.asarray(x[origins % len(x)], dtype) for name, x in values.items()}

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
