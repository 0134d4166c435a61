"""Log scales, whole numbers, fixed values and constraints, against the simulator's posterior."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import osscal
from osscal import plots
from untidy import (
    UNIT,
    X,
    assert_is_the_posterior,
    calibrated,
    codes,
    noisy,
    normal_likelihood,
    plane,
    runs_of,
    settings_for,
)

DECADES = np.geomspace(1e-5, 1e-3, 8)


def saturation(x, k):
    return np.log1p(x / k) / 3


def assert_lp_and_map_agree(result):
    np.testing.assert_allclose(result.log_posterior(result.draws), result.draws.lp, atol=1e-5)
    assert result.log_posterior(result.summary()["map"])[0] >= result.draws.lp.max() - 1e-5


def saved_format(result, tmp_path):
    """Also checks that the result comes back whole."""
    result.save(tmp_path / "saved.npz")
    for again in (osscal.load(tmp_path / "saved.npz"), pickle.loads(pickle.dumps(result))):
        assert again.draws.equals(result.draws)
        np.testing.assert_allclose(again.log_posterior(result.draws), result.draws.lp, atol=1e-5)
    with np.load(tmp_path / "saved.npz") as saved:
        return json.loads(saved["osscal"].tobytes())["format"]


@pytest.mark.parametrize(
    ("spec", "prior"),
    [
        ({"prior": "loguniform"}, stats.loguniform(1e-7, 1)),
        ({"prior": stats.expon(scale=5e-5), "scale": "log"}, stats.expon(scale=5e-5)),
    ],
)
def test_a_parameter_that_spans_decades(spec, prior, tmp_path):
    y = noisy(saturation(DECADES, 1e-4), 0.3)  # so loose that the prior's shape matters
    settings = settings_for(y, 0.3, DECADES, parameters={"k": {"range": [1e-7, 1], **spec}})
    settings["log_inputs"] = []
    runs = runs_of(saturation, settings, 28)
    assert np.histogram(np.log10(runs.k.unique()), np.arange(-7, 1))[0].tolist() == [4] * 7
    result, likelihood = calibrated(settings, runs), normal_likelihood(saturation, y, 0.3, DECADES)

    def in_units(k):
        return likelihood(k) + prior.logpdf(k[:, 0])

    ranges = [(np.log(1e-7), 0)]
    assert_is_the_posterior(result, lambda z: in_units(np.exp(z)) + z[:, 0], ranges, np.log)
    k = np.geomspace(3e-5, 3e-4, 5)[:, None]
    assert np.ptp(result.log_posterior(k) - in_units(k)) < 0.02
    assert list(result.log_posterior([-1, 0, 2])) == [-np.inf] * 3
    assert_lp_and_map_agree(result)
    assert saved_format(result, tmp_path) == 2
    assert result.follow_up().k.between(1e-6, 1e-2).mean() >= 0.7  # the rest explore
    assert plots.pairs(result).axes[0].get_xscale() == "log"


def test_another_prior_keeps_the_surrogates_scale():
    y = noisy(saturation(DECADES, 1e-4), 0.3)
    parameters = {"k": {"range": [1e-7, 1], "prior": "loguniform"}}
    settings = settings_for(y, 0.3, DECADES, parameters=parameters)
    surrogates = osscal.fit(osscal.Study(**settings, runs=runs_of(saturation, settings, 28)))
    other = surrogates.variant(priors={"k": {"range": [1e-6, 1e-3], "prior": "uniform"}})
    result = osscal.sample(other, osscal.optimize(other, starts=3), draws=2000)
    assert_is_the_posterior(result, normal_likelihood(saturation, y, 0.3, DECADES), [(1e-6, 1e-3)])
    with pytest.raises(osscal.InputError, match="change them in the study"):
        surrogates.variant(priors={"k": {"prior": "uniform", "scale": "linear"}})


def harmonics(x, n, b, g):
    assert n.dtype.kind == "i"
    return np.sin(0.5 * n * x) + g * b * x**2


@pytest.mark.parametrize(
    ("prior", "masses"),
    [
        ({"prior": "uniform"}, np.ones(6)),
        ({"prior": "normal", "mean": 2, "sd": 1}, np.diff(stats.norm(2).cdf(np.arange(0.5, 7)))),
        ({"prior": "loguniform"}, np.diff(np.log(np.arange(0.5, 7)))),
    ],
)
def test_whole_and_fixed_parameters(prior, masses, tmp_path):
    n, b = np.repeat(np.arange(1, 7), 500), np.tile((np.arange(500) + 0.5) / 500, 6)
    y = noisy(harmonics(X, np.array(3), 0.4, 1.5), 0.25)
    parameters = {"n": {"range": [1, 6], "integer": True, **prior}, "b": UNIT, "g": {"value": 1.5}}
    settings = settings_for(y, 0.25, parameters=parameters)
    runs = runs_of(harmonics, settings, 60)
    assert (set(runs.n), set(runs.g), runs.failure.any()) == (set(range(1, 7)), {1.5}, False)
    result = calibrated(settings, runs, draws=4000)

    squares = (((y - harmonics(X, n[:, None], b[:, None], 1.5)) / 0.25) ** 2).sum(axis=1)
    weights = special.softmax(np.log(masses)[n - 1] - squares / 2)
    chances, summary = np.bincount(n, weights)[1:], result.summary()
    assert np.sort(chances)[-2] > 0.1  # or the prior's masses would not matter
    found = np.bincount(result.draws.n, minlength=7)[1:] / 4000
    assert (
        abs(found - chances) < 4.5 * np.sqrt(chances * (1 - chances) / summary.ess.n) + 1e-3
    ).all()
    assert abs(summary["mean"].b - weights @ b) < 4.5 * summary.sd.b / np.sqrt(summary.ess.b)
    assert (list(summary.index), summary["map"].n) == (["n", "b"], n[weights.argmax()])
    assert result.log_posterior([2.5, 0.4])[0] == -np.inf
    assert_lp_and_map_agree(result)
    assert saved_format(result, tmp_path) == 2
    assert result.optimum.starts.n.isin(range(1, 7)).all()
    assert result.follow_up().dtypes.n.kind == "i"
    assert not osscal.simulate(
        result.study, result.follow_up(), harmonics, vectorized=True
    ).failure.any()


def test_a_whole_number_that_is_known_for_certain_is_no_ridge_and_no_stuck_chain(tmp_path):
    y = noisy(harmonics(X, np.array(3), 0.4, 1.5), 0.01)
    whole = {"range": [1, 6], "prior": "uniform", "integer": True}
    settings = settings_for(y, 0.01, parameters={"n": whole, "b": UNIT, "g": {"value": 1.5}})
    runs = runs_of(harmonics, settings, 72)
    result = calibrated(settings, runs)
    assert (set(result.draws.n), codes(result)) == ({3}, {})
    np.testing.assert_allclose(
        result.predict()["mean"], harmonics(X, np.array(3), 0.4, 1.5), atol=0.02
    )
    result.report(tmp_path / "report.html", loo=False)
    assert "g = 1.5" in (tmp_path / "report.html").read_text(encoding="utf-8")

    settings["parameters"]["n"] = [1, 6]
    assert "'n'" in codes(osscal.Study(**settings, runs=runs))["whole_in_runs"]
    with pytest.raises(osscal.InputError, match=r"row 3, column 'g'.*fixes it at 1\.5"):
        osscal.Study(**settings, runs=runs.assign(g=np.where(runs.index == 2, 2, 1.5)))


def test_whole_numbers_alone_are_never_run_twice():
    whole = {"range": [1, 3], "integer": True}
    plan = osscal.Study(**settings_for(X, parameters={"n": whole, "m": whole}))
    design = osscal.design(plan, runs=20)
    assert (len(design), design.duplicated(["x", "n", "m"]).any()) == (8 * 9, False)


@pytest.mark.parametrize(
    "options", [{}, {"sampler": "gibbs", "chains": 16, "draws": 16000}], ids=["mixture", "gibbs"]
)
def test_a_constraint_that_cuts_off_the_peak(options, tmp_path):
    def partial(x, a, b):
        return np.where(a + b**2 < 0.8, plane(x, a, b), np.nan)

    y = noisy(plane(X, 0.6, 0.5), 0.15)
    settings = settings_for(y, 0.15, constraints=["a + b**2 < 0.8"])
    runs = runs_of(partial, settings)
    assert (len(runs), runs.failure.any()) == (8 * 40, False)
    result, likelihood = calibrated(settings, runs, **options), normal_likelihood(plane, y, 0.15)

    def allowed(u):
        return u[:, 0] + u[:, 1] ** 2 < 0.8

    assert_is_the_posterior(result, lambda u: np.where(allowed(u), likelihood(u), -np.inf))
    for table in (result.draws, result.optimum.starts, result.follow_up()):
        assert allowed(table[["a", "b"]].to_numpy()).all()
    b = np.linspace(0, 0.89, 5000)
    edge = np.column_stack([0.8 - b**2, b])
    np.testing.assert_allclose(
        result.optimum.parameters, edge[likelihood(edge).argmax()], atol=2e-3
    )
    assert_lp_and_map_agree(result)
    assert result.log_posterior([0.7, 0.5])[0] == -np.inf
    assert "posterior_beyond_runs" not in codes(result)
    assert saved_format(result, tmp_path) == 2


def test_constraints_hold_while_the_hyperparameters_are_integrated():
    y = noisy(plane(X, 0.6, 0.5), 0.15)
    settings = settings_for(y, constraints="a < b")
    result, sd = calibrated(settings, runs_of(plane, settings)), np.geomspace(1e-2, 10, 80)
    prior = sd * stats.halfcauchy(scale=result._sampled.fitted.bases[0].scale[0]).pdf(sd)

    def log_density(u):
        by_sd = normal_likelihood(plane, y, 1)(u)[:, None] / sd**2 - len(y) * np.log(sd)
        return np.where(u[:, 0] < u[:, 1], special.logsumexp(by_sd, axis=1, b=prior), -np.inf)

    assert_is_the_posterior(result, log_density)


@pytest.mark.parametrize(
    ("text", "allowed"),
    [
        ("a <= `heat loss` < 0.5", [True, False, False]),
        ("-a * g > -sqrt(abs(`heat loss`)) * 2", [True, False, True]),
        ("log(a - 0.3) < 0", [False, True, True]),
        ("g > 1", [True, True, True]),
    ],
)
def test_the_forms_of_a_constraint(text, allowed):
    parameters = {"a": UNIT, "heat loss": UNIT, "g": {"value": 2}}
    prior = osscal.Study(**settings_for(X, parameters=parameters, constraints=text))._data.prior
    assert prior.allows(np.array([[0.2, 0.2], [0.9, 0.1], [0.6, 0.7]])).tolist() == allowed


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"constraints": ["a + c < 1"]}, "'c' is not a parameter"),
        ({"constraints": ["a == b"]}, "compare with"),
        ({"constraints": ["a + b"]}, "compare with"),
        ({"constraints": ["a ^ 2 < 1"]}, r"\*\*"),
        ({"constraints": ["a <"]}, "cannot be read"),
        ({"constraints": ["open('made', 'w') < a"]}, "cannot be read"),
        ({"constraints": ["a.real < 1"]}, "cannot be read"),
        ({"constraints": ["a < 9**9**9**9", "a + b > 3"]}, "hold at 0 of"),
        ({"parameters": {"a": {"range": [0, 1], "scale": "log"}}}, "range above zero"),
        ({"parameters": {"a": {"range": [1, 2], "scale": "ln"}}}, "'linear', 'log'"),
        ({"parameters": {"a": {"range": [1, 2.5], "integer": True}}}, "whole ends"),
        ({"parameters": {"a": {"range": [1, 2], "integer": "yes"}}}, "true or false"),
        ({"parameters": {"a": UNIT, "g": {"value": 1, "range": [0, 2]}}}, "takes no range"),
        ({"parameters": {"g": {"value": 1}}}, "every parameter has a value"),
        ({"log_outputs": ["z"]}, "unknown output under log_outputs"),
        ({"failed_values": ["oops"]}, "finite number"),
        ({"components": "all"}, "'auto'"),
        ({"stochastic": "yes"}, "true or false"),
    ],
)
def test_mistakes_are_named(changes, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(osscal.InputError, match=cause):
        osscal.Study(**settings_for(X, **changes))
    assert not list(tmp_path.iterdir())


def test_a_run_at_zero_on_a_log_scale_is_named():
    settings = settings_for(X, parameters={"k": {"range": [0.01, 1], "prior": "loguniform"}})
    runs = pd.DataFrame({"x": X}).merge(pd.DataFrame({"k": np.linspace(0, 1, 11)}), how="cross")
    study = osscal.Study(**settings, runs=runs.assign(y=runs.k * runs.x))
    assert "8 runs" in codes(study)["runs_off_scale"]


def test_the_old_model_keeps_the_old_format(tmp_path):
    settings = settings_for(noisy(plane(X, 0.6, 0.5), 0.1), 0.1)
    assert saved_format(calibrated(settings, runs_of(plane, settings), 200), tmp_path) == 1


@pytest.mark.parametrize(("constraint", "highest"), [("n < 4", 3), ("n <= 4", 4)])
def test_a_strict_constraint_leaves_out_its_whole_bound(constraint, highest):
    parameters = {"n": {"range": [1, 6], "integer": True}}
    plan = osscal.Study(**settings_for(X, parameters=parameters, constraints=[constraint]))
    assert osscal.design(plan, runs=6)["n"].max() == highest


@pytest.mark.parametrize(
    ("changes", "remedy"),
    [
        ({"constraints": ["a < 1 and b > 0"]}, "each comparison on its own"),
        ({"parameters": {"lambda": UNIT}, "constraints": ["lambda < 1"]}, "between backticks"),
        ({"constraints": {"sum": "a + b < 1"}}, "is a list"),
        ({"parameters": {"a": UNIT, "g": 9.81}}, "value = 9.81"),
    ],
)
def test_common_slips_get_their_remedy(changes, remedy):
    with pytest.raises(osscal.InputError, match=remedy):
        osscal.Study(**settings_for(X, **changes))
