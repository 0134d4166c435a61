"""The evidence of each round of runs, and whether it shows that the answer has settled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

from .._emulators.emulated import EmulatedStudy
from .._inference.multistart import Optima
from .._model.component import ComponentModel
from .._study.data import Sites
from .._study.priors import log_prior
from .._support import Floats, Ints, Notice, counted
from .._support.resources import Resources

LARGEST_ERROR, LARGEST_MOVE = 0.3, 0.25  # bench/settling.py measures what they let through
_FEWEST_TESTING = 3


@dataclass(frozen=True)
class Round:
    """The first is the opening design, which has nothing to test or to move."""

    runs: int  # the most at a site, after it
    error: float  # of the log-likelihood under the surrogates that chose its runs, as these show it
    moved: float  # the posterior, in its sds
    claimed: float  # the error that the new surrogates expect of themselves
    expected: float  # that, times the factor by which the old ones proved to be overconfident
    settled: bool = False  # the last round's verdict, which the full analysis has to confirm

    @property
    def looks_settled(self) -> bool:
        return self.expected < LARGEST_ERROR and self.moved < LARGEST_MOVE


def with_round(
    rounds: tuple[Round, ...], runs: int, error: float, moved: float, claimed: float
) -> tuple[Round, ...]:
    """Where the runs can show no error, the surrogates' own estimate has to do."""
    factor = np.fmax(error / max(rounds[-1].claimed, 1e-3), 1.0) if rounds else 1.0
    return *rounds, Round(runs, error, moved, claimed, float(factor * claimed))


def distance(before: Floats, after: Floats) -> float:
    """Between (2, p) means and sds: the largest change in any, in the later sds."""
    return float(np.max(np.abs(after - before) / np.maximum(after[1], 1e-12)))


def runs_at(sites: Sites, u: Floats) -> Ints:
    """(B, F): each site's run at each point, or −1 if it was not made."""
    runs = np.full((len(u), len(sites.keys)), -1)
    for site in np.flatnonzero(np.diff(sites.offsets)):
        start, end = sites.offsets[site : site + 2]
        gaps = cdist(u, sites.u[start:end], "chebyshev")
        runs[:, site] = np.where(gaps.min(axis=1) < 1e-9, start + gaps.argmin(axis=1), -1)
    return runs


def both_log_likelihoods(
    models: Sequence[ComponentModel],
    optima: Optima,
    u: Floats,
    later: Sites,
    resources: Resources,
) -> Floats:
    """(2, B): under the surrogates, and with the runs of `later` at these points in their place."""
    found, runs = np.zeros((2, len(u))), runs_at(later, u)
    for model, row in zip(models, optima.hyperparameters[0], strict=True):
        moments = model.moments(u, resources)
        found[0] += model.log_density(row[None], moments, resources)
        found[1] += model.given_runs(row, moments, later, runs, resources)
    return found


def tested_error(
    emulated: EmulatedStudy,
    models: Sequence[ComponentModel],
    optima: Optima,
    u: Floats,
    later: Sites,
    resources: Resources,
) -> float:
    """The sd of the log-likelihood's error, over those of the points `u` that lie in the posterior
    by the surrogates' account or by the simulator's. A constant error would move nothing.

    NaN if too few do, or if the simulator is random: one run then says little of its mean.
    """
    if emulated.data.stochastic or not len(u):
        return math.nan
    u = np.vstack([u, optima.points[0]])
    values, runs = both_log_likelihoods(models, optima, u, later, resources), runs_at(later, u)
    worked = (runs >= 0) & np.isfinite(later.y[runs]).any(axis=2)
    heights = values + log_prior(emulated.data.parameters, np.clip(u, 1e-6, 1 - 1e-6))
    is_near = heights.max(axis=0) > heights[0].max() - stats.chi2.ppf(0.99, u.shape[1]) / 2
    errors = np.diff(values, axis=0)[0, is_near & (worked.mean(axis=1) >= 0.5)]
    return float(errors.std(ddof=1)) if len(errors) >= _FEWEST_TESTING else math.nan


def rounds_frame(rounds: Sequence[Round]) -> pd.DataFrame:
    columns = ["runs", "error", "moved", "expected"]
    return pd.DataFrame(list(map(vars, rounds)), columns=columns).rename_axis("round")


def evidence(last: Round, whose: str = "The last round's") -> str:
    if math.isnan(last.moved):
        return "No round has tested the surrogates."
    shown = f"showed an error score of {last.error:.2g}, and "
    return (
        f"{whose} runs {shown * math.isfinite(last.error)}moved the posterior by "
        f"{last.moved:.2f} sd; a cautious estimate of the score now is {last.expected:.2g}."
    )


def progress_line(rounds: Sequence[Round]) -> str:
    runs = f"{counted(rounds[-1].runs, 'run')} a site."
    if len(rounds) == 1:
        return (
            f"Opening design: {runs}\nRounds go on until the error score of the simulator's "
            f"stand-ins is under {LARGEST_ERROR}, and the answer moves by under {LARGEST_MOVE} sd."
        )
    return f"Round {len(rounds) - 1}: {runs} {evidence(rounds[-1], 'Its')}"


def rounds_overview(rounds: Sequence[Round]) -> str:
    verdict = "has settled" if rounds[-1].settled else "has not settled"
    return (
        f"The answer {verdict} after {counted(len(rounds) - 1, 'round')}, with "
        f"{counted(rounds[-1].runs, 'run')} a site. {evidence(rounds[-1])}"
    )


def budget_notice(last: Round, budget: int, stochastic: bool) -> Notice:
    return Notice(
        "budget_spent",
        f"The budget of {counted(budget, 'run')} a site was spent before the answer settled, so it "
        f"may differ from the simulator's own. {evidence(last)} Raise the budget and run again: "
        "the runs so far are used."
        + " If the simulator is random, set `stochastic = true`."
        * (not stochastic),
    )
