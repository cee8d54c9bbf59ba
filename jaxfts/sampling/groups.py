"""The lanes of each compiled call: from jobs to the device, and their states back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import RoughFit
from jaxfts.model.state import State
from jaxfts.sampling.chunk import Lanes
from jaxfts.sampling.job import Job
from jaxfts.sampling.layout import Layout


class Member(NamedTuple):
    """Some consecutive chains of one job, and the lanes that they take in a group."""

    job: int
    chains: slice
    lanes: slice


class Origins(NamedTuple):
    """The arguments of ``start_lanes``."""

    lanes: Lanes
    rough: RoughFit
    given: Position


@dataclass
class Group:
    """Spare lanes repeat the last, and nothing reads them.

    Attributes:
        state: on the device, as of the last draws recorded.
    """

    members: list[Member]
    lanes: Lanes
    origins: Origins
    state: Any = None


def make_groups(jobs: Sequence[Job], layout: Layout) -> list[Group]:
    """Every job's chains, with their data on the device, but not yet started."""
    shared = len(jobs) == 1 or layout.width == 1
    fixed = [(job.problem, job.rough) for job in jobs]
    if shared:
        fixed = layout.put(fixed, by_lane=False)
    groups = []
    for members in _members(len(jobs), jobs[0].settings.chains, layout.width):
        parts = [(jobs[index], np.r_[chains]) for index, chains, _ in members]
        own = [(j.keys(i), j.keys(i, starting=True), j.given(i)) for j, i in parts]
        keys, start_keys, given = layout.put(_joined(own, layout.width))
        problem, rough = fixed[members[0].job]
        if not shared:
            copies = [_repeated(fixed[index], len(np.r_[lanes])) for index, _, lanes in members]
            problem, rough = layout.put(_joined(copies, layout.width))
        origins = Origins(Lanes(problem, start_keys), rough, given)
        groups.append(Group(members, Lanes(problem, keys), origins))
    return groups


def restored(fresh: State, group: Group, jobs: Sequence[Job], layout: Layout) -> State:
    """A group's first state, with whatever its chains bring from an earlier run."""
    if not any(jobs[each.job].start.position for each in group.members):
        return fresh
    on_host = jax.device_get(fresh)
    parts = [
        jobs[index].restored(_rows(on_host, lanes), np.r_[chains])
        for index, chains, lanes in group.members
    ]
    return layout.put(_joined(parts, layout.width))


def fetch_states(groups: Sequence[Group]) -> dict[int, State]:
    """Each job's chains, on the host."""
    parts: dict[int, list[State]] = {}
    for group in groups:
        on_host = jax.device_get(group.state)
        for index, _, lanes in group.members:
            parts.setdefault(index, []).append(_rows(on_host, lanes))
    return {index: _joined(states) for index, states in parts.items()}


def _members(jobs: int, chains: int, width: int) -> Iterator[list[Member]]:
    for first in range(0, jobs * chains, width):
        last, members = min(first + width, jobs * chains), []
        for job in range(first // chains, (last - 1) // chains + 1):
            zero = job * chains
            low, high = max(first, zero), min(last, zero + chains)
            members.append(
                Member(job, slice(low - zero, high - zero), slice(low - first, high - first))
            )
        yield members


def _rows(tree: Any, rows: slice) -> Any:
    return jax.tree.map(lambda x: x[rows], tree)


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), tree)


def _joined(trees: Sequence[Any], width: int = 0) -> Any:
    """Along the leading axis, whose last entry is repeated up to ``width``."""

    def join(*leaves: np.ndarray) -> np.ndarray:
        spare = max(width - sum(map(len, leaves)), 0)
        return np.concatenate([*leaves, leaves[-1][-1:].repeat(spare, axis=0)])

    return jax.tree.map(join, *trees)
