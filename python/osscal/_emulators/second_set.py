"""Emulators tested on a second set of runs."""

from dataclasses import replace

import numpy as np

from .._study.data import Kernel, Sites
from .._support import Floats, Ints
from .._support.workers import Workers
from .curves.fits import CurveFits
from .curves.points import runs_on
from .emulated import EmulatedStudy
from .joint import JointEmulator, JointFits, coordinates
from .onsite import Processes, Runs, SiteFits, successful_runs
from .protocol import Fits
from .scatter import of_mean

_MOST_TESTING = 500
COLUMNS = ("test_runs", "test_rmse", "test_coverage", "theta_change", "log_likelihood_loss")


def _against(
    first: Runs, second: Runs, old: Floats, kernel: Kernel, threads: int
) -> tuple[float, float, float]:
    """RMSE and 95% coverage on the second runs, and their log-likelihood at the old optimum."""
    predicted = Processes([first], old[None], kernel).moments(second[0], threads)
    error = np.abs(second[1] - predicted.mean[:, 0])
    covered = error <= 1.959964 * np.sqrt(predicted.variance[:, 0])
    at_old = Processes([second], old[None], kernel).summaries(threads)[1, 0]
    return float(np.sqrt(np.mean(error**2))), float(covered.mean()), float(at_old)


def _jointly(
    emulated: EmulatedStudy, second: Sites, fits: Fits, again: Fits, threads: int
) -> Floats:
    """The same row for every site, from evenly spaced runs of the second set."""
    assert isinstance(fits, JointFits) and isinstance(again, JointFits)
    assert second.run_inputs is not None
    basis = emulated.bases[fits.component.group]
    old = fits.hyperparameters
    new = again.hyperparameters
    rows = np.flatnonzero(basis.complete(second.y))
    rows = rows[:: -(-len(rows) // _MOST_TESTING)]
    y = basis.scores(second.y[rows], fits.component.order)
    emulator = JointEmulator(fits, emulated.data.sites, basis, second.run_inputs[rows])
    mean, variance = emulator.each_at(second.u[rows], threads)
    runs = [(coordinates(second, fits.inputs)[rows], y)] * 2
    at_old, best = Processes(runs, np.array([old, new]), fits.kernel).summaries(threads)[1]
    covered = np.abs(y - mean) <= 1.959964 * np.sqrt(variance)
    row = [len(y), np.sqrt(np.mean((y - mean) ** 2)), covered.mean()]
    row += [np.exp(np.abs(np.log(new / old))[:-1].max()), max(best - at_old, 0.0)]
    return np.tile(row, (len(fits.sites), 1))


def _of_curves(
    emulated: EmulatedStudy, second: Sites, position: Ints, fits: CurveFits, threads: int
) -> Floats:
    """Over the points of evenly spaced runs. Other runs have other shapes, so none is refitted."""
    basis, table = (
        emulated.bases[fits.component.group],
        np.full((len(fits.sites), len(COLUMNS)), np.nan),
    )
    for s, (site, shapes) in enumerate(zip(position[fits.sites], fits.shapes, strict=True)):
        runs = np.arange(*second.offsets[site : site + 2])
        z = runs_on(
            second, basis, runs := runs[:: 1 + len(runs) // _MOST_TESTING], shapes.positions
        )
        table[s, 0] = (known := np.isfinite(z)).any(axis=1).sum()
        if known.any():
            found = fits.at(emulated.data.sites, basis, fits.sites).moments(second.u[runs], threads)
            own = found.of_sites(np.flatnonzero(fits.site_of_cell == s))
            error = (z - shapes.centre - own.mean @ shapes.loadings.T)[known]
            variance = (own.variance @ shapes.loadings.T**2 + shapes.remainder.sd**2)[known]
            table[s, 1:3] = np.sqrt(np.mean(error**2)), np.mean(error**2 <= 1.959964**2 * variance)
    return table


def second_set_checks(
    emulated: EmulatedStudy, second: Sites, position: Ints, workers: Workers
) -> Floats:
    """COLUMNS for each component and site; NaN where a site has no second runs."""
    fits = [each for each in emulated.fits if not isinstance(each, CurveFits)]
    table = _of_scores(replace(emulated, fits=tuple(fits)), second, position, workers)
    parts = iter(np.split(table, np.cumsum([len(each.sites) for each in fits], dtype=np.int64)))
    threads = workers.resources.threads
    return np.vstack(
        [
            _of_curves(emulated, second, position, each, threads)
            if isinstance(each, CurveFits)
            else next(parts)
            for each in emulated.fits
        ]
    )


def _of_scores(emulated: EmulatedStudy, second: Sites, position: Ints, workers: Workers) -> Floats:
    first, fits, resources = emulated.data.sites, [*map(of_mean, emulated.fits)], workers.resources
    components = [each.component for each in fits]
    refits = map(of_mean, emulated.fits_at(second, components, workers, "Fitting the second set"))
    if second.is_joint:
        pairs = zip(fits, refits, strict=True)
        return np.vstack([_jointly(emulated, second, *pair, resources.threads) for pair in pairs])
    table = np.full((sum(len(each.sites) for each in fits), len(COLUMNS)), np.nan)
    rows = iter(enumerate(table))
    for each, again in zip(fits, refits, strict=True):
        assert isinstance(each, SiteFits) and isinstance(again, SiteFits)
        basis, order = emulated.bases[each.component.group], each.component.order
        own, other = successful_runs(first, basis), successful_runs(second, basis)
        refit_of = {site: i for i, site in enumerate(again.sites)}
        offsets = np.zeros(len(each.sites)) if each.offsets is None else each.offsets
        for site, old, offset in zip(each.sites, each.hyperparameters, offsets, strict=True):
            done, row = next(rows)
            resources.report("Testing surrogates", done, len(table))
            a, b = own[site], other[position[site]]
            row[0] = len(b)
            if (i := refit_of.get(position[site])) is None:
                continue
            rmse, coverage, at_old = _against(
                (first.u[a], basis.scores(first.y[a], order) - offset),
                (second.u[b], basis.scores(second.y[b], order) - offset),
                old,
                each.kernel,
                resources.threads,
            )
            change = np.exp(np.abs(np.log(again.hyperparameters[i] / old))[:-1].max())
            best = again.log_likelihood[i]
            row[1:] = rmse, coverage, change, np.maximum(best - at_old, 0.0)
    return table
