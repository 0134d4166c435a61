"""Reading [errors], limits, scales and logarithmic inputs, and refusing their mistakes."""

import gzip

import numpy as np
import pandas as pd
import pytest

import osscal

FIELD = pd.DataFrame(
    {
        "id": [7, 8, 9, 10],
        "x": [1.0, 2.0, 3.0, 4.0],
        "lab": ["A", "B", "A", "B"],
        "day": ["2024-01-01", "2024-01-03", "2024-02-01", "2024-02-01T12:00"],
        "sd": [0.1, 0.2, -0.1, 0.1],
        "gap": [1, np.nan, 2, 3],
        "y": [1.1, 1.9, 3.2, 4.0],
        "w": [1.0, np.nan, 2.0, 2.5],
    }
)
ROOT = np.random.default_rng(0).standard_normal((4, 4))
COVARIANCE = (ROOT @ ROOT.T).round(6)
PAIR = {"outputs": {"pair": ["y", "w"]}}


def study(field=FIELD, **changes):
    settings = {"site": "id", "inputs": ["x"], "outputs": ["y", "w"], "parameters": {"a": [0, 2]}}
    return osscal.Study(field=field, **settings | changes)


def term(**keys):
    return study(errors={"e": keys})._data.errors[0]


def changed(i, j, value, *, both=True):
    matrix = COVARIANCE.copy()
    matrix[i, j] = value
    matrix[j, i] = value if both else matrix[j, i]
    return matrix


def test_levels_dates_and_columns_are_read_where_their_outputs_were_measured():
    found = term(outputs="w", shared_by="lab", along="day", scale="gap * x", sd=2)
    assert (found.levels, found.level.tolist()) == (("A", "B"), [0, 0, 0, 1])
    assert found.positions.tolist() == [0, 2, 31, 31.5]
    assert found.outputs == ("w",)
    assert term().outputs == ("y", "w")


NOT_DEFINITE = np.array([[1, 0.9, -0.9, 0], [0.9, 1, 0.9, 0], [-0.9, 0.9, 1, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sd": -1}, r"errors\.e: sd .* cannot be negative"),
        ({"sd": "sd"}, r"row 3, column 'sd': an sd cannot be negative"),
        ({"shared_by": "labs"}, r"errors\.e: .* no column 'labs'.*'lab'"),
        ({"shared": "lab"}, "shared_by"),
        ({"along": "lab"}, r"row 1, column 'lab': 'A' is not a number"),
        ({"along": "gap"}, r"row 2, column 'gap': it is missing"),
        ({"sd": "estimated"}, "to estimate sd leave it out"),
        ({"scale": 0.02}, "is an sd"),
        ({"length": 3}, "name that column under along"),
        ({"along": "x", "length": 0}, "above 0"),
        ({"outputs": ["z"]}, "'z'"),
        ({"scale": "log(x - 2)"}, r"row 1, column 'x': .* has no value"),
        ({"scale": "0 * x"}, "0 at every test"),
        ({"scale": "__import__('os').getcwd()"}, "cannot be read"),
        ({"scale": "x.real"}, "cannot be read"),
        ({"scale": "a"}, "no column 'a'"),
        ({"from_runs": True, "sd": 1}, "remove sd"),
        ({"covariance": COVARIANCE, "shared_by": "lab"}, "remove shared_by"),
        ({"covariance": COVARIANCE[:3]}, "3 rows of 4 cells, and must be square"),
        ({"covariance": np.eye(5)}, "5 rows of 5 cells.* 4 rows of the tests"),
        ({"covariance": changed(2, 0, 9, both=False)}, "row 1, column 3: it is not symmetric"),
        ({"covariance": changed(1, 1, -2)}, "row 2, column 2: a variance cannot be negative"),
        ({"covariance": changed(1, 3, np.nan)}, "row 2, column 4: it is missing"),
        ({"covariance": changed(0, 1, 99)}, "row 1, column 2: it is not positive semi-definite"),
        ({"covariance": NOT_DEFINITE}, r"row \d, column \d: .*eigenvalue of -0.8"),
        ({"covariance": "absent.csv"}, "cannot read the covariance absent.csv"),
    ],
)
def test_a_mistaken_term_is_refused_with_its_cause(keys, cause):
    with pytest.raises(osscal.InputError, match=cause):
        term(**keys)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"errors": {"shared_by": "lab"}}, "a name of its own"),
        ({"noise": {"y": 0}}, "It may be 0 where"),
        ({"noise": {"y": 0}, "errors": {"e": {"shared_by": "lab"}}}, "row 3.*error of its own"),
        ({"noise": {"y": 0}, "errors": {"e": {"scale": "x - 2"}}}, "row 2.*error of its own"),
        ({"noise": {"y": 0}, "errors": {"e": {"covariance": np.ones((4, 4))}}}, "singular"),
        ({"noise": {"y": 0}, "errors": {"e": {"along": "x"}}, "noise_tails": 4}, "'y' has none"),
        (
            {
                "site": None,
                "errors": {"e": {"covariance": pd.DataFrame(np.eye(4), None, [2, 1, 3, 4])}},
            },
            "out of order",
        ),
        (
            {"field": FIELD.replace("2024-02-01", "1/2/24"), "errors": {"e": {"along": "day"}}},
            "row 3.*no date",
        ),
        ({"errors": {"e": {"from_runs": True}}, "stochastic": False}, "needs a random simulator"),
        (PAIR | {"errors": {"e": {"outputs": ["y"]}}}, "name the whole group"),
        (PAIR | {"errors": {"e": {"scale": "model"}}}, "a group of its own"),
        (PAIR | {"errors": {"e": {"sd": 1}}, "log_outputs": "y"}, "a group of its own"),
        (PAIR | {"field": FIELD.assign(y=["<2", 1, 2, 3])}, "row 1, column 'y': it is a limit"),
        (PAIR | {"discrepancy_scale": "model"}, "a group of its own"),
        ({"field": FIELD.assign(lab="A"), "errors": {"e": {"shared_by": "lab"}}}, "give sd"),
        ({"field": FIELD.assign(x=["<2", 1, 2, 3])}, "only a measured output"),
        ({"noise_tails": 0.5}, "from 1 up"),
        ({"noise_tails": "estimate"}, "'estimated'"),
        ({"discrepancy_scale": "gap"}, "input under discrepancy_scale"),
        ({"discrepancy_scale": "x", "discrepancy": "none"}, "needs a bias"),
        ({"log_inputs": ["y"]}, "input under log_inputs"),
        ({"field": FIELD.assign(x=[1, 0, 2, 3]), "log_inputs": "x"}, "row 2, column 'x': .*zero"),
    ],
)
def test_a_mistaken_study_is_refused_with_its_remedy(changes, cause):
    with pytest.raises(osscal.InputError, match=cause):
        study(**changes)


