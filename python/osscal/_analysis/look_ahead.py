"""Where the next round of runs should go, for `osscal.run` and for a follow-up alike."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._campaign.designs.followup import next_points
from .._emulators.emulated import EmulatedStudy
from .._inference.multistart import Optima
from .._inference.sampling.moments import with_tails_repeated
from .._inference.sketch import Sketch, sketch
from .._model.component import ComponentModel
from .._support import Floats
from .._support.resources import Resources
from .assessment.beyond import failing


def look_ahead(
    emulated: EmulatedStudy,
    models: Sequence[ComponentModel],
    optima: Optima,
    count: int,
    seed: int,
    resources: Resources,
) -> tuple[Sketch, Callable[[Floats | None], Floats]]:
    """A sketch of the posterior, and a function that chooses the next `count` points by it.

    That takes any draws that the sketch, with its fixed hyperparameters, may not cover.
    """
    data, rng = emulated.data, np.random.default_rng([seed, 4, len(emulated.data.sites.u)])
    seen = sketch(data.prior, models, optima, count, rng, resources)

    def choose(draws: Floats | None) -> Floats:
        near = seen.widened
        if draws is not None:
            more = rng.choice(with_tails_repeated(draws), len(near))
            near = np.insert(near, np.arange(len(near)), more, axis=0)
        fails = partial(failing, data.sites, emulated.bases)
        return next_points(data, near, seen.trail, count, fails)

    return seen, choose
