"""The same table, saved in many ways, reads as the same values."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osscal._study.tables import Request, read_table, site_key, text, write_csv
from osscal._study.tables.cells import escape_formula, unescape_formula
from osscal._support.errors import InputError

REQUEST = Request(numbers=("x", "y"), labels=("gas",))
PLAIN = "gas,x,y\nair,1.5,-200\nhélium,0.25,NA\n"
FRAME = pd.DataFrame({"gas": ["air", "hélium"], "x": [1.5, 0.25], "y": [-200, np.nan]})


@pytest.fixture
def read(tmp_path):
    def read(content, request=REQUEST):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, "field", request)

    return read


def cells(table, name):
    column = table.labels[name]
    return [column.texts[code] for code in column.codes]


def assert_is_the_sample(table):
    assert cells(table, "gas") == ["air", "hélium"]
    np.testing.assert_array_equal(table.numbers["x"], [1.5, 0.25])
    np.testing.assert_array_equal(table.numbers["y"], [-200, np.nan])
    np.testing.assert_array_equal(table.rows, [0, 1])


SPELLINGS = {
    "plain": PLAIN,
    "gzip": gzip.compress(PLAIN.encode()),
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "windows line ends": PLAIN.replace("\n", "\r\n"),
    "old mac line ends": PLAIN.replace("\n", "\r"),
    "decomposed accent": PLAIN.replace("é", "e\u0301"),
    "tabs": PLAIN.replace(",", "\t"),
    "aligned": "  gas     x    y\n  air   1.5 -200\nhélium 0.25   NA\n",
    "semicolons": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": PLAIN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": 'gas,x,y\nair,"1,5",-200\nhélium,"0,25",\n',
    "title that names the columns": "x y gas\n\n# a remark, with, commas\n" + PLAIN,
    "numpy header": "# " + PLAIN.replace(",", " "),
    "blank rows and comments": "gas,x,y\n\nair,1.5,-200\n,,\n# next day\nhélium,0.25,#N/A\n  \n",
    "r write.csv": '"","gas","x","y"\n"1","air",1.5,-200\n"2","hélium",0.25,NA\n',
    "r write.table": '"gas" "x" "y"\n"1" "air" 1.5 -200\n"2" "hélium" 0.25 NA\n',
    "spaces and case": " Gas , X ,y\n air , 1.5 , -200\n hélium , 0.25 , NaN \n",
    "fortran": "gas,x,y\nair,1.5D+00,-2.0d2\nhélium,2.5D-01,NaN\n",
    "trailing separators": "gas,x,y\nair,1.5,-200,\nhélium,0.25,,\n",
    "unnamed last column": "gas,x,y,\nair,1.5,-200,first\nhélium,0.25,,second\n",
    "r write.table, unquoted": "gas x y\n1 air 1.5 -200\n2 hélium 0.25 NA\n",
    "unused columns": 'gas,note,x,y,note\nair,"two\n\nlines, here",1.5,-200,\nhélium,5",0.25,,b',
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_spellings(read, spelling):
    assert_is_the_sample(read(SPELLINGS[spelling]))


def test_typed_sources(tmp_path):
    FRAME.to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["x"]}).to_excel(book, sheet_name="notes")
        FRAME.assign(x=["1,5", 0.25]).to_excel(book, sheet_name="tests", startrow=3)
    nullable = FRAME.astype({"gas": "category", "x": "float32", "y": "Int64"})
    columns = {name: FRAME[name].to_numpy() for name in FRAME}
    files = [tmp_path / "t.parquet", tmp_path / "t.xlsx"]
    for source in (*files, FRAME, FRAME.set_index("gas"), FRAME.astype(object), nullable, columns):
        assert_is_the_sample(read_table(source, "field", REQUEST))


def test_missing_extra_is_named(tmp_path, monkeypatch):
    FRAME.to_parquet(tmp_path / "t.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"osscal\[parquet\]"):
        read_table(tmp_path / "t.parquet", "field", REQUEST)


def test_code_page_follows_the_requested_names(read):
    table = read("газ,x\nазот,1\n".encode("cp1251"), Request(("x",), ("газ",)))
    assert cells(table, "газ") == ["азот"]
    assert [notice.code for notice in table.notices] == ["encoding_assumed"]


def test_exact_names_beat_loose_ones(read):
    table = read("T,t,Flow rate\n1,2,3\n", Request(("t", "T", "q"), rename=(("flow_rate", "q"),)))
    assert {name: values[0] for name, values in table.numbers.items()} == {"T": 1, "t": 2, "q": 3}


def test_whole_rows_that_start_with_a_hash_are_reported(read):
    table = read("gas,x,y\n#12,1,2\n# air,3,4\nair,5,6\n")
    assert cells(table, "gas") == ["#12", "air"]
    assert [notice.code for notice in table.notices] == ["hash_rows"] * 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + PLAIN + "air,oops,1\n", "line 6, column 'x': 'oops' is not a number"),
        ("gas,x,y\nair,True,1\n", "'True' is not a number"),
        ("gas\tx\ty\nair\t1,234\t5\n", "'1,234' is not a number"),
        ("gas;x;y\nair;1,5;2,5\nair;1.234;5\n", "line 3.*'1.234'.*decimal comma"),
        (PLAIN + "air,1.", "line 4: 2 cells where the header has 3"),
        ("gas,x,y\n1,1,5,2\n2,2,5,3\n", "line 2: 4 cells"),
        ("gas x y\nair 1 2\nair 3\n", "line 3: 2 cells"),
        (PLAIN + '"air,1,2\nair,1,2\n', "line 4: a quote is not closed"),
        (PLAIN + PLAIN.replace("x,y", "y,x"), "line 4, column 'x'"),
        ("gas,x,y,x\nair,1,2,3\n", "both stand for 'x'"),
        ("gass,x,y\nair,1,2\n", "no column 'gas': did you mean 'gass'"),
        ("0.178,0.27\n0.356,0.22\n", "has no header"),
        ("gas,x,y\n", "no rows"),
        ("\n", "is empty"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "cut short"),
        (b"PK\x03\x04 not a workbook", "damaged"),
        (b"PAR1 not parquet", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a table"),
    ],
)
def test_refusals_are_one_line_and_name_the_file(read, content, message):
    with pytest.raises(InputError, match=message) as raised:
        read(content)
    assert "table.csv" in str(raised.value) and "\n" not in str(raised.value)


def test_blocks_join_and_keep_line_numbers(read, monkeypatch):
    monkeypatch.setattr(text, "_HEAD_CHARACTERS", 40)
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 25)
    gases = ["a\nb" if i % 11 == 10 else f"g{i % 3}" for i in range(50)]
    content = pd.DataFrame({"gas": gases, "x": range(50), "y": 1}).to_csv(index=False)
    table = read(content)
    assert cells(table, "gas") == gases
    np.testing.assert_array_equal(table.numbers["x"], np.arange(50))
    with pytest.raises(InputError, match=f"line {len(content.splitlines()) + 1},"):
        read(content + "air,?,1\n")


def test_a_file_beyond_the_memory_at_hand_is_refused(read, monkeypatch):
    monkeypatch.setattr("osscal._support.resources.available_memory", lambda: 2_000_000)
    with pytest.raises(InputError, match=r"about 50,000 rows.*GB"):
        read("gas,x,y\n" + "air,1,2\n" * 50_000)


def test_site_keys():
    assert {site_key(cell) for cell in (7, 7.0, "007", " 7.00", "7.000e+00", np.float32(7))} == {
        "7"
    }
    unchanged = ["70", "12E3", "A07", "-3", "1.25", "123456789012345678901234567890123"]
    assert [site_key(key) for key in unchanged] == unchanged


@settings(derandomize=True, database=None)
@given(st.text("'=+-@\t a1"))
def test_the_formula_escape_is_undone_exactly(cell):
    assert unescape_formula(escape_formula(cell)) == cell


def test_written_tables_read_back_exactly(tmp_path):
    labels = ["=1+1", "'=x", "'plain", "@a", "-3", "-x", 'a,"b"', "# one", "a;b"]
    rng = np.random.default_rng(0)
    values = rng.normal(size=900) * 10.0 ** rng.integers(-20, 20, size=900)
    frame = pd.DataFrame({"+gas": labels * 100, "x": values})
    before = frame.copy()
    for name in ("t.csv", "t.csv.gz"):
        write_csv(frame, tmp_path / name)
        table = read_table(tmp_path / name, "runs", Request(("x",), ("+gas",)))
        assert cells(table, "+gas") == labels * 100
        np.testing.assert_array_equal(table.numbers["x"], values)
    pd.testing.assert_frame_equal(frame, before)
    assert len(list(tmp_path.iterdir())) == 2


def test_formulas_are_neutralised_and_numbers_are_not():
    file = io.StringIO()
    write_csv(pd.DataFrame({"=a": ["=1+1", "-3", None], "b": [-1.5, np.nan, 2]}), file)
    assert file.getvalue() == "'=a,b\n'=1+1,-1.5\n-3,\n,2.0\n"
