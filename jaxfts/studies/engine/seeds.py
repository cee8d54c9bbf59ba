"""A task's random numbers, which depend only on the study's seed and the task's number."""

import numpy as np

# A task's data and its forecast draw from separate streams, so no method can replay the data's.
_DATA_STREAM, _METHOD_STREAM = 0, 1


def data_generator(seed: int, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index, _DATA_STREAM)))


def method_seed(seed: int, index: int) -> int:
    return small_seed(np.random.SeedSequence(seed, spawn_key=(index, _METHOD_STREAM)))


def small_seed(sequence: np.random.SeedSequence) -> int:
    """A seed of 31 bits, which every random number library accepts."""
    return int(sequence.generate_state(1)[0] >> 1)


def spawned_seeds(seed: int, count: int) -> list[int]:
    """Independent seeds, for places that are fitted one by one."""
    return [small_seed(each) for each in np.random.SeedSequence(seed).spawn(count)]
