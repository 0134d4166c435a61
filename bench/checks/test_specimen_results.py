"""What a result with specimens offers: predictions, leaving out, files and variants."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import osscal
from coupons import RATES, TIMES, curves, decay
from osscal import plots
from osscal._cli import main
from populations import QUICK, WIDE, codes, line, settings_of, table_of, with_runs


@pytest.fixture(scope="module")
def coupons():
    return osscal.run(osscal.Study(**curves()), decay, vectorized=True, draws=1600)


@pytest.fixture(scope="module")
def lines():
    table = table_of(10, 0.5, 0.05, x=(0.0, 0.3, 0.6, 1.0))
    return osscal.calibrate(with_runs(settings_of(table, 0.05)), draws=1600, starts=2)


def test_run_finds_each_specimen_and_the_population(coupons):
    summary = coupons.summary()
    assert coupons.settled and not codes(coupons) - {"few_effective_draws", "chains_disagree"}
    assert list(coupons.draws) == ["chain", "draw", *summary.index, "lp"]
    assert list(summary.index) == ["size", "rate", "rate.spread", *(f"rate[{s}]" for s in RATES)]
    own = summary.iloc[3:]
    assert (np.abs(own["mean"] - list(RATES.values())) < 3.5 * own["sd"]).all()
    assert own["sd"].max() < 0.03
    assert summary.loc["rate.spread", "q05"] < 0.3 < summary.loc["rate.spread", "q95"] < 0.7
    assert "rate.spread" in repr(coupons) and "rate[A]" not in repr(coupons)
    assert "rate varies by coupon (8 levels)" in repr(coupons)


def test_a_known_specimen_is_predicted_as_itself_and_any_other_as_new(coupons):
    sites = pd.DataFrame({"coupon": ["H", "Z", None, "A"], "load": [2, 2, 2, 1.5], "t": 1.0})
    with pytest.warns(osscal.CalibrationWarning, match="No test has coupon = Z"):
        found = coupons.predict(sites=sites, level=0.9)
    assert found["coupon"].tolist() == ["H", "Z", "(new)", "A"]
    assert found["new_coupon"].tolist() == [False, True, True, False]
    assert found["mean"][0] == pytest.approx(decay(2, 1, 2, RATES["H"]), abs=3 * found["sd"][0])
    assert found["sd"][0] < 0.03
    assert found["lower"][3] < decay(1.5, 1, 2, RATES["A"]) < found["upper"][3]
    draws, rng = coupons.draws, np.random.default_rng(0)
    rates = draws["rate"].to_numpy() * np.exp(
        draws["rate.spread"].to_numpy() * rng.normal(size=(50, len(draws)))
    )
    ends = np.quantile(decay(2, 1, draws["size"].to_numpy(), rates), [0.05, 0.95])
    np.testing.assert_allclose(found.loc[1:2, ["lower", "upper"]], [ends] * 2, atol=0.12)
    tested = coupons.predict()
    assert len(tested) == 12 * len(TIMES) and not tested["new_coupon"].any()


def test_joint_draws_of_a_new_specimen_are_of_one_specimen(coupons):
    sites = pd.DataFrame({"coupon": ["Y", "Y", "Z"], "load": [1, 2, 2], "t": 1.0})
    draws = coupons.predict_draws(sites=sites, draws=300)
    assert draws.index.names == ["draw", "site", "coupon", "t"]
    correlations = np.corrcoef(draws["y"].to_numpy().reshape(300, 3).T)[0]
    assert correlations[1] > 0.99 and correlations[2] < 0.4


@pytest.mark.parametrize("with_own_runs", [False, True])
def test_new_sites_serve_known_and_new_specimens(lines, with_own_runs):
    sites, draws = pd.DataFrame({"x": [0.8, 0.8, 0.3], "specimen": [4, None, 4]}), lines.draws
    runs = None
    if with_own_runs:
        plan = osscal.design(lines.study, sites=sites[["x"]].drop_duplicates())
        runs = osscal.simulate(lines.study, plan, line, vectorized=True)
    found = lines.predict(runs, sites=sites)
    for row, x in ((0, 0.8), (2, 0.3)):
        own = line(x, draws["a[4]"], draws["b"])
        assert found["mean"][row] == pytest.approx(own.mean(), abs=0.01)
        # Three sites cannot show that the simulator is straight between them.
        assert 0.85 < found["sd"][row] / own.std() < (1.15 if with_own_runs else 6)
    new = line(0.8, draws["a"], draws["b"])
    assert found["sd"][1] == pytest.approx(
        np.sqrt(new.var() + (draws["a.spread"] ** 2).mean()), rel=0.1
    )


def test_curves_at_a_new_site_from_its_own_runs(coupons):
    sites = pd.DataFrame({"coupon": ["C", "G"], "load": 3.0, "t": [0.5, 1.5]})
    runs = osscal.simulate(coupons.study, osscal.design(coupons.study, sites=sites), decay)
    found = coupons.predict(runs, sites=sites)
    truth = decay(3, sites["t"], 2, sites["coupon"].map(RATES))
    assert (np.abs(found["mean"] - truth) < 3.5 * found["sd"]).all() and found["sd"].max() < 0.06


def test_a_specimen_that_is_left_out_is_predicted_from_the_others_alone(lines):
    table, found = table_of(10, 0.5, 0.05, x=(0.0, 0.3, 0.6, 1.0)), lines.loo(by="specimen")
    assert found["specimen"].tolist() == table["specimen"].tolist()
    far = (table.groupby("specimen")["y"].mean() - table["y"].mean()).abs().idxmax()
    without = settings_of(table[table["specimen"] != far], 0.05)
    refitted = osscal.calibrate(with_runs(without), draws=1600, starts=2)
    expected = refitted.predict(sites={"x": [0.0, 0.3, 0.6, 1.0]}, noise=True)
    own = found[found["specimen"] == far]
    np.testing.assert_allclose(own["mean"], expected["mean"], atol=0.05)
    np.testing.assert_allclose(own["sd"], expected["sd"], rtol=0.12)
    assert (
        lines.loo_summary()["rmse"].item() < 0.1 < lines.loo_summary(by="specimen")["rmse"].item()
    )
    with pytest.raises(osscal.InputError, match="specimen"):
        lines.loo(by="batch")


def test_a_batch_that_is_left_out_takes_its_specimens_with_it():
    table = table_of(12, 0.8, 0.05).assign(batch=lambda own: own["specimen"] // 3)
    varying = {"a": WIDE | {"varies_by": "specimen"}, "b": WIDE | {"varies_by": "batch"}}
    result = osscal.calibrate(with_runs(settings_of(table, 0.05, parameters=varying)), **QUICK)
    found = result.loo(by="batch")
    assert found["sd"].min() > 0.4 and result.loo_summary(by="batch")["rmse"].item() > 0.4
    known = result.predict(sites={"x": [1.0, 1.0], "specimen": [4, 99]})
    assert known["batch"].tolist() == ["1", "(new)"] and known["sd"][0] < 0.05


def test_curves_that_are_left_out_by_specimen_are_as_wide_as_the_population(coupons):
    plain, whole = (coupons.loo_summary(by=by).iloc[0] for by in (None, "coupon"))
    assert plain["rmse"] < 0.03 < 0.15 < whole["rmse"] and whole["coverage"] > 0.9


def test_it_is_saved_exported_and_drawn(coupons, tmp_path):
    coupons.save(tmp_path / "calibration.npz")
    for again in (osscal.load(tmp_path), pickle.loads(pickle.dumps(coupons))):
        assert again.draws.equals(coupons.draws)
        pd.testing.assert_frame_equal(again.predict(), coupons.predict())
    posterior = coupons.to_datatree()["posterior"]
    assert posterior["rate[coupon]"].dims == ("chain", "draw", "coupon")
    own = posterior["rate[coupon]"].sel(coupon="C").to_numpy().ravel()
    assert (own == coupons.draws["rate[C]"]).all() and posterior["rate.spread"].ndim == 2
    (axes,) = plots.specimens(coupons).axes
    assert [each.get_text() for each in axes.get_yticklabels()] == list(RATES)
    assert len(plots.curves(coupons).axes) == 12
    assert len(plots.intervals(coupons).axes) == 3
    coupons.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("rate.spread") < page.index("Each specimen against the population")


def test_the_log_posterior_takes_the_columns_of_the_draws(lines):
    draws, table = lines.draws.iloc[::200], table_of(10, 0.5, 0.05, x=(0.0, 0.3, 0.6, 1.0))
    own = draws[[f"a[{s}]" for s in range(10)]].to_numpy()
    fitted = line(table["x"].to_numpy(), own[:, table["specimen"]], draws[["b"]].to_numpy())
    expected = stats.norm.logpdf(table["y"], fitted, 0.05).sum(axis=1)
    expected += stats.norm.logpdf(own, draws[["a"]], draws[["a.spread"]]).sum(axis=1)
    expected += stats.halfnorm.logpdf(draws["a.spread"])
    assert np.ptp(lines.log_posterior(draws) - expected) < 0.2
    assert np.ptp(draws["lp"] - expected) < 0.2
    assert lines.log_posterior(draws.assign(**{"a.spread": -1.0})).max() == -np.inf


def test_labels_are_not_misread_in_silence(lines):
    with pytest.raises(osscal.InputError, match="no column 'specimen', but has 'specimen_id'"):
        lines.predict(sites={"x": [0.3], "specimen_id": [1]})
    table = table_of(4, 0.5, 0.1)
    labels = table["specimen"].map(dict(enumerate(["1.1", "1.2", "1.10", "1.3"])))
    (notice,) = (
        e
        for e in osscal.Study(**settings_of(table.assign(specimen=labels))).warnings
        if "merged" in e.code
    )
    assert "'1.1' and '1.10' were taken as one specimen" in notice.message
    spaced = labels.replace({"1.1": "A 1", "1.2": "A\xa01"})
    (notice,) = osscal.Study(**settings_of(table.assign(specimen=spaced))).warnings
    assert "'A 1' and 'A\\xa01' of 'specimen' differ only" in notice.message
    with pytest.raises(osscal.InputError, match="another label"):
        osscal.Study(**settings_of(table.assign(specimen=labels.replace("1.2", "(new)"))))


def test_a_comparison_keeps_the_variation(lines):
    comparison = osscal.compare(lines, priors={"tight": {"a": {"spread": 0.05}}}, **QUICK)
    spreads = comparison.summary().xs("a.spread", level="parameter")["mean"]
    assert spreads["prior tight"] < 0.7 * spreads["joint"]


def test_a_default_spread_follows_a_new_range(coupons):
    narrowed = coupons.surrogates.variant(
        priors={"rate": {"range": [0.5, 2], "prior": "loguniform"}}
    )
    assert narrowed.study._data.parameters[1].spread == pytest.approx(np.log(4) / 4)


def test_the_command_says_which_specimen_it_predicts(coupons, tmp_path, capsys):
    coupons.save(tmp_path / "calibration.npz")
    out = ["--out", str(tmp_path / "at.csv"), "--draws-out", str(tmp_path / "joint.csv")]
    for at, which in ((["coupon=B"], "a tested"), (["load=1.5", "t=1"], "a new")):
        assert not main(["predict", str(tmp_path), "--at", *at, *out])
        assert f"Each row is for {which} coupon" in capsys.readouterr().out
    assert not main(["predict", str(tmp_path), "--at", "t=0.5,1,1.5", "coupon=A,B", *out])
    assert len(pd.read_csv(tmp_path / "at.csv").groupby(["t", "coupon"])) == 6
    assert not main(["report", str(tmp_path), "--out", str(tmp_path / "report.html")])
