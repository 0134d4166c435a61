"""A calibration's values as DataFrames, in the user's units."""

import numpy as np
import pandas as pd

from .._emulators.emulated import EmulatedStudy
from .._inference.multistart import Optima
from .._model.component import blocks_of
from .._study.data import coded_names
from .._study.priors import log_jacobian, to_units
from .calibration import Calibration


def explained_variance(emulated: EmulatedStudy) -> dict[str, list[float]]:
    return {basis.group.name: basis.shares.tolist() for basis in emulated.bases}


def starts_frame(emulated: EmulatedStudy, optima: Optima) -> pd.DataFrame:
    own = emulated.data.hierarchy.reported
    parameters = emulated.data.hierarchy.described(own)
    frame = pd.DataFrame(
        to_units(parameters, optima.points[:, own]),
        columns=[each.name for each in parameters],
        index=pd.Index(optima.start, name="start"),
    )
    # The search is on each parameter's own scale, so this is a density in log(value) on a log one.
    frame["lp"] = optima.objective - np.log([each.coding.span for each in parameters]).sum()
    return frame


def hyperparameter_frame(emulated: EmulatedStudy, optima: Optima) -> pd.DataFrame:
    """The bias and the noise are in scores, and the errors as the study would state them."""
    inputs, table = coded_names(emulated.data.inputs), {}
    inputs.append(emulated.data.along.name if emulated.data.along else "position")
    for block, row in zip(blocks_of(emulated), optima.hyperparameters[0], strict=True):
        noise = np.nan if block.known_noise else np.sqrt(row[block.noise_column])
        own = table[block.name] = {"bias_sd": np.sqrt(row[block.bias_column]), "noise_sd": noise}
        own |= {f"theta[{inputs[i]}]": row[i] for i in block.variables.theta}
        for term in block.error_terms:
            own |= {f"{what}[{term.name}]": v for what, v in block.stated(term, row).items()}
    return pd.DataFrame.from_dict(table, orient="index").rename_axis("component")


def draws_frame(calibration: Calibration) -> pd.DataFrame:
    h, inference = calibration.data.hierarchy, calibration.inference
    chain, draw = np.indices(inference.log_posterior.shape).reshape(2, -1)
    values = to_units(
        parameters := h.described(h.reported), points := inference.pooled[:, h.reported]
    )
    columns = {
        each.name: own.astype(np.int64 if each.integer else np.float64)
        for each, own in zip(parameters, values.T, strict=True)
    }
    lp = inference.log_posterior.ravel() - log_jacobian(parameters, points)
    return pd.DataFrame({"chain": chain, "draw": draw, **columns, "lp": lp})


def summary_frame(calibration: Calibration) -> pd.DataFrame:
    own, inference = calibration.data.hierarchy.reported, calibration.inference
    parameters = calibration.data.hierarchy.described(own)
    values = to_units(parameters, inference.pooled[:, own])
    return pd.DataFrame(
        {
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0, ddof=1),
            "q05": np.quantile(values, 0.05, axis=0),
            "q95": np.quantile(values, 0.95, axis=0),
            "map": to_units(parameters, inference.mode[own]),
            "ess": inference.ess[own],
            "rhat": inference.rhat[own],
        },
        index=pd.Index([each.name for each in parameters], name="parameter"),
    )
