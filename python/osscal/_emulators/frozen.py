"""A response whose variance is held at one value, so that it needs no site's factor."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support import Floats
from .._support.resources import Progress
from .protocol import Moments, Response


class Frozen:
    def __init__(self, whole: Response, variance: Floats) -> None:
        self._whole, self._variance = whole, variance
        self.cost = replace(whole.cost, variance=whole.cost.mean, factor=0.0)

    def usual_variance(self, threads: int) -> Floats:
        return self._variance

    def prepare(self, threads: int) -> None:
        self._whole.prepare(threads)

    def means(self, u: Floats, threads: int, slopes: bool = False) -> Moments:
        return self._whole.means(u, threads, slopes)

    def moments(
        self,
        u: Floats,
        threads: int,
        slopes: bool = False,
        cache: int = 0,
        progress: Progress = None,
    ) -> Moments:
        found = self.means(u, threads, slopes)
        return replace(
            found, variance=self._variance, variance_slope=np.zeros_like(found.mean_slope)
        )

    def check(self, names: list[str], threads: int, progress: Progress) -> dict[str, NDArray[Any]]:
        return self._whole.check(names, threads, progress)
