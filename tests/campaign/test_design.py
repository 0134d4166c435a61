import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import osscal
from osscal._campaign.designs.hypercube import maximin_hypercube
from osscal._cli import main
from simulators import FIELD, SETTINGS, plain, write_study


def study(**changes):
    return osscal.Study(**({"field": FIELD} | SETTINGS | changes))


def unit_points(design, site):
    return (design.loc[design.site == site, ["a", "b"]].to_numpy() - [1, -1]) / 2


def is_latin(points):
    return (np.arange(len(points)) == np.sort(np.floor(points * len(points)), axis=0).T).all()


@pytest.mark.parametrize(("count", "dimension"), [(10, 2), (40, 2), (200, 4), (30, 15)])
def test_hypercube_beats_the_best_of_many_random_ones(count, dimension):
    points = maximin_hypercube(count, np.empty((0, dimension)), np.random.default_rng(0))
    assert is_latin(points)
    rival = qmc.LatinHypercube(dimension, scramble=False, seed=0)
    assert pdist(points).min() > max(pdist(rival.random(count)).min() for _ in range(100))


def test_hypercube_reaches_the_optimum_of_a_small_case():
    """Of the 5,040 hypercubes of 7 points in the plane, the best keep √8 slices apart."""
    points = maximin_hypercube(7, np.empty((0, 2)), np.random.default_rng(0))
    assert pdist(7 * points, "sqeuclidean").min() == pytest.approx(8)


def test_sites_share_one_seeded_hypercube_unless_told_not_to():
    design = osscal.design(study(), runs=12)
    assert list(design) == ["run", "site", "x", "a", "b"]
    assert design.run.tolist() == list(range(1, 37))
    assert design.x.tolist() == np.repeat(FIELD["x"], 12).tolist()
    assert is_latin(unit_points(design, 1))
    np.testing.assert_array_equal(unit_points(design, 1), unit_points(design, 3))
    assert design.equals(osscal.design(study(), runs=12))
    assert not design.equals(osscal.design(study(), runs=12, seed=1))
    own = osscal.design(study(), runs=12, shared=False)
    assert is_latin(unit_points(own, 3))
    assert not np.isin(unit_points(own, 1), unit_points(own, 3)).any()


@pytest.mark.parametrize("shared", [True, False])
def test_extension_keeps_the_old_rows_and_fills_their_gaps(shared):
    first = osscal.design(study(), runs=15, shared=shared)
    longer = osscal.design(study(), extend=first, shared=shared)
    assert longer[:45].equals(first)
    assert longer.run.tolist() == list(range(1, 91))
    old, points = unit_points(first, 2), unit_points(longer, 2)
    assert is_latin(points)
    rival = qmc.LatinHypercube(2, seed=0)
    assert pdist(points).min() > max(pdist([*old, *rival.random(15)]).min() for _ in range(100))


def test_extension_gives_a_new_test_the_runs_of_the_others():
    fewer = osscal.design(study(exclude=[2]), runs=6)
    design = osscal.design(study(), runs=6, extend=fewer.drop(columns=["run", "x"]))
    assert design[:12].equals(fewer)
    assert sorted(unit_points(design, 2).tolist()) == sorted(unit_points(design, 1).tolist())


def test_new_sites_and_text_inputs_without_a_key():
    keyless = study(field=FIELD | {"gas": ["=air", "N2", "N2"]}, site=None, inputs=["x", "gas"])
    sites = pd.DataFrame({"gas": ["=air", "N2"], "x": [0.3, 0.7]})
    first = osscal.design(keyless, runs=2, sites=sites)
    design = osscal.design(keyless, runs=5, sites=sites, extend=first)
    assert list(design) == ["run", "x", "gas", "a", "b"]
    assert design.value_counts(["gas", "x"]).to_dict() == {("=air", 0.3): 5, ("N2", 0.7): 5}


@pytest.mark.parametrize(
    ("field", "changes", "header"),
    [
        (
            {"Run": FIELD["site"], "failure": FIELD["w"]},
            {"site": "Run", "outputs": ["y", "failure"]},
            "run_,Run,x,a,b,y,failure,failure_",
        ),
        (
            {"run": ["p", "q", "r"]},
            {"site": "test", "rename": {"run": "test"}},
            "run_,test,x,a,b,y,w,failure",
        ),
        ({}, {"rename": {"y": "w", "w": "y"}}, "run,site,x,a,b,w,y,failure"),
        ({}, {"site": "x"}, "run,x,a,b,y,w,failure"),
    ],
)
def test_the_users_names_come_first(tmp_path, field, changes, header):
    changes = {"field": FIELD | field} | changes
    design, out = osscal.design(study(**changes), runs=4), tmp_path / "runs.csv"
    for part in (design[:5], design):
        runs = osscal.simulate(study(**changes), part, lambda x, a, b: (a * x, b), out=out)
    assert out.read_text().splitlines()[0] == ",".join(runs) == header
    for source in (out, runs):
        sites = study(runs=source, **changes)._data.sites
        np.testing.assert_allclose(sites.y[:, 1], 2 * sites.u[:, 1] - 1, atol=1e-12)


def test_bad_requests_are_refused():
    design = osscal.design(study(), runs=3)
    for options, cause in [
        ({"runs": 0}, "at least 1"),
        ({"runs": 10**6}, "at most"),
        ({"runs": 3, "extend": design}, "counts the old ones"),
        ({"extend": design.assign(run=1)}, "row 2, column 'run'"),
        ({"extend": design.assign(x=7.0)}, "made for these sites"),
        ({"extend": design.assign(site=9)}, "at one of the sites"),
        ({"extend": design.assign(a=np.nan)}, "row 1, column 'a'"),
    ]:
        with pytest.raises(osscal.InputError, match=cause):
            osscal.design(study(), **options)


def test_command_needs_no_runs_and_overwrites_only_a_design(tmp_path, capsys):
    path, out = write_study(tmp_path), tmp_path / "design.csv"
    command = ["design", str(path), "--out"]
    assert main([*command, str(out), "--runs", "5"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(out), osscal.design(path, runs=5), rtol=1e-14)
    assert main([*command, str(out), "--extend", str(out)]) == 0
    assert len(osscal.simulate(path, out, plain, out=tmp_path / "runs.csv")) == 30
    for name in ("runs.csv", "field.csv", "study.toml"):
        before = (tmp_path / name).read_bytes()
        assert main([*command, str(tmp_path / name)]) == 1
        assert "not a design" in capsys.readouterr().err
        assert (tmp_path / name).read_bytes() == before
    path.write_text(path.read_text().partition("parameters")[0] + 'parameters = ["a", "b"]')
    assert osscal.design(path, runs=3).a.between(1, 3).all()  # the ranges are those of the runs
