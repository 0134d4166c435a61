"""Simulators that use each kind of generator, in a module that workers can import cheaply."""

import random

import numpy as np

SHARED = {}
DRAWS = {
    "numpy": lambda: np.random.normal(),  # noqa: NPY002
    "random": lambda: random.random(),
    "generator": lambda: SHARED["generator"].random(),
    "spawned": lambda: SHARED["generator"].spawn(1)[0].random(),
    "legacy": lambda: SHARED["legacy"].normal(),
    "instance": lambda: SHARED["instance"].gauss(),
}


def seed_all(seed=0):
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    SHARED["generator"], SHARED["legacy"] = np.random.default_rng(seed), np.random.RandomState(seed)
    SHARED["instance"] = random.Random(seed)
    for draw in DRAWS.values():  # leaves a spare normal number in those that keep one
        draw()


def seeds_itself(run, a, b):
    seed_all(run)
    return sum(draw() for draw in DRAWS.values()), a


def draws_all(a, b):
    return DRAWS["numpy"](), DRAWS["generator"]()


class Noisy:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __call__(self, a, b):
        return self.rng.random(), a
