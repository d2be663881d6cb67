"""Random streams that start alike every time, and quickly: hashing a seed costs a tenth of a small FORM run."""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence


def stream_generator(stream: int, seed: int) -> np.random.Generator:
    """The same numbers and children as `Generator(SFC64([stream, seed]))`."""
    sequence: Any = _Seed((stream, seed))
    return np.random.Generator(np.random.SFC64(sequence))


class _Seed(ISpawnableSeedSequence):
    """Shares the hash, but not the count of children: SciPy's designs spawn from the generator that they are given."""

    def __init__(self, entropy: tuple[int, int]) -> None:
        self._entropy = entropy

    @cached_property
    def _own(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return _hashed(self._entropy, n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        return self._own.spawn(n_children)


@lru_cache(maxsize=64)
def _hashed(entropy: tuple[int, int], words: int, dtype: Any) -> Any:
    return np.random.SeedSequence(entropy).generate_state(words, dtype)
