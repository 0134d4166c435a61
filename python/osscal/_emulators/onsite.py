"""On-site surrogates: a Gaussian process over the parameters for each site and component."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._study.data import KERNELS, Kernel, Sites, StudyData
from .._support import Floats, Ints, Mask
from .._support.native import core
from .._support.resources import Progress, require_memory
from .._support.workers import Workers
from . import schedule
from .basis import PLAIN, Basis, Component
from .nested import Level, Nested, about_planes, inner_runs, outer_runs, planes_through, subset
from .protocol import Flops, Moments, Response
from .regions import Region

Runs = tuple[Floats, Floats]  # u (n, p) and y (n,)
_FAR = 50.0  # sds of a site's runs
_SITES_TO_CHOOSE = 3


@dataclass(frozen=True, eq=False)
class LocalFits:
    """Those of one region, at the same S sites as the surrogates that they are nested in."""

    region: Region
    frame: Region  # in whose axes they are
    taken: Mask  # (N,) the runs
    planes: Floats  # (S, 1 + p)
    fits: "SiteFits"  # of what the planes leave

    def recoded(self, stretch: Floats, shift: Floats) -> Self:
        region, frame = (each.recoded(stretch, shift) for each in (self.region, self.frame))
        return replace(self, region=region, frame=frame)


@dataclass(frozen=True, eq=False)
class SiteFits:
    """One component's surrogates, at the S sites that have runs for it."""

    component: Component
    sites: Ints  # (S,) ascending
    hyperparameters: Floats  # (S, p + 1): θ, η
    log_likelihood: Floats  # (S,)
    evaluations: Floats  # (S,) the work, in values with gradients; NaN if it was lent another's
    converged: Mask
    on_bound: Mask
    rough: Mask  # a lengthscale at its floor or the nugget at its ceiling
    offsets: Floats | None = None  # (S,) taken off the runs before the fit
    stochastic: bool = False  # the nugget is the runs' scatter, and not error
    kernel: Kernel = KERNELS[0]
    local: tuple[LocalFits, ...] = ()
    taken: Mask | None = None  # (N,) the runs, if local fits have some of them instead

    @property
    def digest(self) -> bytes:
        own = self.hyperparameters.tobytes() + bytes(
            self.stochastic + 2 * KERNELS.index(self.kernel)
        )
        return own + b"".join(each.fits.digest for each in self.local)

    @property
    def nearest(self) -> "SiteFits":
        """The processes that serve most of the posterior."""
        return max(self.local, key=lambda each: each.taken.sum()).fits if self.local else self

    @property
    def unconverged(self) -> Ints:
        return self.sites[~self.nearest.converged]

    def at(self, sites: Sites, basis: Basis, which: Ints) -> Response:
        """`sites` holds the runs that were fitted."""
        if self.taken is None:
            return OnSiteEmulator(self, sites, basis, which)
        own, every, levels = np.searchsorted(self.sites, which), successful_runs(sites, basis), []
        y = basis.scores(sites.y, self.component.order)
        for each in self.local:
            rows = [every[site][each.taken[every[site]]] for site in self.sites]
            left = about_planes(sites, y, rows, each.frame, each.planes)
            levels.append(
                Level(each.region, each.frame, each.planes[own], each.fits.at(left, PLAIN, own))
            )
        return Nested(OnSiteEmulator(self, subset(sites, self.taken), basis, which), levels)

    def recoded(self, stretch: Floats, shift: Floats) -> Self:
        local = tuple(each.recoded(stretch, shift) for each in self.local)
        rows = self.hyperparameters * np.append(stretch**2, 1.0)
        return replace(self, hyperparameters=rows, local=local)

    def in_group(self, group: int) -> Self:
        return replace(self, component=replace(self.component, group=group))

    def residuals(self, sites: Sites, basis: Basis, threads: int) -> Floats:
        """(N,): each run less the surrogate's mean there."""
        found, rows = np.full(len(sites.u), np.nan), successful_runs(sites, basis)
        for site in self.sites:
            u, y = sites.u[rows[site]], basis.scores(sites.y[rows[site]], self.component.order)
            found[rows[site]] = y - self.at(sites, basis, site[None]).means(u, threads).mean[:, 0]
        return found


def successful_runs(sites: Sites, basis: Basis) -> list[Ints]:
    """For each site, the rows of its runs that gave all of the group's outputs."""
    rows = np.flatnonzero(basis.complete(sites.y))
    return np.split(rows, np.searchsorted(rows, sites.offsets[1:-1]))


