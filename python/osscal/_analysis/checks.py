"""How well each surrogate describes its site's runs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._emulators.basis import component_name
from .._emulators.emulated import EmulatedStudy
from .._model.component import ComponentModel
from .._study.data import parameter_names, site_labels
from .._support.resources import Resources


def own_checks(
    emulated: EmulatedStudy, models: Sequence[ComponentModel], resources: Resources
) -> pd.DataFrame:
    data, tables = emulated.data, []
    done, total = 0, sum(len(each.sites) for each in emulated.fits)
    for each, model in zip(emulated.fits, models, strict=True):
        emulator = model.response
        if len(model.sites) < len(each.sites):  # some have no test
            emulator = each.at(data.sites, emulated.bases[each.component.group], each.sites)
        counter = resources.counter("Checking surrogates", done, total)
        done += len(each.sites)
        columns = {
            "site": np.array(site_labels(data.sites.keys))[each.sites],
            "component": component_name(data, each.component),
            **emulator.check(parameter_names(data), resources.threads, counter),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def check_summary(checks: pd.DataFrame) -> pd.DataFrame:
    """A row for each component: medians over its sites, and counts of the doubtful fits."""
    groups = checks.groupby("component", sort=False)
    wanted = ("noise_sd", "loo_rmse", "test_rmse", "test_coverage", "theta_change")
    table = groups[[name for name in wanted if name in checks]].median()
    table.insert(0, "sites", groups.size())
    table["not_converged"] = groups.size() - groups["converged"].sum()
    table["on_bound"] = groups["on_bound"].sum()
    return table
