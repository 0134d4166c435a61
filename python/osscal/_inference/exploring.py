"""Finds the peaks of the simulator's own posterior, by descents from several starts."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from .._study.data import StudyData
from .._support import Floats, NumericalError
from .descent import Asking, Descent
from .mirrors import Start, mirror_starts, off_the_plateau, whole_neighbours
from .misfit import Misfit

Evaluate = Callable[[Floats], Floats]  # it makes the runs of points, and gives their values

_WAVE = 3  # descents that go side by side
_NEGLIGIBLE = 10.0  # log units of mass, below the greatest peak
_CLOUD, _WIDENING = 4, 1.5  # runs about a peak, for each parameter and one more; in its sds
# If two equal peaks share the ranges, each descent that ends on a known one halves the odds that
# the other is missed. A search ends after so many, or once those that found nothing new have taken
# so many runs: for each parameter, and at most.
_REPEATS, _FRUITLESS_RUNS = 7, (35, 100)
_LEAST_EFFORT, _MOST_EFFORT = 0.5, 1.5  # if the budget ends it; if suspected points prolong it
_MOST_MIRRORED = 4  # peaks
_APART = 0.15  # in the unit cube, of a better run that is preferred to any worse one
_TAKEN = 0.03  # the distance in the unit cube from a path, within which no descent starts


def _log_mass(peak: Descent) -> float:
    """By Laplace's approximation."""
    curvatures = np.maximum(np.linalg.eigvalsh(peak.curvature), 1.0)  # no wider than the cube
    return float(peak.height - np.log(curvatures).sum() / 2)


@dataclass(frozen=True, eq=False)
class Explored:
    """What the descents so far have left."""

    taken: Floats  # (·, p) their paths
    peaks: Floats  # (·, p) the ends that matter, the highest first
    effort: float = 0.0  # spent on those that found nothing new, as a share of a thorough search's

    @property
    def is_thorough(self) -> bool:
        return self.effort >= 1

    def untried(self, u: Floats) -> Floats:
        """Of some suspected points. Once so many have led nowhere, the rest are not believed."""
        is_new = cdist(u, self.taken).min(axis=1, initial=np.inf) > _TAKEN
        return np.asarray(u[is_new & (self.effort < _MOST_EFFORT)])


@dataclass(frozen=True, eq=False)
class Search:
    suspected: Floats  # (·, p) the first starts; more follow until the effort is that of a search
    before: Explored


def least_room(parameters: int) -> int:
    """For a cloud of runs and three steps with their slopes."""
    return (_CLOUD + 3) * (parameters + 1)


def _distinct(descents: Sequence[Descent], old: Sequence[Descent]) -> list[Descent]:
    """The peaks that matter, the highest first. An `old` one's width is no longer known."""
    for each in (own := [each for each in descents if each not in old]):
        each.join(descents)
    if not (own := [each for each in own if not each.joined]):
        return list(old)
    highest, greatest = max(each.height for each in descents), max(map(_log_mass, own))
    own = [each for each in own if _log_mass(each) >= greatest - _NEGLIGIBLE]
    margin = _NEGLIGIBLE * (1 + len(own[0].u) / 2)
    return sorted(
        (e for e in (*own, *old) if e.height >= highest - margin), key=lambda e: -e.height
    )


class _Runs:
    """No point is run twice, as one in a corner of the ranges might be."""

    def __init__(self, evaluate: Evaluate, u: Floats, values: Floats, room: int) -> None:
        self._evaluate, self.earlier, self.room = evaluate, (u, values), room
        self._known = dict(zip(map(tuple, u.round(10).tolist()), values, strict=True))

    def __call__(self, points: Floats) -> Floats:
        keys, known = list(map(tuple, points.round(10).tolist())), self._known
        if new := {key: at for key, at in zip(keys, points, strict=True) if key not in known}:
            known.update(zip(new, self._evaluate(np.array(list(new.values()))), strict=True))
            self.room -= len(new)
        return np.array([known[key] for key in keys])

    def serve(self, askers: dict[Descent, Asking], spared: int) -> bool:
        """Their runs share batches until a third of the room is gone. Then the highest goes on
        alone, so that at least one gets to its end. Returns whether there was room for them all."""
        asked = {own: u for own, each in askers.items() if (u := next(each, None)) is not None}
        tight = (2 * self.room + spared) / 3
        while asked:
            served = list(asked) if self.room > tight else [max(asked, key=lambda e: e.height)]
            batches = [asked.pop(own) for own in served]
            if sum(sizes := list(map(len, batches))) > self.room - spared:
                return False
            parts = np.split(self(np.vstack(batches)), np.cumsum(sizes)[:-1])
            for own, values in zip(served, parts, strict=True):
                with suppress(StopIteration):
                    asked[own] = askers[own].send(values)
        return True


