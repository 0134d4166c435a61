"""A result's predictions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.prediction.frames import joint_frame, loo_scores, prediction_frame
from .._analysis.prediction.mixture import Options
from .._analysis.prediction.outputs import joint_draws, predicted
from .._analysis.prediction.places import Places
from .._campaign.runner import RunOptions
from .._study.tables import Source
from .._support import InputError, Ints
from .._support.arguments import one_of, positive_number, whole_number
from .._support.atomic import PathLike
from .._support.errors import announce, announce_to_caller
from .held import Held
from .own_runs import AnySimulator, Simulation, runs_at_posterior


class Predicting(Held):
    def predict(
        self,
        runs: Source | None = None,
        *,
        sites: Source | None = None,
        simulator: AnySimulator | None = None,
        bias: bool = True,
        noise: bool = False,
        basis: bool = False,
        level: float = 0.95,
        executor: object = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        **simulation: Any,
    ) -> pd.DataFrame:
        """Predict each output, with the uncertainty of the parameters, the surrogates and the bias.

        The first prediction fits the trailing components, as `osscal.fit` would with `executor` and
        `checkpoint`. That work is kept, and saved with the result.

        Args:
            runs: The simulator's runs at new sites, which make their predictions sharper.
            sites: The new sites' inputs, if `runs` is not given or lacks them, and any positions
                along their curves. With neither, predicts at the tested sites.
            simulator: With `sites`, runs are first made there, as by `simulate`.
            bias: Correct the simulator by the discrepancy. If False, the simulator alone.
            noise: Predict a new measurement, not the true value.
            basis: Predict the principal components' scores, not the outputs.
            level: The probability between `lower` and `upper`.
            executor: A `concurrent.futures.Executor` or a Dask client to run the fits on.
            checkpoint: A folder that keeps finished fits, and gives them back after an
                interruption.
            progress: Whether to show progress bars; by default, only on a terminal.
            **simulation: With a simulator, further options of `simulate`.

        Returns:
            A row for each site and output: `site`, `output`, `mean`, `sd`, `lower`, `upper`, and
            the inputs; for curves, a row for each position too. Sites keep their table's order.
            A column under `varies_by` gives the specimen, and `new_` before its name says whether
            that is new: its level is absent from `sites`, or from the tests.
            `bias_unknown` marks any outputs under `unmeasured`, which are the simulator's alone.

        Raises:
            InputError: The runs or sites cannot be used, or prediction needs more memory than there
                is.

        Examples:
            >>> result.predict(sites={"height": [9]})["mean"].round(1).tolist()
            [1.4, 13.3]
            >>> there = osscal.simulate(plan, osscal.design(plan, sites={"height": [9]}), fall)
            >>> result.predict(there)["mean"].round(1).tolist()
            [1.4, 13.3]
        """
        if not positive_number("level", level) < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
        options = Options(basis, bias, noise)
        places = self._places(runs, sites, simulator, simulation, executor, checkpoint, progress)
        with self._workers(executor, checkpoint, progress) as workers:
            mixtures = predicted(places, options, workers.resources)
            table, notices = prediction_frame(places, mixtures, basis, level)
        announce(notices, 3)
        return table

    def predict_draws(
        self,
        runs: Source | None = None,
        *,
        sites: Source | None = None,
        simulator: AnySimulator | None = None,
        bias: bool = True,
        noise: bool = False,
        basis: bool = False,
        draws: int = 500,
        seed: int = 0,
        executor: object = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        **simulation: Any,
    ) -> pd.DataFrame:
        """Joint predictive draws over all sites and outputs, for quantities that combine them.

        Args:
            runs: The simulator's runs at new sites, which make their predictions sharper.
            sites: The new sites' inputs, if `runs` is not given or lacks them, and any positions
                along their curves. With neither, predicts at the tested sites.
            simulator: With `sites`, runs are first made there, as by `simulate`.
            bias: Correct the simulator by the discrepancy. If False, the simulator alone.
            noise: Predict a new measurement, not the true value.
            basis: Predict the principal components' scores, not the outputs.
            draws: How many to make.
            seed: The same seed gives the same result, whatever the threads and memory.
            executor: A `concurrent.futures.Executor` or a Dask client to run the fits on.
            checkpoint: A folder that keeps finished fits, and gives them back after an
                interruption.
            progress: Whether to show progress bars; by default, only on a terminal.
            **simulation: With a simulator, further options of `simulate`.

        Returns:
            A column for each output, indexed by `draw`, `site`, and any columns under
            `varies_by` and `along`.

        Raises:
            InputError: The runs or sites cannot be used, or prediction needs more memory than there
                is.

        Examples:
            >>> result.predict_draws(draws=100).shape
            (600, 2)
        """
        count = whole_number("draws", draws, 1)
        rng = np.random.default_rng([whole_number("seed", seed, 0), 3])
        options = Options(basis, bias, noise)
        places = self._places(runs, sites, simulator, simulation, executor, checkpoint, progress)
        with self._workers(executor, checkpoint, progress) as workers:
            which = np.resize(rng.permutation(len(places.predictive.points)), count)
            values = joint_draws(places, options, which, rng, workers.resources)
            return joint_frame(places, values, basis)

    def loo(
        self,
        *,
        by: str | None = None,
        bias: bool = True,
        basis: bool = False,
        executor: object = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Each measurement, predicted from the other sites' tests.

        With curves at under three sites, a curve or a stretch of one is left out instead. The
        basis, the hyperparameters and the posterior of the parameters are those of all the tests.
        Where parameters vary, one specimen's tests at one site are left out, and keep its values.

        Args:
            by: A column under `varies_by`. All the tests of each level are then left out, and are
                predicted as those of a new specimen.
            bias: Correct the simulator by the discrepancy. If False, the simulator alone.
            basis: Predict the principal components' scores, not the outputs.
            executor: A `concurrent.futures.Executor` or a Dask client to run the fits on.
            checkpoint: A folder that keeps finished fits, and gives them back after an
                interruption.
            progress: Whether to show progress bars; by default, only on a terminal.

        Returns:
            A row for each measurement: `row` (its position in the field table, from 0), `site`,
            `output`, `observed`, and the `mean` and `sd` of a new measurement. With `log_outputs`,
            also `z`: the residual in sds, on the scale on which the output is modelled.

        Raises:
            InputError: No parameter varies by that column, or prediction needs more memory than
                there is.

        Examples:
            >>> loo = result.loo()
            >>> bool(((loo["observed"] - loo["mean"]).abs() < 3 * loo["sd"]).all())
            True
        """
        names = [each.name for each in self._sampled.data.tests.levels]
        if by is not None and not names:
            raise InputError(
                f"no parameter varies by {by!r}; give one that `varies_by`, or omit by"
            )
        column = None if by is None else names.index(one_of("by", by, names))
        with self._workers(executor, checkpoint, progress) as workers:
            return self._cache.loo(self._sampled, basis, bias, column, workers)

    def loo_summary(self, **options: Any) -> pd.DataFrame:
        """The leave-one-out error of each output.

        Args:
            **options: Those of `loo`.

        Returns:
            A row for each output: `tests`, `rmse`, and the `coverage` of 95% intervals.

        Raises:
            InputError: As for `loo`.

        Examples:
            >>> result.loo_summary()["tests"].to_dict()
            {'time': 6, 'speed': 6}
        """
        return loo_scores(self.loo(**options))

    def simulate(
        self,
        sites: Source,
        simulator: AnySimulator,
        *,
        budget: int | None = None,
        out: PathLike | None = None,
        vectorized: bool = False,
        batch: int | None = None,
        timeout: float | None = None,
        jobs: int | None = None,
        retry: bool = False,
        executor: object = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Run the simulator at new sites, where the posterior lies.

        Runs are added in rounds, until their surrogates add next to nothing to a prediction there.

        Args:
            sites: The new sites' inputs, and any positions along their curves.
            simulator: A function, its name or a command, as for `osscal.simulate`. Or a `Study`, or
                the path of a study file, that has a `simulator`: a result keeps none.
            budget: The most runs at a site. By default 50 for each parameter, and at least 200.
            out: A CSV file that gets each run as it finishes. Runs that it has are not made again.
            vectorized: The function takes and returns arrays, as for `osscal.simulate`.
            batch: Runs in one job: by default 1, or 1,000 if vectorized.
            timeout: Seconds after which a call is stopped, with all that it started.
            jobs: Make this many runs at a time on this machine.
            retry: Make again those of the runs that `out` records as failed.
            executor: A `concurrent.futures.Executor` or a Dask client for the runs and the fits.
            checkpoint: A folder that keeps finished fits.
            progress: Whether to show progress bars; by default, only on a terminal.

        Returns:
            The runs, for `predict` and `predict_draws` with the same `sites`.

        Raises:
            InputError: The sites, the simulator or `out` cannot be used.
            OsscalError: The first runs all failed, the simulator stopped working, a disk is full,
                or the executor broke.

        Examples:
            >>> there = result.simulate({"height": [9]}, fall)
            >>> result.predict(there)["mean"].round(1).tolist()
            [1.4, 13.3]
        """
        options = RunOptions(None, vectorized, batch, timeout, jobs, executor)
        how = Simulation(simulator, options, budget, out, retry)
        return runs_at_posterior(self, sites, how, checkpoint, progress)[0]

    def _predict_at(self, units: Ints, *, bias: bool) -> pd.DataFrame:
        """As `predict`, at these tested sites and perhaps others. Only `bias` gives bands."""
        places = replace(self._places(None, None, None, {}, None, None, None), only=units)
        with self._workers(None, None, None) as workers:
            mixtures = predicted(places, Options(False, bias, False), workers.resources)
            return prediction_frame(places, mixtures, False, 0.95 if bias else None)[0]

    def _places(
        self,
        runs: Source | None,
        sites: Source | None,
        simulator: AnySimulator | None,
        simulation: dict[str, Any],
        executor: object,
        checkpoint: PathLike | None,
        progress: bool | None,
    ) -> Places:
        how = Simulation.asked(simulator, simulation, executor)
        if how is None:
            with self._workers(executor, checkpoint, progress) as workers:
                places, notices = self._cache.places(self._sampled, runs, sites, workers)
            announce_to_caller(*notices)
            return places
        if sites is None or runs is not None:
            raise InputError("a simulator makes its own runs at new sites; give sites, and no runs")
        return runs_at_posterior(self, sites, how, checkpoint, progress)[1]
