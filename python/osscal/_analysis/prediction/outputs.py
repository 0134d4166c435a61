"""From components back to outputs.

The components share the parameters, so they are correlated across draws and independent only within
one. They are therefore rotated back within each draw, and averaged over draws after that.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._emulators.basis import Basis
from ..._emulators.coupled import Coupled
from ..._model.block import Block
from ..._model.condition import Conditioner, typical
from ..._support import Floats, Ints
from ..._support.resources import Resources
from .mixture import NormalMixture, Options, Slots, in_units
from .places import Places


def _groups(places: Places, resources: Resources) -> Iterator[tuple[Basis, list[Conditioner]]]:
    emulated, predictive, there = places.emulated, places.predictive, (places.sites, places.where)
    coupled: Sequence[Coupled | None] = places.coupled or [None] * len(places.draws)
    components = list(
        zip(predictive.draws, predictive.hyperparameters, places.draws, coupled, strict=True)
    )
    for group, basis in enumerate(emulated.bases):
        resources.report("Predicting", group, len(emulated.bases))
        parts = []
        for training, rows, at, ties in components:
            if training.component.group == group:
                block = Block(emulated.data, basis, training.component, training.sites)
                own = *there, resources, ties, places.folds
                parts.append(Conditioner(block, training, rows, at, *own))
        yield basis, parts


def _known_noise(basis: Basis, places: Places) -> Floats:
    """The variance (G, k) of a new measurement."""
    tests, count = places.emulated.data.tests, len(places.sites.keys)
    variances = basis.noise_sd(tests).T ** 2
    pairs = zip(variances, np.isfinite(variances), strict=True)
    return np.array(
        [typical(v[given], tests.site[given], count, places.where) for v, given in pairs]
    ).T


def _remainder(basis: Basis, places: Places, options: Options) -> Floats | float:
    """The variance of what a truncated basis leaves out. Where the study has a discrepancy, the
    tests' part cannot be told from one, and counts as bias; else it is unknown noise."""
    if basis.remainder is None:
        return 0.0
    data = places.emulated.data
    is_noise = options.noise and np.isnan(basis.noise_sd(data.tests)).all()
    counts = is_noise or (options.bias and data.has_bias)
    return basis.remainder.of_runs + bool(counts) * basis.remainder.of_tests


def _rotated(scores: Floats, matrix: Floats) -> Floats:
    return np.asarray(np.einsum("dgc,kc->dgk", scores, matrix))


def _scores(
    given: Conditioner, options: Options, slots: Ints, strata: Floats
) -> tuple[Floats, Floats, Floats]:
    """One component's means and variances (D, ·) at the sites `slots`, without any known noise; and
    the variance that runs there could remove."""
    at, block, is_left_out = given.at, given.block, given.where == "left out" and options.bias
    mean, variance, of_runs = at.mean.copy(), at.variance.copy(), at.variance.mean(axis=0)
    if options.bias:
        wanted = np.flatnonzero(~np.isin(at.sites, block.sites[: None if is_left_out else 0]))
        mean[:, wanted], variance[:, wanted] = given.true_values(wanted)
        if given.coupled and given.where == "new":
            of_runs = np.maximum(variance.mean(axis=0) - given.with_runs_there(), 0.0)
    tails = given.tails(strata)
    if options.noise and block.errors:
        variance += given.errors(shared=True) + tails * given.errors(shared=False)
    found = np.full((2 * len(mean) + 1, len(given.sites.keys)), np.nan)
    found[:, at.sites] = np.vstack([mean, variance, of_runs])
    mean, variance, of_runs = np.split(found[:, slots], [len(mean), -1])
    if is_left_out:
        rows = block.sites if block.is_averaged else block.tests
        mean[:, rows], given_others, own = given.left_out()
        variance[:, rows] = given_others + tails * own
    return mean, variance + options.noise * tails * given.estimated_noise, np.nan_to_num(of_runs[0])


