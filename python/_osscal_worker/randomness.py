"""Gives each run random numbers of its own, where copies of one function would repeat them.

A run's seeds come from its id and from the states that the generators had when the campaign began.
So a generator that the user seeded gives the same runs every time, on any number of workers, and
one that is seeded within the call is not affected at all.
"""

import hashlib
import pickle
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.random import MT19937, BitGenerator, Generator, RandomState, SeedSequence

Seeds = tuple[bytes, ...]  # for NumPy's global generator, for that of `random`, and for all others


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


def _restorer(generator: Any) -> Callable[[], None]:
    if isinstance(generator, random.Random):
        return partial(random.Random.setstate, generator, random.Random.getstate(generator))
    if isinstance(generator, RandomState):
        return partial(generator.set_state, generator.get_state(legacy=False))
    if isinstance(generator, SeedSequence):
        return partial(SeedSequence.__init__, generator, **generator.state)
    return partial(setattr, generator, "state", generator.state)


class Generators:
    """The two global ones, and those of NumPy and of `random` among some objects."""

    def __init__(self, objects: Iterable[Any]) -> None:
        found: dict[int, Any] = {}
        self._legacy: dict[int, RandomState] = {}
        for each in (vars(np.random.mtrand)["_rand"], vars(random)["_inst"], *objects):
            kind = type(each)  # a proxy may act on being asked for its class
            if issubclass(kind, Generator):
                found |= {id(p): p for p in (each.bit_generator, each.bit_generator.seed_seq) if p}
            elif issubclass(kind, RandomState):
                found[id(each._bit_generator)] = each._bit_generator
                self._legacy[id(each._bit_generator)] = each
            elif issubclass(kind, BitGenerator | SeedSequence | random.Random):
                found |= {} if issubclass(kind, random.SystemRandom) else {id(each): each}
        numpys, pythons, *others = found.values()
        self._groups = [numpys], [pythons], others

    def seeds(self) -> Seeds:
        return tuple(hashlib.sha256(b"".join(map(_state, g))).digest() for g in self._groups)

    def reseed(self, seeds: Seeds, run: int) -> None:
        for group, first in zip(self._groups, seeds, strict=True):
            for position, generator in enumerate(group):
                digest = hashlib.sha256(b"%d %d " % (run, position) + first).digest()
                _reseed(generator, int.from_bytes(digest[:16]), self._legacy.get(id(generator)))

    @contextmanager
    def moved_on(self, runs: int) -> Iterator[None]:
        """Reseeded once. Those that nothing then draws from end as they were."""
        undo = [[_restorer(self._legacy.get(id(g), g)) for g in group] for group in self._groups]
        self.reseed(self.seeds(), -runs)
        before = self.seeds()
        try:
            yield
        finally:
            for restorers, then, now in zip(undo, before, self.seeds(), strict=True):
                for restore in restorers if then == now else ():
                    restore()

    def advance(self, groups: Iterable[int]) -> None:
        """Those that a worker drew from move on here too, or the next campaign would repeat it."""
        for generator in (each for group in groups for each in self._groups[group]):
            if isinstance(generator, random.Random):
                generator.random()
            elif isinstance(generator, SeedSequence):
                generator.spawn(1)
            else:
                generator.random_raw()
