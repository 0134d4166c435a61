"""Every complete test of a group set against every successful run that serves its site."""

import numpy as np
from scipy.spatial import KDTree

from .._study.data import Group, StudyData
from .._support import Floats, InputError
from .basis import modelled, modelled_noise


class Pairs:
    """test − run = gap − spread, with the gap from the site's mean run and a spread about it."""

    def __init__(self, data: StudyData, group: Group, logged: tuple[int, ...]) -> None:
        sites, tests = data.sites, data.tests
        measured = modelled(tests.y, group, logged)
        complete = np.isfinite(measured).all(axis=1)
        self.spreads: list[tuple[Floats, int]] = []  # each site's (n, k), and its number of tests
        places = (
            sites.places
            if not sites.is_joint
            else sites.places / (np.ptp(sites.places, axis=0) + 1e-300)
        )
        run_means, rows, gaps, weights, self._places = [], [], [], [], []
        for pool, own in enumerate(map(slice, sites.pools[:-1], sites.pools[1:])):
            runs = modelled(sites.y[own], group, logged)
            if len(runs := runs[good := np.isfinite(runs).all(axis=1)]):
                run_means.append(runs.mean(axis=0))
                rows.append(here := np.flatnonzero(complete & (sites.pool_of[tests.site] == pool)))
                self.spreads.append((runs - run_means[-1], len(here)))
                gaps.extend(measured[here] - run_means[-1])
                weights.extend([len(runs)] * len(here))
                self._places += [places[own][good]] * (data.stochastic and len(here) > 0)
        if not gaps:
            raise InputError(
                f"group {group.name!r} has no site with both a test and a successful run"
            )
        self.gaps, self.weights = np.array(gaps), np.array(weights)
        self.noise_sd = modelled_noise(tests, group, logged)[np.concatenate(rows)]
        self.has_known_noise = bool((self.noise_sd > 0).all())  # at 0, a term takes its place
        self.centre = np.average(run_means, axis=0, weights=[len(s) for s, _ in self.spreads])
        self.mean_gap = np.average(self.gaps, axis=0, weights=self.weights)

    def covariance(self) -> Floats:
        scatter = sum(tests * np.einsum("ni,nj->ij", s, s) for s, tests in self.spreads)
        spread = self.gaps - self.mean_gap
        scatter += np.einsum("n,ni,nj->ij", self.weights, spread, spread)
        return np.asarray(scatter / self.weights.sum())

    def root(self, gaps: Floats) -> Floats:
        """Z with ZᵀZ the covariance under these gaps, which for a curve is far larger than Z."""
        rows = [np.sqrt(tests) * spread for spread, tests in self.spreads if tests]
        centred = gaps - np.average(gaps, axis=0, weights=self.weights)
        rows.append(np.sqrt(self.weights)[:, None] * centred)
        return np.asarray(np.vstack(rows) / np.sqrt(self.weights.sum()))

    def run_variances(self) -> Floats:
        """Rows whose squares sum, under any linear map, to the runs' variance at a typical test."""
        rows = [np.sqrt(tests / len(spread)) * spread for spread, tests in self.spreads if tests]
        return np.asarray(np.vstack(rows) / np.sqrt(len(self.gaps)))

    def signal(self, mapped: Floats) -> Floats:
        """The variance in each column of mapped `run_variances`, less a random simulator's scatter.

        Neighbouring runs share the rest, so it is their covariance, where that is beyond chance.
        """
        variances = (mapped**2).sum(axis=0)
        if not self._places:
            return np.asarray(variances)
        nearest: list[int] = []
        for u in self._places:
            first, second = np.asarray(KDTree(u).query(u, [1, min(2, len(u))])[1]).T
            other = np.where(first == np.arange(len(u)), second, first)
            nearest += (other + len(nearest)).tolist()
        shared = (mapped * mapped[nearest]).sum(axis=0)
        return np.asarray(shared * (shared > 5 * variances / np.sqrt(len(mapped))))
