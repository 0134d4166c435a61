"""The result that users hold: a thin front over an immutable calibration."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._archive import load_calibration, save_calibration
from ._arguments import point_rows
from ._arrays import Floats
from ._atomic import PathLike
from ._calibration import Calibration
from ._errors import InputError, Notice
from ._frames import draws_frame, log_volume, parameter_names, summary_frame
from ._posterior import Posterior
from ._priors import log_prior, to_coded
from ._resources import Resources
from ._stages import Optimum, Surrogates
from ._study import Study
from ._summary import summary_text


class Result:
    """A posterior for the parameters. `osscal.calibrate`, `sample` and `load` make it."""

    def __init__(
        self,
        surrogates: Surrogates,
        calibration: Calibration,
        threads: int | None = None,
        memory_gb: float | None = None,
    ) -> None:
        self._surrogates, self._sampled = surrogates, calibration
        self._threads, self._memory_gb = threads, memory_gb
        self._resources = Resources.resolve(threads, memory_gb)

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._surrogates, self._sampled, self._threads, self._memory_gb)

    @property
    def _calibration(self) -> Calibration:
        return replace(self._sampled, trailing=self._surrogates._trailing)

    @property
    def study(self) -> Study:
        return self._surrogates.study

    @property
    def surrogates(self) -> Surrogates:
        return self._surrogates

    @property
    def optimum(self) -> Optimum:
        return Optimum(self._surrogates, self._sampled.optima, self._sampled.seconds.optimize)

    @property
    def draws(self) -> pd.DataFrame:
        """`chain`, `draw`, a column for each parameter, and `lp`; equally weighted."""
        return draws_frame(self._sampled)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What to know before trusting the answer: each has a `code` and a `message`."""
        return self._sampled.notices

    @property
    def seconds(self) -> dict[str, float]:
        """The wall time of `read`, `fit`, `optimize` and `sample`."""
        return asdict(self._sampled.seconds)

    def summary(self) -> pd.DataFrame:
        """A row for each parameter: `mean`, `sd`, `q05`, `q95`, `map`, `ess` and `rhat`."""
        return summary_frame(self._sampled)

    def log_posterior(self, points: ArrayLike | pd.DataFrame | Mapping[str, ArrayLike]) -> Floats:
        """The exact log posterior, up to a constant, as a density in the user's units.

        `points` has a row for each point and the parameters in order, or is a table with their
        names. Gives a value for each point, −∞ outside the prior. Large batches are much faster.
        """
        parameters = self._sampled.data.parameters
        u = to_coded(parameters, _as_rows(points, parameter_names(self._sampled.data)))
        values = log_prior(parameters, u) - log_volume(parameters)
        possible = values > -np.inf
        nodes = self._sampled.inference.nodes
        posterior = Posterior(parameters, self._surrogates._models, nodes, self._resources)
        values[possible] += posterior.log_likelihood(u[possible])
        return values

    def save(self, path: PathLike) -> None:
        """Write the whole result, with its study, for `osscal.load`."""
        save_calibration(self._calibration, path)

    def __repr__(self) -> str:
        return summary_text(self._sampled)


def _as_rows(points: Any, names: list[str]) -> Floats:
    if isinstance(points, pd.DataFrame | pd.Series | Mapping):
        if absent := [name for name in names if name not in points]:
            raise InputError(f"points lacks the parameters {', '.join(absent)}")
        points = np.column_stack(np.broadcast_arrays(*(np.ravel(points[name]) for name in names)))
    return point_rows("points", points, len(names))


def load(path: PathLike, *, threads: int | None = None, memory_gb: float | None = None) -> Result:
    """Open a saved result, or the folder that `osscal calibrate` wrote. It runs no code."""
    calibration = load_calibration(path)
    study = Study._from_data(calibration.data, calibration.seconds.read)
    fitted, seconds = calibration.fitted, calibration.seconds.fit
    surrogates = Surrogates(study, fitted, seconds, calibration.trailing)
    return Result(surrogates, calibration, threads, memory_gb)
