"""Predictions as DataFrames."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._emulators.basis import Component, component_name, modelled
from ..._emulators.emulated import EmulatedStudy
from ..._study import inputs_frame
from ..._study.data import StudyData, site_labels
from ..._support import Floats, Notice, counted, listed
from .outputs import NormalMixture
from .places import Places

COLUMNS = ["site", "output", "mean", "sd", "lower", "upper"]
_WORTH_RUNS = 0.3  # of the variance, on average over a group's outputs


def column_names(emulated: EmulatedStudy, basis: bool) -> list[str]:
    """The outputs, or the components, group by group."""
    if not basis:
        return [emulated.data.outputs[k] for group in emulated.data.groups for k in group.columns]
    return [
        component_name(emulated.data, Component(group, order))
        for group, own in enumerate(emulated.bases)
        for order in range(len(own.shares))
    ]


def input_titles(data: StudyData) -> list[str]:
    """The inputs' names in a table of predictions, where they give way to its own columns."""
    names = [each.name for each in data.inputs]
    return [name + "_input" * (name in COLUMNS) for name in names]


def prediction_frame(
    places: Places, names: list[str], mixtures: Iterable[NormalMixture], level: float
) -> tuple[pd.DataFrame, list[Notice]]:
    tail, sites, order, data = (1 - level) / 2, places.sites, places.order, places.emulated.data
    by_group, shares = [], np.zeros(len(order))
    for each in mixtures:
        by_group.append((*each.mean_and_sd(slice(None)), *map(each.quantile, (tail, 1 - tail))))
        whole = replace(each, logged=()).mean_and_sd(slice(None))[1] ** 2
        shares = np.fmax(shares, np.minimum(each.of_emulator / (whole + 1e-300), 1).mean(axis=1))
    site = np.repeat(order, len(names))
    values = (np.hstack(own)[order].ravel() for own in zip(*by_group, strict=True))
    columns = (np.array(site_labels(sites.keys))[site], names * len(order), *values)
    inputs = inputs_frame(data, sites).set_axis(input_titles(data), axis=1).iloc[site]
    frame = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
    helped = [sites.keys[i] for i in order if shares[i] > _WORTH_RUNS and not len(sites.u)]
    notice = Notice(
        "runs_would_help",
        f"At {counted(len(helped), 'new site')} ({listed(helped)}), runs there would remove up to "
        f"{shares.max():.0%} of a prediction's variance. If the intervals are too wide, plan "
        "runs with `osscal design --sites`, make them, and pass them as the runs.",
    )
    return pd.concat([frame, inputs.reset_index(drop=True)], axis=1), [notice] * bool(helped)


def joint_frame(places: Places, names: list[str], by_group: Iterable[Floats]) -> pd.DataFrame:
    values = np.concatenate(list(by_group), axis=2)[:, places.order]
    keys = np.array(site_labels(places.sites.keys))[places.order]
    index = pd.MultiIndex.from_product([range(len(values)), keys.tolist()], names=["draw", "site"])
    return pd.DataFrame(values.reshape(-1, len(names)), index=index, columns=names)


def loo_frame(
    emulated: EmulatedStudy, mixtures: Iterable[NormalMixture], basis: bool
) -> pd.DataFrame:
    """Mixtures by site leave known noise out, since each test brings its own."""
    data, tests = emulated.data, emulated.data.tests
    parts = []
    for own, mixture in zip(emulated.bases, mixtures, strict=True):
        observed = tests.y[:, own.group.columns]
        known = np.nan_to_num(own.noise_sd(tests) ** 2)
        if basis:
            observed = np.column_stack([own.scores(tests.y, i) for i in range(len(own.shares))])
            known = own.score_variances(known)
        at, known = (
            (np.arange(len(known)), 0 * known) if mixture.is_by_test else (tests.site, known)
        )
        values = observed if basis else modelled(tests.y, own.group, own.logged)
        # Only a group of one output can have limits.
        side = np.zeros(observed.shape) + (
            0 if tests.censored is None else tests.censored[:, own.group.columns[:1]]
        )
        if mixture.is_by_test:
            z = mixture.normal_scores(values)
            z = np.where(side * z < 0, 0.0, z)  # a limit is only missed from its other side
        else:
            centre, spread = replace(mixture, logged=()).mean_and_sd(at, known)
            z = (values - centre) / spread
        parts.append((observed, *mixture.mean_and_sd(at, known), z, side))
    observed, mean, sd, z, side = (np.hstack(columns) for columns in zip(*parts, strict=True))
    is_normal = not (data.log_outputs or data.noise_tails) and tests.censored is None
    test, column = np.nonzero(np.isfinite(observed))
    return pd.DataFrame(
        {
            "row": tests.row[test],
            "site": np.array(site_labels(data.sites.keys))[tests.site[test]],
            "output": np.array(column_names(emulated, basis))[column],
            "observed": observed[test, column],
            "mean": mean[test, column],
            "sd": sd[test, column],
            **({} if is_normal else {"z": z[test, column]}),
            **({} if tests.censored is None else {"censored": side[test, column].astype(np.int64)}),
        }
    )


def standardised(loo: pd.DataFrame) -> "pd.Series[float]":
    """The residuals in sds, on the scale on which each output is modelled."""
    return loo["z"] if "z" in loo else (loo["observed"] - loo["mean"]) / loo["sd"]


def measured(loo: pd.DataFrame) -> pd.DataFrame:
    """Without the censored values, which are limits."""
    return loo[loo["censored"] == 0] if "censored" in loo else loo


def loo_scores(loo: pd.DataFrame) -> pd.DataFrame:
    """For each output: `tests` predicted, their `rmse`, and the `coverage` of mean ± 1.96 sd."""
    loo = measured(loo).dropna(subset="mean")
    error = loo["observed"] - loo["mean"]
    parts = pd.DataFrame({"square": error**2, "covered": standardised(loo).abs() <= 1.959964})
    groups = parts.groupby(loo["output"], sort=False)
    return pd.DataFrame(
        {
            "tests": groups.size(),
            "rmse": groups["square"].mean() ** 0.5,
            "coverage": groups["covered"].mean(),
        }
    )