def _slots(group: int, basis: Basis, sites: int, options: Options) -> Slots:
    return Slots(group, np.arange(sites)[:, None], np.arange(basis.vectors.shape[options.basis]))


def predicted(places: Places, options: Options, resources: Resources) -> Iterator[NormalMixture]:
    """Group by group. A test that is left out brings its own known noise."""
    tests, count = places.emulated.data.tests, len(places.predictive.points)
    strata = (np.arange(count)[:, None] + 0.5) / count  # over which Student-t noise is a mixture
    for group, (basis, parts) in enumerate(_groups(places, resources)):
        if curves := places.curves.get(group):
            yield from (
                [curves.left_out(options)]
                if places.where == "left out"
                else curves.predicted(options)
            )
            continue
        is_by_test = places.where == "left out" and not parts[0].block.is_averaged
        slots = tests.site if is_by_test else np.arange(len(places.sites.keys))
        found = zip(*(_scores(given, options, slots, strata) for given in parts), strict=True)
        means, variances, own = (np.stack(each, axis=-1) for each in found)
        known = _known_noise(basis, places) * (options.noise and places.where != "left out")
        if is_by_test:
            known = np.nan_to_num(basis.noise_sd(tests) ** 2)
        known = known * np.atleast_3d(parts[0].tails(strata))
        where = _slots(group, basis, len(slots), options)
        if options.basis:
            variances += basis.score_variances(known)
            yield NormalMixture(means, variances, where, (), own, is_by_test)
        else:
            origin, doubt = places.origin(group)
            outputs = origin[slots if len(origin) > 1 else slice(None)] + _rotated(
                means, basis.loadings
            )
            rest = known + _remainder(basis, places, options) + doubt
            own = _rotated(own[None], basis.loadings**2)[0] + doubt
            variances = _rotated(variances, basis.loadings**2) + rest
            yield NormalMixture(outputs, variances, where, basis.logged, own, is_by_test)


def joint_draws(
    places: Places, options: Options, count: int, rng: np.random.Generator, resources: Resources
) -> Iterator[tuple[Slots, Floats]]:
    """(count, G, k), group by group. A draw has one value of the parameters throughout."""
    total, sites = len(places.predictive.points), len(places.sites.keys)
    draws, has_tails = np.resize(rng.permutation(total), count), places.emulated.data.noise_tails
    for group, (basis, parts) in enumerate(_groups(places, resources)):
        if curves := places.curves.get(group):
            yield from curves.joint_draws(options, draws, rng)
            continue
        where = _slots(group, basis, sites, options)
        scores = np.full((count, sites, len(parts)), np.nan)
        shares = rng.random((count, sites)) if has_tails else np.zeros((count, sites))
        for order, given in enumerate(parts):
            at, variance = given.at, np.zeros((count, len(given.at.sites)))
            if options.bias or given.coupled:
                values = given.joint(draws, rng) if options.bias else given.simulator(draws, rng)
            else:
                values, variance = at.mean[draws], at.variance[draws]
            if options.noise:
                own = (given.estimated_noise + given.errors(shared=False))[draws]
                variance += (
                    own * given.tails(shares[:, at.sites], draws) + given.errors(shared=True)[draws]
                )
            scores[:, at.sites, order] = values + np.sqrt(variance) * rng.standard_normal(
                values.shape
            )
        known = _known_noise(basis, places) * np.atleast_3d(parts[0].tails(shares, draws))
        noise = np.sqrt(known * options.noise) * rng.standard_normal((count, *known.shape[1:]))
        if options.basis:
            yield where, scores + _rotated(noise / basis.scale, basis.vectors.T)
        else:
            origin, doubt = places.origin(group)
            if basis.remainder:
                sd = np.sqrt(_remainder(basis, places, options) + doubt)
                noise += sd * rng.standard_normal(noise.shape)
            outputs = origin + _rotated(scores, basis.loadings) + noise
            yield where, in_units(outputs, basis.logged)