class Processes:
    """Zero-mean Gaussian processes over the parameters, each with runs of its own."""

    def __init__(
        self, runs: Sequence[Runs], hyperparameters: Floats, kernel: Kernel = "gaussian"
    ) -> None:
        """`hyperparameters` is (S, p + 1): θ, and then the nugget η."""
        self.bank = core.SurrogateBank(runs, hyperparameters, KERNELS.index(kernel))

    def means(self, u: Floats, threads: int, slopes: bool = False) -> Moments:
        return _shaped(*self.bank.means(flat(u), slopes, threads))

    def moments(
        self,
        u: Floats,
        threads: int,
        slopes: bool = False,
        cache: int = 0,
        progress: Progress = None,
    ) -> Moments:
        return _shaped(*self.bank.moments(flat(u), slopes, cache, threads, progress))

    def summaries(self, threads: int, progress: Progress = None, *, loo: bool = False) -> Floats:
        """(4, S): τ², the log-likelihood, and with `loo` the RMSE and the median variance of
        leaving out each run."""
        return self.bank.summaries(loo, threads, progress).T


def flat(u: Floats) -> Floats:
    """As the core takes points."""
    return u.reshape(len(u), u.shape[1] * u.shape[2]) if u.ndim == 3 else u


def _shaped(mean: Floats, variance: Floats, *slopes: Floats) -> Moments:
    shaped = (each.reshape(*mean.shape, -1) for each in slopes if each.size)
    return Moments(mean, variance, np.empty(0), *shaped)


class OnSiteEmulator(Processes):
    def __init__(self, fits: SiteFits, sites: Sites, basis: Basis, which: Ints) -> None:
        self._fits, self._own = fits, np.searchsorted(fits.sites, which)
        rows, order = successful_runs(sites, basis), fits.component.order
        self.offsets = np.zeros(len(which)) if fits.offsets is None else fits.offsets[self._own]
        runs = [
            (sites.u[rows[i]], basis.scores(sites.y[rows[i]], order) - offset)
            for i, offset in zip(which, self.offsets, strict=True)
        ]
        super().__init__(runs, fits.hyperparameters[self._own], fits.kernel)
        self._summaries = np.empty(0)
        self._is_lent = np.isnan(fits.evaluations[self._own])
        self._runs = runs if self._is_lent.any() else []
        self._counts = np.array([len(y) for _, y in runs])
        n = np.diff(sites.offsets)[which].astype(float)
        mean = 45.0 * n.sum()
        self.cost = Flops(mean, (n**2).sum() + mean, (n**3).sum() / 3, int(n.sum()))

    def means(self, u: Floats, threads: int, slopes: bool = False) -> Moments:
        found = super().means(u, threads, slopes)
        found.mean[:] += self.offsets
        return found

    def moments(
        self,
        u: Floats,
        threads: int,
        slopes: bool = False,
        cache: int = 0,
        progress: Progress = None,
    ) -> Moments:
        if self._is_lent.any() and not slopes and u.ndim == 2:
            found = self._shared_moments(u, threads)
        else:
            found = super().moments(u, threads, slopes, cache, progress)
        found.mean[:] += self.offsets
        found.variance[:] = self._less_scatter(found.variance)
        return found

    def _less_scatter(self, variance: Floats) -> Floats:
        if not self._fits.stochastic:
            return variance
        scale, nugget = self.summaries(1)[0], self._fits.hyperparameters[self._own, -1]
        return np.asarray(np.maximum(variance - scale * nugget, scale * core.NUGGET_FLOOR))

    def usual_variance(self, threads: int) -> Floats:
        self.prepare(threads)
        return self._less_scatter(self._summaries[3:])

    def _shared_moments(self, u: Floats, threads: int) -> Moments:
        """One factor serves all the sites that were lent the same hyperparameters."""
        rows, kernel = self._fits.hyperparameters[self._own], self._fits.kernel
        lent, rest = np.flatnonzero(self._is_lent), np.flatnonzero(~self._is_lent)
        points, y = (np.concatenate([self._runs[i][k] for i in lent]) for k in (0, 1))
        design, position = schedule.distinct_points(points)
        outputs = np.full((len(lent), len(design)), np.nan)
        outputs[np.repeat(np.arange(len(lent)), self._counts[lent]), position] = y
        candidates, choice = np.unique(rows[lent], axis=0, return_inverse=True)
        mean, variance = np.empty((2, len(u), len(rows)))
        mean[:, lent], variance[:, lent], _, _ = core.shared_moments(
            design, outputs, candidates, choice.ravel().tolist(), u, threads, KERNELS.index(kernel)
        )
        if len(rest):
            own = Processes([self._runs[i] for i in rest], rows[rest], kernel).moments(u, threads)
            mean[:, rest], variance[:, rest] = own.mean, own.variance
        return Moments(mean, variance)

    def prepare(self, threads: int, progress: Progress = None) -> None:
        """While the factors are at hand, it also does the work of `check`."""
        if not len(self._summaries):
            self._summaries = self.summaries(threads, progress, loo=True)

    def check(self, names: list[str], threads: int, progress: Progress) -> dict[str, NDArray[Any]]:
        self.prepare(threads, progress)
        scale, _, loo_rmse, _ = self._summaries
        *theta, nugget = self._fits.hyperparameters[self._own].T
        endings = ("log_likelihood", "converged", "on_bound", "rough")
        return {
            "runs": self._counts,
            "noise_sd": np.sqrt(scale * nugget),
            "loo_rmse": loo_rmse,
            **{name: getattr(self._fits, name)[self._own] for name in endings},
            "nugget": nugget,
            **{f"theta[{name}]": column for name, column in zip(names, theta, strict=True)},
        }


