"""Runs one of the sampler's own steps on supplied noise, with spies that only record."""

import inspect
import math
import textwrap
from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxfts.inference.moves.own import approximate
from jaxfts.model.observation.laplace import Laplace
from jaxfts.model.state import State
from jaxfts.random.noise import Noise
from tests.correctness.cases import assert_close, compiled

# A Metropolis step that is given one of these for its uniform variate must do as it says.
ACCEPT, REFUSE = 0.0, np.inf
_BLOCK = 4096


class Tape(Noise):
    """Notes where each piece lies, by who took it: "move.uniform", then "move.uniform2"."""

    def __init__(self, blocks, places):
        super().__init__(jnp.float64, blocks)
        self.places, self.taken = places, defaultdict(int)

    def _take(self, kind, shape):
        name = f"{inspect.currentframe().f_back.f_back.f_code.co_name}.{kind}"
        self.taken[name] += 1
        name += str(self.taken[name]) if self.taken[name] > 1 else ""
        self.places[name] = kind, slice(self.used[kind], self.used[kind] + math.prod(shape)), shape
        return super()._take(kind, shape)


class Outcome(NamedTuple):
    position: dict
    tail_weights: dict
    info: dict
    seen: dict  # for each function that is spied on, a list of its calls


def spy_on_gamma(result, noise, shape):
    """The shapes, and the standard gamma variates."""
    return shape, result


def spy_on_slice(result, noise, log_density, current, width):
    """The old values, the new, and each one's gain in the density that the slice was given."""
    return current, result[0], log_density(result[0]) - log_density(current)


class Step:
    """``spies`` maps (module, function name) to what to record of a call's result and arguments."""

    def __init__(self, case, step, spies=None, problem=None):
        self.case, self.problem, self._step = case, problem or case.problem, step
        self._places, self._jacobian, self._run = {}, None, compiled(self._traced)
        self.reseed(0)
        with pytest.MonkeyPatch.context() as patch:
            for (module, name), summary in (spies or {}).items():
                patch.setattr(module, name, self._spy(name, getattr(module, name), summary))
            self()

    def reseed(self, seed):
        rng = np.random.default_rng(seed)
        self._blocks = {"normal": rng.normal(size=_BLOCK), "uniform": rng.random(_BLOCK)}

    def noise(self, name):
        kind, where, shape = self._places[name]
        return self._blocks[kind][where].reshape(shape).copy()

    def names(self, kind):
        return [name for name, place in self._places.items() if place[0] == kind]

    def __call__(self, position=None, noise=None, **tuning):
        state, self._seen = self.case.state, defaultdict(list)
        state = state.replace(position=position or state.position, tuning=state.tuning | tuning)
        state, info, stale = self._run(self._filled(noise), state)
        jax.effects_barrier()
        assert_close(stale, 0)  # any approximation that is handed on is that of the new position
        return Outcome(state.position, state.tail_weights, info, self._seen)

    def log_jacobian(self, noise, **tuning):
        """Of the map from the case's position to the new one, by automatic differentiation."""
        state = self.case.state
        start = state.position
        live = {name: np.flatnonzero(self.case.live(name)) for name in start}

        def flat(position):
            return jnp.concatenate([position[name].ravel()[live[name]] for name in live])

        def moved(values, blocks, tuning):
            position, ends = {}, np.cumsum([len(where) for where in live.values()])
            for name, own in zip(live, jnp.split(values, ends[:-1]), strict=True):
                whole = jnp.ravel(start[name]).at[live[name]].set(own)
                position[name] = whole.reshape(start[name].shape)
            return flat(
                self._traced(blocks, state.replace(position=position, tuning=tuning))[0].position
            )

        self._jacobian = self._jacobian or compiled(jax.jacfwd(moved))
        values = np.concatenate([start[name].ravel()[live[name]] for name in live])
        matrix = self._jacobian(values, self._filled(noise), state.tuning | tuning)
        return np.linalg.slogdet(matrix)[1]

    def _filled(self, noise):
        blocks = {kind: block.copy() for kind, block in self._blocks.items()}
        for name, values in (noise or {}).items():
            kind, where, shape = self._places[name]
            blocks[kind][where] = np.broadcast_to(values, shape).ravel()
        return blocks

    def _traced(self, blocks, state):
        problem = jax.tree.map(jnp.asarray, self.problem)
        result = self._step(Tape(blocks, self._places), state, problem)
        state, *rest = (result, {}) if isinstance(result, State) else result
        stale = 0.0
        if isinstance(rest[0], Laplace):
            pairs = zip(*map(jax.tree.leaves, (rest[0], approximate(state, problem))), strict=True)
            stale = sum(abs(new - fresh).max() for new, fresh in pairs)
        return state, rest[-1], stale

    def _spy(self, name, function, summary):
        def keep(*words):
            self._seen[name].append([np.array(x).view(float)[..., 0] for x in words])

        def spy(*arguments):
            result = function(*arguments)
            # A callback may run in a thread that has float64 off, so it is sent the bits.
            values = (jnp.asarray(x, float) for x in summary(result, *arguments))
            words = (lax.bitcast_convert_type(x, jnp.uint32) for x in values)
            jax.debug.callback(keep, *words, ordered=True)
            return result

        return spy


def every_turn(turn, sweeps, move, noise, state):
    """In place of ``in_turn``, so that a CPU makes every move, and from the noise that is given."""
    return move(noise, state)


def with_element(position, name, index, value):
    values = np.array(position[name])
    values[index] = value
    return position | {name: values}


def plant(monkeypatch, function, right, wrong):
    """Rewrite one piece of a function's source, until the test ends."""
    function = inspect.unwrap(function)
    source = textwrap.dedent(inspect.getsource(function))
    if source.count(right) != 1:
        raise LookupError(f"{function.__name__} no longer has exactly one {right!r}.")
    module = compile(source.replace(right, wrong), "<planted>", "exec")
    (code,) = (x for x in module.co_consts if getattr(x, "co_name", "") == function.__name__)
    monkeypatch.setattr(function, "__code__", code)
