"""Straight lines whose residuals are given, and what osscal says of them."""

import re
import tomllib

import numpy as np
import pandas as pd

import osscal


def calibrated(field, **settings):
    """y = a·x + b"""
    design = pd.DataFrame(np.random.default_rng(0).uniform(-3, 3, (14, 2)), columns=["a", "b"])
    runs = pd.merge(pd.DataFrame({"x": np.unique(field["x"])}), design, "cross")
    names = {"inputs": ["x"], "outputs": ["y"], "parameters": ["a", "b"], "discrepancy": "none"}
    study = osscal.Study(
        field=field, runs=runs.assign(y=runs.a * runs.x + runs.b), **names | settings
    )
    return osscal.calibrate(study, draws=1000, starts=3)


def said(result):
    about_runs = ("prior_wider_than_runs", "more_runs_needed")
    return {each.code: each.message for each in result.warnings if each.code not in about_runs}


def advice(message):
    """The first section that it quotes, with the lines that follow in that sentence."""
    sentence = re.search(r"`\[.*?(\. |\.$)", message.replace("`[noise]`", ""))[0]
    return tomllib.loads("\n".join(re.findall(r"`(.*?)`", sentence)))


def noise(count, seed):
    return 0.05 * np.random.default_rng(seed).standard_normal(count)


X = np.linspace(0, 1, 60)