def _offset(y: Floats) -> float:
    """A zero-mean process spends τ² on its runs' distance from zero, and its error is never below
    τ·√η. So runs that lie far from zero, beside their own spread, are centred first."""
    return float(y.mean()) if len(y) > 2 and abs(y.mean()) > _FAR * y.std() else 0.0


def require_memory_for_a_site(runs: int, threads: int) -> None:
    needed = 8.5 * runs**2 * (1 if runs >= 4000 else threads)
    require_memory(needed, f"fitting a site of {runs:,} runs", "use fewer runs a site")


def fit_on_site(
    data: StudyData,
    sites: Sites,
    bases: Sequence[Basis],
    components: Sequence[Component],
    workers: Workers,
    label: str,
    regions: Sequence[Region] = (),
) -> tuple[SiteFits, ...]:
    """With local fits in those regions where the sites have runs. Outside them the runs are still
    uneven, which a Matérn kernel bears far better than the Gaussian."""

    def within(frame: Region, y: Floats, rows: Sequence[Ints]) -> tuple[Floats, SiteFits]:
        planes = planes_through(sites.u, y, rows, frame)
        left = about_planes(sites, y, rows, frame, planes)
        return planes, _fit(data, left, [PLAIN], [Component(0, 0)], workers, label)[0]

    def nested(component: Component) -> SiteFits:
        basis, local = bases[component.group], []
        rows = [own for own in successful_runs(sites, basis) if len(own)]
        y = basis.scores(sites.y, component.order)
        for region in regions if rows else ():
            if (taken := inner_runs(sites.u, rows, region, data.stochastic)) is None:
                continue
            # A thin ridge needs its own axes, and a simulator that is rough in a few parameters
            # needs those. The likelihood of a few sites decides.
            own = [each[taken[each]] for each in rows]
            few = own[:: -(-len(own) // _SITES_TO_CHOOSE)]
            frames = region.frames
            heights = [within(each, y, few)[1].log_likelihood.sum() for each in frames]
            planes, fits = within(frame := frames[int(np.argmax(heights))], y, own)
            local += [LocalFits(region, frame, taken, planes, fits)] * (
                len(fits.sites) == len(rows)
            )
        if local:
            taken = outer_runs(sites.u, rows, [each.region for each in local])
            rough = replace(data, kernel="matern52") if data.kernel == "gaussian" else data
            (outer,) = _fit(rough, subset(sites, taken), bases, [component], workers, label)
            if len(outer.sites) == len(rows):
                return replace(outer, local=tuple(local), taken=taken)
        return _fit(data, sites, bases, [component], workers, label)[0]

    if regions and len(sites.u):
        return tuple(map(nested, components))
    return _fit(data, sites, bases, components, workers, label)


def _fit(
    data: StudyData,
    sites: Sites,
    bases: Sequence[Basis],
    components: Sequence[Component],
    workers: Workers,
    label: str,
) -> tuple[SiteFits, ...]:
    rows = {group: successful_runs(sites, bases[group]) for group in {c.group for c in components}}
    pairs = [(c, site) for c in components for site, at in enumerate(rows[c.group]) if len(at)]
    task_rows = [rows[component.group][site] for component, site in pairs]
    table, offsets = np.empty((0, sites.u.shape[1] + 6)), np.zeros(len(pairs))
    if pairs:
        require_memory_for_a_site(max(map(len, task_rows)), workers.resources.threads)

        def outputs(task: int) -> Floats:
            component = pairs[task][0]
            y = bases[component.group].scores(sites.y[task_rows[task]], component.order)
            offsets[task] = _offset(y)
            return y - float(offsets[task])

        only_predict = all(c.order >= bases[c.group].calibrated for c in components)
        tasks = schedule.Tasks(sites.u, task_rows, outputs, data.kernel)
        table = schedule.fit_tasks(tasks, workers, label, only_predict and not data.stochastic)

    status = table[:, schedule.STATUS]
    site_of = np.array([site for _, site in pairs], dtype=np.int64)
    component_of = np.array([components.index(component) for component, _ in pairs])
    fits = []
    for position, component in enumerate(components):
        own = (component_of == position) & (status != schedule.FAILED)
        fits.append(
            SiteFits(
                component=component,
                sites=site_of[own],
                hyperparameters=table[own, : schedule.LOG_LIKELIHOOD],
                log_likelihood=table[own, schedule.LOG_LIKELIHOOD],
                evaluations=table[own, schedule.EVALUATIONS],
                converged=status[own] == schedule.CONVERGED,
                on_bound=table[own, schedule.ON_BOUND] > 0,
                rough=table[own, schedule.ROUGH] > 0,
                offsets=offsets[own] if offsets[own].any() else None,
                stochastic=data.stochastic,
                kernel=data.kernel,
            )
        )
    return tuple(fits)