LABELLED = pd.DataFrame(COVARIANCE, FIELD.id.tolist(), FIELD.id.tolist())
WRITERS = {
    "bare.txt": lambda path: np.savetxt(path, COVARIANCE, header="a comment"),
    "header.csv": lambda path: pd.DataFrame(COVARIANCE).to_csv(path, index=False),
    "spaced.csv": lambda path: path.write_text(
        "sep=,\n" + LABELLED.to_csv().replace("\n", "\n,,,,\n")
    ),
    "labelled.csv": LABELLED.to_csv,
    "r.txt": lambda path: LABELLED.to_csv(path, sep=" ", index_label=False),
    "commas.csv": lambda path: LABELLED.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "tabs.tsv": lambda path: LABELLED.to_csv(path, sep="\t", decimal=","),
    "packed.gz": lambda path: path.write_bytes(gzip.compress(LABELLED.to_csv().encode())),
    "book.xlsx": LABELLED.to_excel,
    "table.parquet": lambda path: LABELLED.rename(columns=str).to_parquet(path),
    "array.npy": lambda path: np.save(path, COVARIANCE),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_covariance_file_is_read_beside_its_study_less_the_excluded_rows(name, tmp_path):
    WRITERS[name](tmp_path / name)
    FIELD.to_csv(tmp_path / "field.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'field = "field.csv"\nsite = "id"\noutputs = ["y"]\nparameters.a = [0, 1]\nexclude = [8]\n'
        f'[errors.known]\ncovariance = "{name}"\n'
    )
    data = osscal.Study.from_toml(tmp_path / "study.toml")._data
    np.testing.assert_allclose(data.errors[0].covariance, COVARIANCE[np.ix_([0, 2, 3], [0, 2, 3])])
    assert ("covariance", name) in [(each.role, each.name) for each in data.files]


def test_a_covariance_in_another_order_than_the_tests_is_refused():
    np.testing.assert_allclose(term(covariance=LABELLED).covariance, COVARIANCE)
    with pytest.raises(osscal.InputError, match="another order"):
        term(covariance=LABELLED.iloc[::-1, ::-1])


def test_a_key_under_a_term_is_sent_above_the_sections(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        'field = "f.csv"\noutputs = ["y"]\nparameters.a = [0, 1]\n[errors.e]\nnoise_tails = 4\n'
    )
    with pytest.raises(osscal.InputError, match=r"'noise_tails' stands under \[errors.e\]"):
        osscal.Study.from_toml(path)


def test_limits_keep_their_rows_through_several_files_and_exclusions(tmp_path):
    (tmp_path / "a.csv").write_text("id;x;y;w\n1;1;<0,5;≥ 2\n2;2;1,5;1\n3;3;>9;\n", "utf-8")
    more = pd.DataFrame({"id": [4, 5], "x": [4, 5], "y": ["<=-1e-3", 2.5], "w": [1, "> 7"]})
    found = study([tmp_path / "a.csv", more], exclude=[3])
    assert found._data.tests.y.tolist() == [[0.5, 2], [1.5, 1], [-1e-3, 1], [2.5, 7]]
    assert found._data.tests.censored.tolist() == [[-1, 1], [0, 0], [-1, 0], [0, 1]]
    assert found._data.tests.row.tolist() == [0, 1, 3, 4]


def test_a_first_row_of_limits_alone_is_no_row_of_units():
    tests = study({"y": ["<0.5", 1, 2]}, site=None, inputs=[], outputs=["y"])._data.tests
    assert tests.censored.ravel().tolist() == [-1, 0, 0]


@pytest.mark.parametrize(
    ("x", "is_logged"),
    [
        (np.geomspace(1, 1e5, 31), True),
        ([1, 10, 100], True),
        ([0.25, 0.5, 1, 2, 4, 8, 16, 32], True),
        (np.linspace(0.01, 10, 30), False),
        (np.geomspace(1, 30, 10), False),
        ([0, 1, 10, 100, 1000], False),
    ],
)
def test_an_input_is_logged_by_default_only_if_it_is_spread_over_decades(x, is_logged):
    settings = {"field": {"x": x, "y": np.ones(len(x))}, "site": None, "outputs": ["y"]}
    found = study(**settings)
    assert ("log_inputs_chosen" in [each.code for each in found.warnings]) == is_logged
    scale = np.log(x) if is_logged else np.array(x)
    np.testing.assert_allclose(
        found._data.sites.x[:, 0], (scale - scale[0]) / np.ptp(scale), atol=1e-12
    )
    assert not study(**settings, log_inputs=[])._data.inputs[0].log
