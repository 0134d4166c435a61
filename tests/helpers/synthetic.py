"""Small seeded studies with known parameters."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats import qmc

import osscal

TRUTH = {"a": 1.6, "b": -0.2}
OUTPUTS = ["y1", "y2", "w"]
QUICK = {"draws": 800, "starts": 4, "hyperparameters": "fixed"}
RANGES = {"a": [1.0, 3.0], "b": [-1.0, 1.0]}


def simulator(x, z, a, b):
    return {
        "y1": a * np.sin(2 * x) + b * z + 0.3 * np.cos(3 * a * b),
        "y2": 1.2 * a * np.sin(2 * x + 0.3) + b * z**2,
        "w": 10 * np.exp(b * x) + a * z,
    }


def run_table(sites, counts, rng, *, shared=False, model=simulator, ranges=RANGES):
    """Runs at each row of `sites`, on one design or on a design of each site's own."""
    low, high = np.array(list(ranges.values())).T
    counts = np.broadcast_to(counts, len(sites))
    common = qmc.LatinHypercube(len(low), seed=rng).random(counts.max())
    parts = []
    for site, count in zip(sites.itertuples(), counts, strict=True):
        unit = common[:count] if shared else qmc.LatinHypercube(len(low), seed=rng).random(count)
        values = dict(zip(ranges, (low + unit * (high - low)).T, strict=True))
        parts.append(pd.DataFrame({"site": site.site, **values, **model(site.x, site.z, **values)}))
    return pd.concat(parts, ignore_index=True)


def tables(sites=8, runs=15, repeats=1, seed=0, *, bias=0.2, noise=0.05, model=simulator, **design):
    rng = np.random.default_rng(seed)
    places = pd.DataFrame({"site": np.arange(1, sites + 1)})
    places[["x", "z"]] = qmc.LatinHypercube(2, seed=rng).random(sites)
    field = places.loc[places.index.repeat(repeats)].reset_index(drop=True)
    for shift, (name, values) in enumerate(model(field.x, field.z, **TRUTH).items()):
        wave = np.sin(3 * field.x + 2 * field.z + shift)
        field[name] = values + bias * wave + noise * rng.standard_normal(len(field))
    return field, run_table(places, runs, rng, model=model, **design)


def study(field, runs, **changes):
    settings = {
        "site": "site",
        "inputs": ["x", "z"],
        "parameters": RANGES,
        "outputs": {"pair": ["y1", "y2"], "lone": ["w"]},
    }
    return osscal.Study(field=field, runs=runs, **(settings | changes))


STUDY_FILE = """\
field = "field.csv"
runs = "runs.csv"
site = "site"
inputs = ["x", "z"]

[parameters]
a = [1.0, 3.0]
b = [-1.0, 1.0]

[outputs]
pair = ["y1", "y2"]
lone = ["w"]
"""


def write_study(folder, field, runs):
    field.to_csv(folder / "field.csv", index=False)
    runs.to_csv(folder / "runs.csv", index=False)
    (folder / "study.toml").write_text(STUDY_FILE)
    return folder / "study.toml"


def chains_of(result):
    """(chains, draws, p) in the user's units."""
    draws = result.draws
    names = list(result.study.parameters)
    return draws[names].to_numpy().reshape(draws.chain.nunique(), -1, len(names))


def assert_written(read, frame, **options):
    """NumPy 1 on Windows counts in 32 bits, and pandas reads 64."""
    widened = frame.astype({name: np.int64 for name in frame.select_dtypes(np.int32)})
    pd.testing.assert_frame_equal(read, widened, **options)


def assert_sound(result):
    """Finite numbers, no negative variance, and chains that moved."""
    summary = result.summary()
    assert np.isfinite(summary).all(axis=None)
    assert (summary["ess"] > 100).all()
    for table in (result.loo(), result.predict()):
        assert np.isfinite(table[["mean", "sd"]]).all(axis=None)
    assert min(own.variance.min() for own in result._calibration.predictive.draws) >= 0


def sd_ratios(result):
    """Each parameter's posterior sd over that of its prior, the default Beta(2, 2)."""
    widths = [parameter.width for parameter in result.study._data.parameters]
    return result.summary()["sd"] / stats.beta(2, 2, scale=widths).std()


def assert_finds_the_truth(result, widest=0.6):
    """The prior holds the truth within 4 sd too, so the posterior must also be narrower than it."""
    truth = pd.Series(TRUTH)
    summary = result.summary().loc[truth.index]
    assert (abs(summary["mean"] - truth) < 4 * summary["sd"]).all()
    assert sd_ratios(result)[truth.index].max() < widest


def assert_agree(ours, theirs, names):
    ours, theirs = (each.summary().loc[names] for each in (ours, theirs))
    assert (abs(ours["mean"] - theirs["mean"]) < 0.2 * theirs["sd"]).all(), (ours, theirs)
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.12)
