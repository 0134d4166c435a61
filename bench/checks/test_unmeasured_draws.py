"""Unmeasured outputs of curves and of specimens, against the simulator at the draws."""

import numpy as np
import pandas as pd
import pytest

import osscal
from populations import settings_of, table_of
from unmeasured import T, Y, assert_is_pushed_through
from untidy import noisy, settings_for


def decay(x, t, a, b):
    return {"y": x * np.exp(-a * t) + b, "slope": -a * x * np.exp(-a * t), "start": x + b}


@pytest.mark.parametrize("vectorized", [False, True])
def test_with_curves_it_may_be_a_curve_or_a_value(vectorized, tmp_path):
    x, t = np.repeat([1.0, 2.0, 3.0], len(T)), np.tile(T, 3)
    field = pd.DataFrame({"x": x, "t": t, "y": noisy(decay(x, t, 0.6, 0.3)["y"], 0.03)})
    more = {"field": field, "along": "t", "unmeasured": ["slope", "start"], "discrepancy": "gp"}
    study = osscal.Study(**settings_for(Y) | more)
    result = osscal.run(study, decay, vectorized=vectorized, out=tmp_path, draws=1000, starts=2)
    own = {
        "sites": {"x": [2.5, 2.5], "t": [0.3, 5.0]},
        "simulator": decay,
        "vectorized": vectorized,
    }
    for table in (result.predict(), result.predict(**own)):
        slope, start = (table[table["output"] == name] for name in ("slope", "start"))
        assert_is_pushed_through(slope, result, lambda *v: decay(*v)["slope"], ("x", "t"))
        assert_is_pushed_through(start, result, lambda x, a, b: x + b)
        assert start["t"].isna().all() and len(slope) == (table["output"] == "y").sum()
    assert result.predict_draws(sites={"x": [2.5]}, draws=3)["slope"].notna().sum() == 3 * len(T)
    result.report(tmp_path / "report.html")
    assert "Outputs with no tests" in (tmp_path / "report.html").read_text()


def test_a_new_specimen_has_the_spread_of_its_population():
    study = osscal.Study(**settings_of(table_of(8, 0.4, 0.05), 0.05, unmeasured=["twice"]))

    def simulator(x, a, b):
        return a + b * x, 2 * a * (1 + x)

    result = osscal.run(study, simulator, vectorized=True, draws=1000, starts=2)
    sites, draws = {"x": [3.0, 3.0], "specimen": ["2", ""]}, result.draws
    table = result.predict(sites=sites, simulator=simulator, vectorized=True)
    new = np.sqrt(draws["a"].var() + (draws["a.spread"] ** 2).mean())
    found = table[table["output"] == "twice"]["sd"]
    np.testing.assert_allclose(found, [8 * draws["a[2]"].std(), 8 * new], rtol=0.12)
    assert set(result.loo(by="specimen")["output"]) == {"y"}