class _Explorer:
    def __init__(self, data: StudyData, misfit: Misfit, before: Explored, runs: _Runs) -> None:
        self._data, self._misfit, self._runs, self.taken = data, misfit, runs, before.taken
        u, values = runs.earlier
        order, self._drops, _ = misfit.ranked(u, values)
        self._u, self._values, self._cloud = u[order], values[order], _CLOUD * (u.shape[1] + 1)
        self._old = [
            Descent(misfit, u[i], values[i]) for i in cdist(before.peaks, u).argmin(axis=1)
        ]
        self._descents, self._mirrored, self.peaks = (list(self._old) for _ in range(3))
        self._probes, self._scanned, self.has_room = 0, list[Descent](), True

    @property
    def _new_peaks(self) -> list[Descent]:
        return [each for each in self.peaks if each not in self._old]

    def _serve(self, askers: dict[Descent, Asking]) -> None:
        self.has_room &= self._runs.serve(askers, self._cloud * max(len(self._new_peaks), 1))

    @property
    def effort(self) -> float:
        fruitless = [each for each in self._descents if each not in (*self.peaks, *self._old)]
        repeats = sum(each.peak in self.peaks for each in fruitless)
        enough = min(_FRUITLESS_RUNS[0] * self._u.shape[1], _FRUITLESS_RUNS[1])
        return max(repeats / _REPEATS, (self._probes + sum(e.runs for e in fruitless)) / enough)

    @property
    def has_finished_peaks(self) -> bool:
        ended = [e.peak for e in self._descents if e.has_ended and e.height > e.peak.height - 1]
        return all(each in ended for each in self._new_peaks)

    def next_start(self) -> Start | None:
        """The run farthest from any better one or earlier descent: the likeliest to lie in another
        basin (Preuss 2010). The better half is tried first."""
        for count, least in ((max(len(self._u) // 2, 1), _APART), (len(self._u), _TAKEN)):
            u, drops = self._u[:count], self._drops[:count]
            gaps = np.where(drops[:, None] > drops, cdist(u, u), np.inf).min(axis=1)
            gaps = np.minimum(gaps, cdist(u, self.taken).min(axis=1, initial=np.inf))
            if gaps[i := gaps.argmax()] > least:
                self.taken = np.vstack([self.taken, u[i]])
                return u[i], self._values[i]
        return None

    def descend(self, starts: Sequence[Start]) -> None:
        wave: list[Descent] = []
        for start in starts:
            with suppress(NumericalError):
                wave.append(Descent(self._misfit, *start, is_random=self._data.stochastic))
        self._descents += wave
        self._serve({each: each.asking(self._descents) for each in wave})
        self.taken = np.vstack([self.taken, *(at for each in wave for at, _, _ in each.path)])
        self.peaks = _distinct(self._descents, self._old)

    def mirror_images(self) -> list[Start]:
        """Of the highest peak whose own are untried: those that fit about as well as it does, and
        the best other, if that beats most of the earlier runs. The highest of all is first tried
        for a plateau, and adds the next value of each whole number, to which no slope leads."""
        done = [each.peak for each in self._mirrored]
        peak = next((each for each in self.peaks[:_MOST_MIRRORED] if each not in done), None)
        if peak is None or not self.has_room:
            return []
        found, left, rival = list[Start](), self._runs.room, len(self._u) // 4
        if peak is self.peaks[0] and peak not in self._scanned:
            self._scanned.append(peak)
            self._serve({peak: off_the_plateau(peak, self._data.prior, found)})
            if found or not self.has_room:
                return found
        self._serve({peak: mirror_starts(peak, self._data.prior, found)})
        beside = list[Start]()
        if peak is self.peaks[0] and self.has_room:
            self._serve({peak: whole_neighbours(peak, self._data.prior, beside)})
        self._mirrored.append(peak)
        self._probes += left - self._runs.room
        known = np.array([each.u for each in self.peaks])
        found, beside = (
            [e for e in own if cdist([e[0]], known).min() > _TAKEN / 3 and np.isfinite(e[1]).all()]
            for own in (found, beside)
        )
        compared = (self._u[rival], self._values[rival]), *found
        least, *gains = peak.gains(*map(np.array, zip(*compared, strict=True)))
        order = [i for i in np.argsort(np.negative(gains), kind="stable") if gains[i] > least]
        twins = sum(gain > -self._misfit.depth for gain in gains)
        return [found[i] for i in order[: twins + 1]] + beside

    def surround_peaks(self, rng: np.random.Generator) -> None:
        bare = [each for each in self._new_peaks if each.runs_near(self._u) < self._cloud]
        bare = bare[: self._runs.room // self._cloud]
        self._runs.serve({each: each.cloud(self._cloud, _WIDENING, rng) for each in bare}, 0)


def explore(
    data: StudyData,
    misfit: Misfit,
    search: Search,
    evaluate: Evaluate,
    room: int,
    rng: np.random.Generator,
) -> Explored:
    """Descends from the suspected points, from the peaks' mirror images and from the study's runs,
    until the search is thorough. Each new peak then gets a cloud of runs. It makes no more than
    `room` at a site."""
    p, runs = len(data.parameters), _Runs(evaluate, *misfit.known(data.sites), room)
    before = replace(search.before, taken=np.vstack([search.before.taken, search.suspected]))
    if not len(runs.earlier[0]):
        return replace(before, effort=np.inf)
    explorer, starts, mirrors = _Explorer(data, misfit, before, runs), list[Start](), list[Start]()
    if len(suspected := search.suspected[: max(room - least_room(p), 1)]):
        pairs = zip(suspected, runs(suspected), strict=True)
        starts = [(at, value) for at, value in pairs if np.isfinite(value).all()]
    effort = earlier = before.effort + len(suspected) / _FRUITLESS_RUNS[1]
    while explorer.has_room:
        starts = mirrors + starts * (effort < _MOST_EFFORT)
        while len(starts) < _WAVE * (1 - effort) and (start := explorer.next_start()):
            starts.append(start)
        if not starts:
            effort = max(effort, 1.0)
            break
        explorer.descend(starts[:_WAVE])
        starts, mirrors = starts[_WAVE:], explorer.mirror_images()
        effort = earlier + explorer.effort
    else:
        effort = explorer.has_finished_peaks * (
            max(effort, 1) if effort >= _LEAST_EFFORT else effort
        )
    explorer.surround_peaks(rng)
    peaks = np.array([each.u for each in explorer.peaks]).reshape(-1, p)
    return Explored(explorer.taken, peaks, float(effort))
