"""Heavy tails and limits against quadrature and real data, and all error terms at once."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import osscal
import synthetic
from osscal._analysis.prediction import components
from slopes import GRID, X, assert_is_near, line, sd_prior, uniform


def with_limit(y, limit):
    return [f"<{limit}" if value < limit else value for value in y]


@pytest.mark.parametrize("tails", [3, "estimated"])
def test_student_t_noise_with_limits_matches_quadrature(tails):
    y = (
        2 * X
        + 0.2 * np.random.default_rng(1).standard_t(3, 24)
        + 3 * np.isin(np.arange(24), [12, 20])
    )
    result = osscal.calibrate(line({"x": X, "y": with_limit(y, 1.5)}, noise_tails=tails), starts=3)
    sd, grid = np.geomspace(0.03, 3, 50)[:, None, None], np.linspace(1.5, 2.6, 150)
    z, parts = (np.maximum(y, 1.5) - grid[:, None] * X) / sd, []
    freedoms = np.geomspace(1, 200, 25) if tails == "estimated" else np.array([3.0])
    for nu in freedoms:
        each = np.where(y < 1.5, stats.t.logcdf(z, nu), stats.t.logpdf(z, nu) - np.log(sd))
        prior = sd_prior(result, sd[..., 0]) + stats.gamma(2, scale=10).logpdf(nu) + np.log(nu)
        parts.append(each.sum(axis=2) + prior)
    assert_is_near(result, special.logsumexp(parts, axis=(0, 1)), grid)
    assessment = result.assess()
    assert {12, 20} <= set(result._sampled.findings.errors.light)
    assert assessment.suspect_sites == []
    if tails == "estimated":
        shares = special.softmax(special.logsumexp(parts, axis=(1, 2)))
        median = np.interp(0.5, shares.cumsum() - shares / 2, freedoms)
        found = assessment.terms.query("quantity == 'noise_tails'")["median"].item()
        assert found == pytest.approx(median, rel=0.25)
    loo = result.loo()
    assert (loo["censored"] == -1 * (y < 1.5)).all()
    assert result.loo_summary()["tests"].item() == (y >= 1.5).sum()


@pytest.mark.parametrize(("first", "second"), [(8, 7), (9, 9), (10, 10), (12, 8)])
def test_peaks_on_which_other_tests_are_the_outliers_get_their_weights(first, second):
    rng, count = np.random.default_rng(first), first + second
    x = np.resize([1.0, 1.01, 1.02], count)
    y = x * np.where(np.arange(count) < first, 1.0, 3.0) + 0.1 * rng.standard_t(4, count)
    result = osscal.calibrate(line({"x": x, "y": y}, noise={"y": 0.1}, noise_tails=4))
    weights = special.softmax(stats.t(4, scale=0.1).logpdf(y - GRID[:, None] * x).sum(axis=1))
    share = weights[GRID > 2].sum()
    assert (
        abs((result.draws.a > 2).mean() - share) < 4.5 * np.sqrt(share * (1 - share) / 300) + 1e-3
    )


def test_heavy_tails_serve_a_term_that_has_taken_the_place_of_the_noise():
    y = 2 * X * (1 + 0.03 * np.random.default_rng(7).standard_normal(24)) + 8 * (np.arange(24) == 9)
    errors = {"share": {"sd": 0.03, "scale": "model"}}
    result = osscal.calibrate(line({"x": X, "y": y}, noise={"y": 0}, errors=errors, noise_tails=4))
    grid = np.linspace(1.8, 2.2, 400)
    model = grid[:, None] * X
    assert_is_near(result, stats.t.logpdf(y, 4, model, 0.03 * model).sum(axis=1), grid)


def test_one_test_scatters_as_the_runs_do_at_its_own_parameter():
    """The scatter varies threefold over the range, so one level for all runs would be wrong."""
    size = np.repeat(np.linspace(150, 4000, 160).round().astype(int), 5)
    runs = {"size": size, "marked": np.random.default_rng(1).hypergeometric(100, size - 100, 100)}
    settings = {
        "field": {"marked": [25]},
        "runs": runs,
        "outputs": ["marked"],
        "discrepancy": "none",
    }
    settings["parameters"] = {"size": uniform(150, 4000)}
    unknown = osscal.calibrate(osscal.Study(**settings), draws=400)
    assert "from_runs" in next(
        each.message for each in unknown.warnings if each.code == "noise_unknown"
    )
    assert unknown.assess().verdict.startswith("Do not rely")
    result = osscal.calibrate(
        osscal.Study(**settings, noise={"marked": 0}, errors={"chance": {"from_runs": True}})
    )
    grid = np.arange(150, 4001)
    weights = special.softmax(stats.hypergeom.logpmf(25, grid, 100, 100))
    mean, found = weights @ grid, result.summary().loc["size"]
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert abs(found["mean"] - mean) < 0.4 * sd
    assert found.sd == pytest.approx(sd, rel=0.2)
    assert result.warnings == ()


@pytest.mark.parametrize("emulator", ["on-site", "joint"])
def test_all_that_follows_a_calibration_works_with_every_term(emulator, tmp_path):
    field, runs = synthetic.tables(8, 14, 2, seed=3)
    rng = np.random.default_rng(6)
    runs[["y1", "y2", "w"]] += 0.02 * rng.standard_normal((len(runs), 3))
    field = field.assign(lab=list("<AB>") * 4, day=np.arange(16), w=with_limit(field.w, 9.5))
    errors = {
        "<lab>": {"shared_by": "lab"},
        "drift": {"outputs": "pair", "along": "day", "sd": 0.02},
        "share": {"outputs": "w", "scale": "model", "sd": 0.002},
        "known": {"outputs": "w", "covariance": 1e-3 * (np.eye(16) + 1)},
        "chance": {"from_runs": True},
    }
    settings = {
        "errors": errors,
        "noise_tails": 5,
        "discrepancy": "scaled",
        "discrepancy_scale": "1 + x",
    }
    runs = runs.merge(field[["site", "x", "z"]].drop_duplicates())
    result = osscal.calibrate(
        synthetic.study(field, runs, emulator=emulator, **settings), draws=200, starts=2
    )
    assert (
        abs(result.summary()["mean"] - pd.Series(synthetic.TRUTH)) < 4 * result.summary()["sd"]
    ).all()
    new = {"x": [0.3, 0.6], "z": [0.5, 0.5]}
    table, draws = (f(sites=new, noise=True) for f in (result.predict, result.predict_draws))
    assert (
        abs(draws.groupby("site").median().stack().to_numpy() - table["mean"]) < 0.4 * table["sd"]
    ).all()
    assert result.loo_summary()["coverage"].min() > 0.75

    result.save(tmp_path / "saved.npz")
    assert json.loads(np.load(tmp_path / "saved.npz")["osscal"].tobytes())["format"] == 3
    for again in (osscal.load(tmp_path / "saved.npz"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(again.predict(sites=new, noise=True), table)
        pd.testing.assert_frame_equal(again.assess().offsets, result.assess().offsets)
        np.testing.assert_allclose(
            again.log_posterior(again.draws), result.log_posterior(result.draws)
        )
    assert result.to_datatree()["constant_data"]["w_censored"].sum() < 0
    if emulator == "on-site":
        result.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text("utf-8")
        assert "offset of &lt;" in page and "&lt;lab&gt;" in page and "<lab>" not in page
        others = osscal.compare(result, levels=["groups"], no_discrepancy=True, draws=40, starts=1)
        assert set(others.results["group pair"].assess(loo=False).terms["term"]) == {
            "bias",
            "noise",
            "<lab>",
            "drift",
            "chance",
        }


def supernova(z, omega, offset):
    distance = integrate.quad(lambda t: (omega * (1 + t) ** 3 + 1 - omega) ** -0.5, 0, z)[0]
    return offset + 5 * np.log10((1 + z) * distance)


REAL = {
    "pantheon": (
        supernova,
        {"inputs": ["z"], "outputs": ["mb"], "noise": {"mb": "mb_sd"}},
        {"omega": (0, 1, 0.2974, 0.0218), "offset": (23.6, 24)},
    ),
    "hogg": (
        lambda x, m, b: m * x + b,
        {"site": "id", "inputs": ["x"], "outputs": ["y"], "noise": {"y": "y_sd"}, "noise_tails": 4},
        {"m": (0, 5, 2.164, 0.138), "b": (-300, 500)},
    ),
}


@pytest.mark.parametrize("name", REAL)
def test_real_studies_match_their_references(name, shared):
    simulator, settings, parameters = REAL[name]
    if name == "pantheon":
        settings = settings | {
            "errors": {"all": {"covariance": shared / name / "systematic_covariance.csv"}}
        }
    ranges = {key: uniform(*values[:2]) for key, values in parameters.items()}
    study = osscal.Study(
        field=shared / name / "field.csv", parameters=ranges, discrepancy="none", **settings
    )
    result = osscal.run(study, simulator)
    for key, (mean, sd) in ((key, own[2:]) for key, own in parameters.items() if own[2:]):
        assert abs(result.draws[key].mean() - mean) < 0.2 * sd
        assert result.draws[key].std() == pytest.approx(sd, rel=0.15)
    assert result.assess().verdict.startswith("This answer can be used:")


def test_the_motorettes_match_quadrature_under_our_prior_on_the_noise(shared):
    """Only 17 of the 40 failed, so the prior on the noise matters: the reference's 1/sd and our
    half-Cauchy put b0 0.1 sd apart. The same quadrature must give the reference under its own."""
    path = shared / "motorettes" / "field.csv"
    study = osscal.Study(
        field=path,
        inputs=["temp_C"],
        outputs=["hours"],
        log_outputs=["hours"],
        parameters={"b0": uniform(0, 20), "b1": uniform(0, 30)},
        discrepancy="none",
    )

    def log_hours(**at):
        return at["b0"] + at["b1"] * (1000 / (at["temp_C"] + 273.15) - 2.2)

    result = osscal.run(study, lambda **at: np.exp(log_hours(**at)))
    tests = pd.read_csv(path)
    b0, b1, sd = np.ix_(np.linspace(7, 9.5, 60), np.linspace(3, 19, 60), np.geomspace(0.2, 3, 40))
    z = np.log(tests.hours.str.lstrip(">").astype(float).to_numpy())
    z = z - log_hours(b0=b0[..., None], b1=b1[..., None], temp_C=tests.temp_C.to_numpy())
    z = z / sd[..., None]
    running = tests.hours.str.startswith(">").to_numpy()
    each = np.where(running, stats.norm.logsf(z), stats.norm.logpdf(z) - np.log(sd[..., None]))

    def moments(grid, log_prior):
        weight = special.softmax(each.sum(axis=-1) + log_prior)
        mean = (weight * grid).sum()
        return mean, np.sqrt((weight * (grid - mean) ** 2).sum())

    assert moments(b0, 0) == pytest.approx((8.04, 0.16), abs=0.005)  # to the digits given
    assert moments(b1, 0) == pytest.approx((10.1, 1.2), abs=0.05)
    for name, grid in {"b0": b0, "b1": b1}.items():
        mean, spread = moments(grid, sd_prior(result, sd))
        assert abs(result.draws[name].mean() - mean) < 0.2 * spread
        assert result.draws[name].std() == pytest.approx(spread, rel=0.15)
    assert result.assess().verdict.startswith("This answer can be used:")


def test_student_t_noise_beside_a_shared_offset_matches_quadrature():
    """The weights must be drawn with the offset integrated out. Here that is one more axis."""
    y = 2 * X + 0.3 + 0.1 * np.random.default_rng(2).standard_t(2, 24) - 2 * (X > 1.8)
    errors = {"all": {"shared_by": "rig", "sd": 0.5}}
    study = line({"x": X, "y": y, "rig": [1] * 24}, noise={"y": 0.1}, noise_tails=2, errors=errors)
    offset = np.linspace(-1.5, 2, 500)[:, None]
    joint = stats.t(2, scale=0.1).logpdf(y - GRID[:, None] * X - offset[..., None]).sum(axis=2)
    result = osscal.calibrate(study, starts=3)
    assert_is_near(result, special.logsumexp(joint + stats.norm(0, 0.5).logpdf(offset), axis=0))
    new = result.predict(noise=True, level=0.8)  # the far tails of a t are no normal's
    draws = result.predict_draws(noise=True, draws=4000)["y"].unstack()
    np.testing.assert_allclose(draws.quantile([0.1, 0.9]).T, new[["lower", "upper"]], atol=0.08)
    with pytest.raises(osscal.InputError, match="must be integrated"):
        osscal.calibrate(study, hyperparameters="fixed")


def test_a_posterior_with_heavy_tails_is_predicted_from_enough_draws(monkeypatch):
    """Five tests with an unknown noise give a t with three degrees of freedom."""
    monkeypatch.setattr(components, "_SECONDS_FOR_MORE", 0.0)  # as in a dear study
    x, errors = np.linspace(1, 2, 5), []
    for seed in range(20, 28):
        y = np.random.default_rng(seed).normal(2 * x, 0.02)
        result = osscal.calibrate(line({"x": x, "y": y}), seed=seed, starts=2)
        errors.append(result.predict()["sd"][0] / result.draws["a"].std() - 1)
    assert np.sqrt(np.mean(np.square(errors))) < 0.06  # a normal posterior's error is 0.046
