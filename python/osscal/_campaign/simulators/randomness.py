"""Gives each run random numbers of its own, where copies of one process would repeat them.

A generator's new seed comes from its state and the run's id. So a generator that the user seeded
gives the same runs every time, and one that is seeded within the call is not affected at all.
"""

import hashlib
import pickle
import random
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.random import MT19937, BitGenerator, RandomState, SeedSequence

_KINDS = (BitGenerator, RandomState, SeedSequence, random.Random)


def _state(generator: Any) -> bytes:
    if isinstance(generator, random.Random):
        return pickle.dumps(random.Random.getstate(generator))
    state = generator.state
    inner = state.get("state")
    if isinstance(inner, dict) and "key" in inner:  # arrays pickle slowly
        return bytes(inner["key"]) + repr([v for k, v in inner.items() if k != "key"]).encode()
    return repr(state).encode()


def _reseed(generator: Any, seed: int, legacy: RandomState | None) -> None:
    """`legacy` draws from this generator, and keeps a spare normal number of its own."""
    if isinstance(generator, random.Random):
        random.Random.seed(generator, seed)
    elif isinstance(generator, SeedSequence):
        # Only its children change, since the sequence itself may serve as a fixed seed.
        state = generator.state | {"n_children_spawned": seed % 2**31}
        SeedSequence.__init__(generator, **state)
    elif legacy and isinstance(generator, MT19937):  # twenty times quicker than the general way
        legacy.seed(np.frombuffer(seed.to_bytes(16), ">u4"))
    else:
        generator.state = type(generator)(seed).state
        if legacy:
            legacy.set_state(legacy.get_state(legacy=False) | {"has_gauss": 0})


class Generators:
    """Those of NumPy and of `random` among some objects, in the state that they have now."""

    def __init__(self, objects: Iterable[object]) -> None:
        # By type, because a proxy may act on being asked for its class.
        found: list[Any] = [each for each in objects if issubclass(type(each), _KINDS)]
        self._legacy = {
            id(each._bit_generator): each for each in found if isinstance(each, RandomState)
        }
        self._all = [
            each
            for each in found
            if not isinstance(each, RandomState | random.SystemRandom) and _has_state(each)
        ]
        self._first = [hashlib.sha256(_state(each)).digest() for each in self._all]

    def reseed(self, run: int) -> None:
        for generator, first in zip(self._all, self._first, strict=True):
            seed = int.from_bytes(hashlib.sha256(b"%d " % run + first).digest()[:16])
            _reseed(generator, seed, self._legacy.get(id(generator)))

    def states(self) -> list[bytes]:
        return [_state(each) for each in self._all]

    def advance(self, used: Iterable[int] | None) -> None:
        """Those that a forked child drew from move on here too, or the next campaign repeats it.

        All do if the child did not say which.
        """
        for generator in self._all if used is None else map(self._all.__getitem__, used):
            if isinstance(generator, random.Random):
                generator.random()
            elif isinstance(generator, SeedSequence):
                generator.spawn(1)
            else:
                generator.random_raw()


def _has_state(generator: object) -> bool:
    """One that another thread is still making has none, and nor has a bare base class."""
    try:
        return bool(_state(generator))
    except (AttributeError, NotImplementedError, TypeError):
        return False
