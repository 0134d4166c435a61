"""One run for each curve: what a function gets and may return, and what the file keeps."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import osscal
from osscal._cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
TIMES = {1.0: [3.0, 0.0, 1.0, 1.0, 2.0], 2.0: [0.5, 1.5, 2.5], 4.0: [0.0, 0.25, 1.0, 2.0, 3.5]}
RANGES = {"a": (1.0, 3.0), "k": (0.2, 2.0)}
GRID = np.linspace(0, 4, 9)


def decay(x, t, a, k):
    return x * a * np.exp(-k * t)


def both(x, t, a, k):
    return {"y": decay(x, t, a, k), "w": a * t}


FIELD = pd.concat([pd.DataFrame({"x": x, "t": t}) for x, t in TIMES.items()], ignore_index=True)
FIELD = FIELD.assign(**both(FIELD.x, FIELD.t, 2.0, 0.7))


def study(field=FIELD, **changes):
    settings = {"inputs": ["x"], "along": "t", "outputs": ["y", "w"], "parameters": RANGES}
    return osscal.Study(field=field, **settings | changes)


STUDY = study()
DESIGN = osscal.design(STUDY, runs=4)


def assert_true(runs, grid=None):
    for _, own in runs.groupby("run"):
        expected = np.unique(TIMES[own.x.iloc[0]]) if grid is None else grid
        np.testing.assert_array_equal(own.t, expected)
    np.testing.assert_allclose(runs.y, decay(runs.x, runs.t, runs.a, runs.k), rtol=1e-14)
    np.testing.assert_allclose(runs.w, runs.a * runs.t, rtol=1e-14)
    assert runs.run.nunique() == len(DESIGN) and not runs.failure.any()


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "form",
    [dict, lambda own: tuple(own.values()), lambda own: np.stack(list(own.values()), axis=-1)],
)
def test_a_function_gets_its_sites_positions(form, vectorized):
    def model(x, t, a, k):
        assert type(x) is float and np.shape(a)[1:] == (1,) * vectorized
        value = form(both(x, t, a, k))
        t *= 60  # its own copy
        return value

    assert_true(osscal.simulate(STUDY, DESIGN, model, vectorized=vectorized))


@pytest.mark.parametrize(
    ("form", "vectorized"),
    [
        (lambda own: own | {"T": GRID, "steps": 7}, False),
        (lambda own: pd.DataFrame(own, pd.Index(GRID, name="t")), False),
        (lambda own: own | {"t": GRID}, True),
        (lambda own: own | {"t": GRID + 0 * own["y"]}, True),
    ],
)
def test_a_function_may_give_its_own_grid(form, vectorized):
    runs = osscal.simulate(
        STUDY, DESIGN, lambda x, a, k: form(both(x, GRID, a, k)), vectorized=vectorized
    )
    assert_true(runs, GRID)


def test_workers_give_the_same_file(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        for i, how in enumerate([{}, {"jobs": 2, "timeout": 60}, {"executor": pool, "batch": 3}]):
            osscal.simulate(STUDY, DESIGN, both, out=tmp_path / f"{i}.csv", **how)
    first, *others = (path.read_bytes() for path in tmp_path.glob("?.csv"))
    assert others == [first, first] and len(first.splitlines()) == 1 + len(DESIGN)


def test_dates_are_given_and_kept_as_dates(tmp_path):
    start, hour = np.datetime64("2024-02-28"), np.timedelta64(3600, "s")
    dated = study(FIELD.assign(t=start + (FIELD.t * 24).astype(int).to_numpy() * hour))
    for _ in range(2):  # the second from the file
        runs = osscal.simulate(
            dated,
            DESIGN,
            lambda x, t, a, k: both(x, (t - start) / (24 * hour), a, k),
            out=tmp_path / "runs.csv",
        )
        assert_true(runs.assign(t=(runs.t - start) / (24 * hour)))
    assert "[2024-02-28 2024-02-29 2024-03-01 2024-03-02]" in (tmp_path / "runs.csv").read_text()


@pytest.mark.parametrize("vectorized", [False, True])
def test_single_values_and_outputs_that_a_site_never_measured(vectorized):
    field = FIELD.assign(w=FIELD.w.where((FIELD.x == 1) & (FIELD.t == 2)))
    field = pd.concat([field, pd.DataFrame({"x": [1.0, 2.0], "peak": [2.0, 4.0]})])

    def model(x, a, k):
        own = {"t": GRID[1::2], "y": decay(x, GRID[1::2], a, k), "w": 2 * a, "peak": a * x}
        return {name: own[name] for name in list(own)[: 4 if x < 4 else 2]}

    mixed = study(field, outputs=["y", "w", "peak"])
    runs = osscal.simulate(mixed, DESIGN, model, vectorized=vectorized)
    assert not runs.failure.any()
    lone = runs[runs.w.notna()]
    assert lone[["x", "t"]].to_numpy().tolist() == [[1, 2]] * 4 and (lone.w == 2 * lone.a).all()
    np.testing.assert_array_equal(runs.peak, (runs.a * runs.x).where(runs.x < 4))


def test_which_runs_fail_and_their_retry(tmp_path):
    def model(run, x, t, a, k):
        own = both(x, t, a, k)
        changes = {
            1: {"y": np.where(t > 1, np.inf, own["y"])},
            2: {"t": t[:2], **both(x, t[:2], a, k)},
            3: {"y": np.nan * t},
            4: {"t": 60 * t + 10},
            5: {"t": t[[0, 2, 1]]},
        }
        return own | changes.get(run, {})

    out = tmp_path / "runs.csv"
    with pytest.warns(osscal.CalibrationWarning, match="3 runs of 12 failed"):
        runs = osscal.simulate(STUDY, DESIGN, model, out=out).groupby("run")
    assert runs.y.count()[:5].tolist() == [2, 2, 0, 0, 0] and runs.w.count()[3] == 4
    assert runs.failure.first()[:5].tolist() == [
        "",
        "",
        "gave no finite value of y",
        "its 't' from 10 to 190 covers none of the site's positions, from 0 to 3; the units may "
        "differ",
        "its 't' turns back, from 2.5 to 1.5; give one curve, in order",
    ]
    mended = osscal.simulate(STUDY, DESIGN, both, out=out, retry=True).groupby("run")
    assert mended.y.count()[:5].tolist() == [2, 2, 4, 4, 3]


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_wrong_length_at_one_site_stops_it_early(tmp_path, vectorized):
    field = pd.DataFrame({"x": np.repeat(np.arange(30.0), 3), "t": [0, 1, 2] * 30})
    many, out = study(field.assign(y=field.t), outputs=["y"]), tmp_path / "runs.csv"
    problem = r"run \d+ at the site with x = 29.0 gave .*2.* the site has 3 positions; .* with NaN"
    with pytest.raises(osscal.InputError, match=problem):
        osscal.simulate(
            many,
            osscal.design(many, runs=20),
            lambda x, t, a, k: decay(x, t[: 2 if x == 29 else 3], a, k),
            out=out,
            vectorized=vectorized,
        )
    kept = pd.read_csv(out)
    assert 29 <= len(kept) < 40 and kept.failure.isna().all()


def test_a_square_array_is_not_guessed_at():
    with pytest.raises(osscal.InputError, match="return them by name"):
        osscal.simulate(study(FIELD[:2]), DESIGN[:2], lambda t, a, k: np.ones((2, 2)))


def test_a_torn_line_and_an_edit(tmp_path):
    whole = osscal.simulate(STUDY, DESIGN, both, out=(out := tmp_path / "runs.csv"))
    header, *lines = (content := out.read_text()).splitlines(keepends=True)
    out.write_text("".join([header, lines[7].replace("[", "[ "), lines[2], lines[3][:-30]]))
    with pytest.warns(osscal.CalibrationWarning) as caught:
        again = osscal.simulate(STUDY, DESIGN, both, out=out)
    assert ["cut short" in str(caught[0].message), "edited" in str(caught[1].message)] == [True] * 2
    pd.testing.assert_frame_equal(again, whole)
    assert out.read_text() == content


def test_runs_made_for_other_positions_are_told(tmp_path):
    osscal.simulate(STUDY, DESIGN, both, out=(out := tmp_path / "runs.csv"))
    osscal.simulate(study(FIELD[1:]), DESIGN, both, out=out)  # fewer do no harm
    with pytest.warns(osscal.CalibrationWarning, match="4 runs .* for other values of 't'"):
        osscal.simulate(study(FIELD.replace({"t": {1.5: 1.7}})), DESIGN, both, out=out)


def test_ignored_inputs_and_parameters_are_told():
    with pytest.warns(osscal.CalibrationWarning, match="same outputs at every site"):
        osscal.simulate(STUDY, DESIGN, lambda a, k: {"t": GRID, **both(1, GRID, a, k)})
    with pytest.warns(osscal.CalibrationWarning, match="No parameter changed"):
        osscal.simulate(STUDY, DESIGN, lambda x, t, a, k: both(x, t, 1, 1))


def test_designs_extend_long_and_packed_runs(tmp_path):
    runs = osscal.simulate(STUDY, DESIGN, both, out=tmp_path / "runs.csv")
    for earlier in (runs, runs.drop(columns="run"), tmp_path / "runs.csv"):
        extended = osscal.design(STUDY, extend=earlier)
        pd.testing.assert_frame_equal(extended, osscal.design(STUDY, extend=DESIGN))
    with pytest.raises(osscal.InputError, match="leave out scattered"):
        osscal.design(STUDY, scattered=True)


def test_rounds_resume_and_predict_at_new_inputs_and_positions(tmp_path):
    calls = []

    def model(x, t, a, k):
        calls.append(a)
        if len(calls) == 70:
            raise KeyboardInterrupt
        return decay(x, t, a, k)

    exact = study(outputs=["y"], noise={"y": 0.05}, discrepancy="none")
    settings = {"draws": 800, "starts": 2}
    with pytest.raises(KeyboardInterrupt):
        osscal.run(exact, model, out=tmp_path, **settings)
    result = osscal.run(exact, model, out=tmp_path, **settings)
    assert len(calls) == len(pd.read_csv(tmp_path / "runs.csv")) + 1
    pd.testing.assert_frame_equal(result.summary(), osscal.run(exact, model, **settings).summary())
    np.testing.assert_allclose(result.summary()["mean"], [2.0, 0.7], atol=0.01)
    assert len(osscal.simulate(exact, result.follow_up(runs=2), decay)) == 2 * 12

    sites = pd.DataFrame({"x": [3.0, 3.0, 1.5], "t": [1.25, 0.75, 3.0]})
    planned = osscal.design(exact, sites=sites, extend=osscal.design(exact, sites=sites, runs=10))
    planned = osscal.design(exact, sites=sites, extend=planned, runs=30)
    assert dict(zip(planned.x, planned.t, strict=True)) == {3.0: "[0.75 1.25]", 1.5: "[3]"}
    found = result.predict(osscal.simulate(exact, planned, decay))
    assert found[["x", "t"]].to_numpy().tolist() == [[3, 0.75], [3, 1.25], [1.5, 3]]
    np.testing.assert_allclose(found["mean"], decay(found.x, found.t, 2.0, 0.7), atol=0.02)
    nearest = osscal.simulate(exact, osscal.design(exact, sites=sites[2:][["x"]] + 0.2), decay)
    assert set(nearest.t) == set(TIMES[2.0])


def test_the_commands_count_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FIELD.to_csv("field.csv", index=False)
    (tmp_path / "new.csv").write_text("x,t\n3,1\n3,2.5\n")
    (tmp_path / "line.py").write_text("def f(x, t, a, k):\n    return a * t + k * x\n")
    (tmp_path / "study.toml").write_text(
        'field = "field.csv"\ninputs = ["x"]\nalong = "t"\noutputs = ["y"]\n'
        'parameters = { a = [1, 3], k = [0.2, 2] }\n[simulator]\nfunction = "line.py:f"\n'
    )
    for more in ([], ["--sites", "new.csv"]):
        assert main(["design", "study.toml", "--runs", "3", "--out", "design.csv", *more]) == 0
    assert main(["simulate", "study.toml", "design.csv", "--out", "runs.csv"]) == 0
    assert "Made 3 runs; runs.csv has 3\n" in capsys.readouterr().out
    assert pd.read_csv("runs.csv").t.tolist() == ["[1 2.5]"] * 3
