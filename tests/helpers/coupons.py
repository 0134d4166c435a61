"""Decay curves of eight coupons, each with a rate of its own."""

import numpy as np
import pandas as pd
from scipy import stats

RATES = dict(zip("ABCDEFGH", np.exp(0.3 * stats.norm.ppf((np.arange(8) + 0.5) / 8)), strict=True))
TIMES = np.linspace(0.1, 3, 12)


def decay(load, t, size, rate):
    return size * load * np.exp(-rate * t)


def curves(**more):
    """Half of the specimens were tested at both loads."""
    rows = [(s, load, t) for s in RATES for load in (1, 2)[: 1 + (s < "E")] for t in TIMES]
    table = pd.DataFrame(rows, columns=["coupon", "load", "t"])
    y = decay(table["load"], table["t"], 2.0, table["coupon"].map(RATES))
    rate = {"range": [0.1, 10], "prior": "loguniform", "varies_by": "coupon"}
    return {
        "field": table.assign(y=y + np.random.default_rng(0).normal(0, 0.02, len(table))),
        "inputs": ["load"],
        "along": "t",
        "outputs": ["y"],
        "parameters": {"size": [1, 3], "rate": rate},
        "discrepancy": "none",
    } | more
