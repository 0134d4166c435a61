"""From components back to outputs.

The components share the parameters, so they are correlated across draws and independent only within
one. They are therefore rotated back within each draw, and averaged over draws after that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._emulators.basis import Basis
from ..._emulators.coupled import Coupled
from ..._model.block import Block
from ..._model.condition import Conditioner, typical
from ..._support import Floats, Ints
from ..._support.resources import Resources
from .places import Places

_TAIL = 4.0
_NEWTON_STEPS, _BISECTIONS = 10, 21  # at most; three of the first are usual


@dataclass(frozen=True)
class Options:
    basis: bool  # component scores, not outputs
    bias: bool  # corrected for the discrepancy, not the simulator alone
    noise: bool  # a new measurement, not the true value


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """For one group, a normal for each draw: (D, G, k). NaN at a site without its surrogates.

    The columns `logged` are logarithms. They are mapped back within each draw.
    """

    means: Floats
    variances: Floats
    logged: tuple[int, ...] = ()
    of_emulator: Floats | float = 0.0  # (G, k) the variance that runs at a site could remove
    is_by_test: bool = False  # G counts the tests, each with all of its noise, and not the sites

    def mean_and_sd(
        self, sites: Ints | slice, added: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """At these sites, with a variance `added` to every draw's."""
        mean = self.means.mean(axis=0)[sites]
        variance = (self.variances.mean(axis=0) + self.means.var(axis=0))[sites] + added
        # A lognormal has the mean exp(m + v/2), and that squared times exp(v) − 1 for its variance.
        m, v = self.means[..., self.logged], self.variances[..., self.logged]
        # With hyperparameters integrated, a few vast v would otherwise make both infinite.
        v = np.minimum(v, np.maximum(_TAIL * np.median(v, axis=0), 1.0))
        more = np.broadcast_to(added, mean.shape)[:, self.logged]
        with np.errstate(over="ignore", invalid="ignore"):  # a vast variance gives an infinite one
            own = np.exp(m + v / 2)
            centre = own.mean(axis=0)[sites]
            spread = ((own**2 * np.expm1(v)).mean(axis=0) + own.var(axis=0))[sites]
            mean[:, self.logged] = centre * np.exp(more / 2)
            variance[:, self.logged] = np.exp(more) * (
                spread * np.exp(more) + centre**2 * np.expm1(more)
            )
        return mean, np.sqrt(variance)

    def normal_scores(self, values: Floats) -> Floats:
        """Φ⁻¹ of the probability below these values (G, k), which are on the modelled scale."""
        z = (values - self.means) / np.sqrt(np.maximum(self.variances, 1e-300))
        sign = np.where(z.mean(axis=0) > 0, -1.0, 1.0)  # the nearer tail keeps its digits
        tail = special.logsumexp(special.log_ndtr(sign * z), axis=0) - np.log(len(z))
        return np.asarray(sign * special.ndtri_exp(np.minimum(tail, 0.0)))

    def quantile(self, probability: float) -> Floats:
        """Newton's method on Φ⁻¹(F), which is a line for one normal. It is kept between the least
        and the greatest of the draws' own quantiles, by bisection where a step would leave them."""
        centre, z = self.means.mean(axis=0), special.ndtri(probability)
        means = (self.means - centre).reshape(len(self.means), -1)
        sds = np.sqrt(np.maximum(self.variances, 1e-300)).reshape(means.shape)
        own = means + z * sds
        low, high, x = own.min(axis=0), own.max(axis=0), own.mean(axis=0)
        tolerance = 1e-6 * (high - low)
        moving = np.flatnonzero(tolerance > 0)
        for count in range(_NEWTON_STEPS + _BISECTIONS):
            at, sd = x[moving], sds[:, moving]
            with np.errstate(all="ignore"):  # in a gap between draws the density is zero
                t = (at - means[:, moving]) / sd
                found = special.ndtri(special.ndtr(t).mean(axis=0))
                slope = (np.exp((found**2 - t**2) / 2) / sd).mean(axis=0)
                step = at + (z - found) / slope
            low[moving] = below = np.where(found < z, at, low[moving])
            high[moving] = above = np.where(found < z, high[moving], at)
            is_taken = (below <= step) & (step <= above) & (count < _NEWTON_STEPS)
            x[moving] = np.where(is_taken, step, (below + above) / 2)
            is_found = is_taken & (abs(found - z) < 1e-6)
            moving = moving[~is_found & (above - below > tolerance[moving])]
        return _in_units(centre + x.reshape(centre.shape), self.logged)


def _in_units(z: Floats, logged: tuple[int, ...]) -> Floats:
    with np.errstate(over="ignore"):
        z[..., logged] = np.exp(z[..., logged])
    return z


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
                parts.append(Conditioner(block, training, rows, at, *there, resources, ties))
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


def predicted(places: Places, options: Options, resources: Resources) -> Iterator[NormalMixture]:
    """A mixture for each group in turn. A test that is left out brings its own known noise."""
    tests, count = places.emulated.data.tests, len(places.predictive.points)
    strata = (np.arange(count)[:, None] + 0.5) / count  # over which Student-t noise is a mixture
    for group, (basis, parts) in enumerate(_groups(places, resources)):
        is_by_test = places.where == "left out" and not parts[0].block.is_averaged
        slots = tests.site if is_by_test else np.arange(len(places.sites.keys))
        found = zip(*(_scores(given, options, slots, strata) for given in parts), strict=True)
        means, variances, own = (np.stack(each, axis=-1) for each in found)
        known = _known_noise(basis, places) * (options.noise and places.where != "left out")
        if is_by_test:
            known = np.nan_to_num(basis.noise_sd(tests) ** 2)
        known = known * np.atleast_3d(parts[0].tails(strata))
        if options.basis:
            yield NormalMixture(
                means, variances + basis.score_variances(known), (), own, is_by_test
            )
        else:
            origin, doubt = places.origin(group)
            outputs = origin[slots if len(origin) > 1 else slice(None)] + _rotated(
                means, basis.loadings
            )
            rest = known + _remainder(basis, places, options) + doubt
            own = _rotated(own[None], basis.loadings**2)[0] + doubt
            variances = _rotated(variances, basis.loadings**2) + rest
            yield NormalMixture(outputs, variances, basis.logged, own, is_by_test)


def joint_draws(
    places: Places, options: Options, count: int, rng: np.random.Generator, resources: Resources
) -> Iterator[Floats]:
    """(count, G, k) for each group in turn. A draw has one value of the parameters throughout."""
    total, sites = len(places.predictive.points), len(places.sites.keys)
    draws, has_tails = np.resize(rng.permutation(total), count), places.emulated.data.noise_tails
    for group, (basis, parts) in enumerate(_groups(places, resources)):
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
            yield scores + _rotated(noise / basis.scale, basis.vectors.T)
        else:
            origin, doubt = places.origin(group)
            if basis.remainder:
                sd = np.sqrt(_remainder(basis, places, options) + doubt)
                noise += sd * rng.standard_normal(noise.shape)
            outputs = origin + _rotated(scores, basis.loadings) + noise
            yield _in_units(outputs, basis.logged)
