"""Markov chains of the values, the spreads and the hyperparameters, along a normal reference.

- The values and centres move by split Hamiltonian Monte Carlo (Shahbaba et al. 2014). The
  reference's part of the motion is an exact rotation, so a normal posterior takes one gradient a
  draw however many specimens there are.
- Spreads and hyperparameters move with ε held, which carries the values along, as in the block
  update of Knorr-Held and Rue (2002).
- Spreads also move with the values held, which costs no likelihood.

Surrogates give the slopes. Whatever gives the moments decides what is accepted, so the draws are
those of the simulator itself if that does (Rasmussen 2003).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from ..._emulators.protocol import Moments
from ..._model.block import Block
from ..._model.tails import weights_log_prior
from ..._support import Floats, Mask
from ..integration.hyperparameters import HyperparameterChains
from ..sampling.diagnostics import diagnose
from ..sampling.moments import weighted_moments
from ..sampling.particles import metropolis_accepts
from .density import LOG_SPREADS, JointDensity, Rows, Walls
from .optimum import Peak
from .proposal import Proposal
from .reference import Normal, Reference

# Each block's moments at some points, and whether the simulator worked there
Evaluate = Callable[[Floats], tuple[list[Moments], Mask]]

_QUARTER_TURN = np.pi / 2  # after which a normal's place has nothing to do with where it was
_MOST_LEAPS, _ACCEPTED = 40, 0.85
_BY_CHANCE = 1.3  # the draws' widest sd over the reference's, where they are the same
_SHORT = 0.05  # the share of paths that are far shorter, and get out of stiff places
_GOOD, _SELDOM = 0.3, 16  # a proposal's acceptance, with which other moves come once in so many
_WALLS, _WALL_WIDTHS = 0.25, (1e-7, 0.08)  # in sds of a value
_FITTED_TO = 32  # draws
_STRANDED = (15.0, 4.0)  # log units; and further ones, in units of the root of the dimension


class SpecimenChains:
    def __init__(
        self,
        peak: Peak,
        density: JointDensity,
        count: int,
        integrate: bool,
        rng: np.random.Generator,
    ) -> None:
        self.density, self._h, self._integrate = density, density.hierarchy, integrate
        self._evaluate: Evaluate = self.by_surrogates
        self.walls = self._walls_for(peak.draws(rng, _FITTED_TO))
        self._reference = Reference(
            self.density, self.walls, self.walls.places(peak.point[None]), peak.rows
        )
        points = peak.draws(rng, count)
        is_possible = density.log_prior(self.walls, self.walls.places(points)) > -np.inf
        points[~is_possible] = peak.point
        self.t, self.blocks = self.walls.places(points), list[HyperparameterChains]()
        for model, row, at in zip(
            self.density.models, peak.rows, density.moments(points), strict=True
        ):
            rows = row.repeat(count, axis=0)
            self.blocks.append(own := HyperparameterChains(model, rows, at, self.density.resources))
            if not integrate:
                own.rows, own.values = rows, own.log_density(rows, at)
        self._step, self._sweeps, self.evaluations, self.failures = 0.5, 0, 0, 0
        self._past: list[tuple[Floats, Rows, Floats]] = []
        self._proposals: list[Proposal] = []  # of the spreads, and of those with ψ
        self._accepted = 0.0  # of the latter
        self._reach = 1.0  # of a path, in quarter turns

    @property
    def points(self) -> Floats:
        return self.walls.points(self.t)

    @property
    def rows(self) -> list[Floats]:
        return [own.rows for own in self.blocks]

    @property
    def log_likelihood(self) -> Floats:
        return np.asarray(np.sum([own.values for own in self.blocks], axis=0))

    @property
    def leaps(self) -> float:
        return float(min(self._reach * _QUARTER_TURN / self._step, _MOST_LEAPS))

    def by_surrogates(self, points: Floats) -> tuple[list[Moments], Mask]:
        return self.density.moments(points), np.ones(len(points), dtype=bool)

    def restart(self, t: Floats, rows: Rows, evaluate: Evaluate, blocks: Sequence[Block]) -> Mask:
        """From this state, with these blocks to judge the moves. Says where the simulator works."""
        self.t, self._evaluate, self._sweeps = t.copy(), evaluate, 0
        moments, works = self._evaluated(self.t)
        for own, block, at, given in zip(self.blocks, blocks, moments, rows, strict=True):
            own.block, own.moments, own.rows = block, at, given.copy()
            own.values = own.log_density(own.rows, at)
        return works

    def _evaluated(self, t: Floats) -> tuple[list[Moments], Mask]:
        moments, works = self._evaluate(self.walls.points(t))
        self.evaluations += len(t)
        self.failures += int((~works).sum())
        return moments, works

    def _walls_for(self, points: Floats) -> Walls:
        h, sd = self._h, points.std(axis=0)
        sds = [max(sd[k], np.median(sd[h.values.get(k, [k])])) for k in range(h.p)]
        return Walls(h, np.clip(_WALLS * np.array(sds), *_WALL_WIDTHS))

    def _sizes(self, t: Floats, rows: Rows) -> Floats:
        """What a proposal draws."""
        pairs = zip(self.blocks, rows, strict=True) if self._integrate else ()
        return np.hstack([t[:, self._h.spreads], *(b.variables.psi(own) for b, own in pairs)])

    def _normal(self, t: Floats, rows: Rows) -> Normal:
        return self._reference.given(t[:, self._h.spreads].clip(*LOG_SPREADS), rows)

    def _take(self, rng: np.random.Generator, t: Floats, rows: Rows, gain: Floats) -> float:
        """`gain` is the ratio but for the likelihood and t's prior. Returns the mean chance."""
        gain = gain + self.density.log_prior(self.walls, t) - self._log_prior
        t = np.where((is_possible := gain > -np.inf)[:, None], t, self.t)
        moments, works = self._evaluated(t)
        parts = list(zip(self.blocks, rows, moments, strict=True))
        values = [b.block.log_density(own, at, b.resources, strict=False) for b, own, at in parts]
        gain = gain + np.sum(values, axis=0) - self.log_likelihood
        gain = np.where(is_possible & works & ~np.isnan(gain), gain, -np.inf)
        moved = metropolis_accepts(rng, np.zeros(len(t)), gain)
        self.t[moved] = t[moved]
        for (own, new, at), value in zip(parts, values, strict=True):
            own.rows = np.where(moved[:, None], new, own.rows)
            own.values = np.where(moved, value, own.values)
            own.moments = own.moments.updated(moved, at)
        return float(np.exp(np.minimum(gain, 0)).mean())

    @property
    def _log_prior(self) -> Floats:
        return self.density.log_prior(self.walls, self.t)

    def _reflected(self, normal: Normal, t: Floats, momentum: Floats) -> Floats:
        """Off any constraint that a path has crossed (Betancourt 2011)."""
        if not (self._h.prior.constraints and (way := self._h.inwards(self.walls.points(t))).any()):
            return momentum
        way = np.nan_to_num(normal.in_epsilon(way * self.walls.derivatives(t)[0]))
        way /= np.linalg.norm(way, axis=1, keepdims=True) + 1e-300
        return np.asarray(momentum - 2 * way * (way * momentum).sum(axis=1, keepdims=True))

    def _move_values(self, rng: np.random.Generator) -> float:
        normal, count = self._normal(self.t, self.rows), len(self.t)
        leaps = math.ceil(self.leaps)
        shares = rng.uniform(1.0, 1.5, (count, 1))
        shares *= np.where(rng.random((count, 1)) < _SHORT, 0.05 ** rng.random((count, 1)), 1.0)
        angles = shares * min(self._reach * _QUARTER_TURN / leaps, self._step)
        turn = np.exp(-0.5j * angles)
        start = rng.standard_normal((count, len(normal.free)))
        state = normal.whitened(self.t) + 1j * start  # ε and its momentum, which rotate together
        for _ in range(leaps):
            state *= turn
            slopes = self.density.slopes(self.walls, t := normal.place(state.real), self.rows)
            kick = angles * (np.nan_to_num(normal.in_epsilon(slopes)).clip(-1e4, 1e4) + state.real)
            momentum = self._reflected(normal, t, state.imag + kick / 2) + kick / 2
            state = (state.real + 1j * momentum) * turn
        gain = (start**2 - state.imag**2).sum(axis=1) / 2
        return self._take(rng, normal.place(state.real), self.rows, gain)

    def _carry(self, rng: np.random.Generator, sizes: Floats, gain: Floats | float) -> float:
        """To these spreads, and any ψ that follow them, with ε held."""
        t, rows, done = self.t.copy(), self.rows, len(self._h.spreads)
        t[:, self._h.spreads] = sizes[:, :done]
        for j, own in enumerate(self.blocks if sizes.shape[1] > done else ()):
            variables, old = own.variables, own.variables.psi(own.rows)
            asked, done = sizes[:, done : done + old.shape[1]], done + old.shape[1]
            rows[j] = variables.moved(own.rows, psi := asked.clip(variables.low, variables.high))
            change = variables.log_prior(psi)[0] - variables.log_prior(old)[0]
            gain = gain + np.where((psi == asked).all(axis=1), change, -np.inf)
        here, there = self._normal(self.t, self.rows), self._normal(t, rows)
        t[:, there.free] = there.place(here.whitened(self.t))[:, there.free]
        return self._take(rng, t, rows, gain + there.log_volume - here.log_volume)

    def _jump(self, rng: np.random.Generator, proposal: Proposal) -> float:
        old = self._sizes(self.t, self.rows)[:, : len(proposal.mean)]
        new = proposal.mean + proposal.steps(rng, len(old))
        return self._carry(rng, new, proposal.log_density(old) - proposal.log_density(new))

    def _walk(self, rng: np.random.Generator) -> None:
        """In one spread, or once there is a proposal, as often in all that it draws."""
        sizes, count = self._sizes(self.t, self.rows), len(self.t)
        if self._proposals and (rng.random() < 0.5 or not len(self._h.spreads)):
            sizes += self._proposals[-1].steps(rng, count) * 1.5 / np.sqrt(sizes.shape[1])
        elif len(self._h.spreads):
            which = rng.integers(len(self._h.spreads), size=count)
            sizes[np.arange(count), which] += (
                rng.standard_t(2, count) * 2 / self._h.counts[which] ** 0.5
            )
        else:
            return
        self._carry(rng, sizes, 0.0)

    def _move_spreads_alone(self, rng: np.random.Generator) -> None:
        """Each is proposed from its posterior under a flat prior and no bounds."""
        h, points = self._h, self.points
        centres, old, squares = points[:, h.pooled], points[:, h.spreads], h.squares(points)
        new = np.sqrt(squares / rng.chisquare(h.counts - 1, old.shape)).clip(1e-100)

        def weights(spreads: Floats) -> Floats:
            proposed = -h.counts * np.log(spreads) - squares / spreads**2 / 2
            return np.asarray(h.of_populations(centres, spreads, squares) - proposed).ravel()

        moved = metropolis_accepts(rng, weights(old), weights(new)).reshape(old.shape)
        moved &= np.log(new) == np.log(new).clip(*LOG_SPREADS)
        self.t[:, h.spreads] = np.where(moved, np.log(new), self.t[:, h.spreads])

    def sweep(self, rng: np.random.Generator, *, adapt: bool = False) -> None:
        accepted = self._move_values(rng)
        self._move_spreads_alone(rng)
        jumped = self._jump(rng, self._proposals[-1]) if self._proposals else 0.0
        if self._accepted < _GOOD or self._sweeps % _SELDOM == 0:
            self._walk(rng)
            for proposal in self._proposals[:-1] if self._accepted < _GOOD else ():
                self._jump(rng, proposal)
        if self._accepted < _GOOD or self._sweeps % _SELDOM == 0 or self._has_weights:
            for own in self.blocks if self._integrate else ():
                own.sweep(rng, adapt=adapt)
        self._sweeps += 1
        if adapt:
            self._step = float(
                np.clip(self._step * np.exp(0.4 * (accepted - _ACCEPTED)), 1e-4, _QUARTER_TURN)
            )
            self._accepted += (jumped - self._accepted) / 8
            self._past.append(
                (self.points, [own.copy() for own in self.rows], self._sizes(self.t, self.rows))
            )

    @property
    def _has_weights(self) -> bool:
        return any(len(own.block.weight_columns) for own in self.blocks)

    def recent(self, count: int) -> tuple[Floats, list[Floats]]:
        """Evenly spaced points and hyperparameters, from the later half of the warm-up so far."""
        points, rows, _ = zip(*self._past[len(self._past) // 2 :], strict=True)
        chains = len(self.t)
        some = np.unique(
            np.arange(count) * len(points) // count * chains + np.arange(count) % chains
        )
        return np.vstack(points)[some], [np.vstack(own)[some] for own in zip(*rows, strict=True)]

    def replace_stragglers(self) -> None:
        """Chains stranded far below the highest take its place, and its past."""
        heights = self.log_likelihood + self._log_prior + self._normal(self.t, self.rows).log_volume
        heights += np.sum([weights_log_prior(own.block, own.rows) for own in self.blocks], axis=0)
        variables = self.t.shape[1] + sum(own.dimension for own in self.blocks)
        depth = _STRANDED[0] + _STRANDED[1] * np.sqrt(variables)
        is_stranded = heights < np.nanmax(heights) - depth
        source = np.where(is_stranded, np.nanargmax(heights), np.arange(len(heights)))
        self.t = self.t[source]
        for own in self.blocks:
            own.copy_chains(source)
        self._past = [
            (u[source], [own[source] for own in rows], sizes[source])
            for u, rows, sizes in self._past
        ]

    @property
    def worth(self) -> float:
        """The least effective share of the later half of the warm-up, in the leading columns."""
        points = np.stack([each[0] for each in self._past[len(self._past) // 2 :]], axis=1)
        return float(
            np.nan_to_num(diagnose(points[..., self._h.leading])[1]).min() / points[..., 0].size
        )

    def _fit_reach(self) -> None:
        """The reference of a bent ridge is far shorter than the ridge. Paths must go its length."""
        points, rows = self.recent(_FITTED_TO * 8)
        normal = self._normal(t := self.walls.places(points), rows)
        steps = normal.step(np.random.default_rng(0).standard_normal((len(t), len(normal.free))))
        found, expected = (
            weighted_moments(e[:, : self._h.p].T.copy(), np.ones((1, len(t))))[1][0]
            for e in (t - normal.mean, steps)
        )
        self._reach = max(
            float(np.sqrt(linalg.eigh(found, expected, eigvals_only=True)[-1])) / _BY_CHANCE, 1.0
        )

    def refit(self, density: JointDensity) -> None:
        """The walls, the reference and the proposals, to the later half of the warm-up so far."""
        points, rows = self.recent(_FITTED_TO)
        now, self.density, self.walls = self.points, density, self._walls_for(points)
        self.restart(self.walls.places(now), self.rows, self.by_surrogates, density.models)
        self._reference = Reference(density, self.walls, self.walls.places(points), rows)
        sizes = np.vstack([each[2] for each in self._past[len(self._past) // 3 :]])
        widths = sorted({len(self._h.spreads), sizes.shape[1]} - {0})
        self._fit_reach()
        self._proposals = [Proposal.fitted(sizes[:, :width]) for width in widths]
