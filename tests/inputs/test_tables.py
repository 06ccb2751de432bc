import csv
import gzip
import io
import json

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from palm_engine.core.errors import InputError
from palm_engine.inputs import tables
from palm_engine.inputs.files.numbers import parse_number
from palm_engine.inputs.tables import read_table
from palm_engine.inputs.tables.columns import Column

CLEAN = "policy,help,cost\ncafé,0.5,1234.5\nb,0.75,-3\nc,1.5,10\n"
RECORDS = [
    {"policy": "café", "help": 0.5, "cost": 1234.5},
    {"policy": "b", "help": 0.75, "cost": -3},
    {"policy": "c", "help": 1.5, "cost": 10},
]
COLUMNS = {key: [record[key] for record in RECORDS] for key in RECORDS[0]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="results.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def assert_is_the_clean_table(table):
    assert (table.ids, table.objectives) == (("café", "b", "c"), ("help", "cost"))
    assert table.values.tolist() == [[0.5, 1234.5], [0.75, -3], [1.5, 10]]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "quoted decimal commas": 'policy,help,cost\ncafé,"0,5","1234,5"\nb,"0,75",-3\nc,"1,5",10\n',
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "title": "Results\n" + CLEAN,
    "padded title": "Results;;\n;;\n" + EUROPEAN + ";;\n;;\n",
    "title as wide as the table": "Results, second try, final\n\n" + CLEAN,
    "title with a year": "Sweep,2024\nBy,me\n\n" + CLEAN,
    "title with commas over semicolons": "Results, second try, final\n" + EUROPEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n  \n"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "spaces": CLEAN.replace(",", " , "),
    "spaces round quotes": CLEAN.replace("café,", '"café" , '),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "index column": ",policy,help,cost\n0,café,0.5,1234.5\n1,b,0.75,-3\n2,c,1.5,10\n",
    "unnamed ids": CLEAN.removeprefix("policy"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "totals": CLEAN + "Total,2.75,1241.5\n",
    "joined to itself": CLEAN + CLEAN,
    "notes": "policy,help,cost,notes\ncafé,0.5,1234.5\nb,0.75,-3,slow\nc,1.5,10,\n",
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_as_people_save_it_is_the_clean_table(read, how):
    assert_is_the_clean_table(read(SAVED[how]))


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS, indent=2),
        "\n\n".join(map(json.dumps, RECORDS)),
        "// made by hand\n" + json.dumps({"note": "x", "results": RECORDS}),
        json.dumps(COLUMNS),
        json.dumps({key: dict(enumerate(cells)) for key, cells in COLUMNS.items()}),
        json.dumps({"columns": list(COLUMNS), "index": [0, 1, 2], "data": [list(r.values()) for r in RECORDS]}),
        json.dumps({record["policy"]: {"help": record["help"], "cost": record["cost"]} for record in RECORDS}),
        json.dumps([{key: str(cell) for key, cell in record.items()} for record in RECORDS]),
    ],
)
@pytest.mark.parametrize("name", ["results.json", "results.jsonl"])
def test_json_layouts(read, text, name):
    assert_is_the_clean_table(read(text, name))


def test_parquet(read, tmp_path):
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table(COLUMNS), tmp_path / "made")
    whole = (tmp_path / "made").read_bytes()
    assert_is_the_clean_table(read(whole, "results.parquet"))
    with pytest.raises(InputError, match="not a whole Parquet file"):
        read(whole[:-20], "results.parquet")


def test_a_code_page_is_guessed_with_a_warning(read):
    guessed, named = read(CLEAN.encode("cp1252")), read(CLEAN.encode("cp1252"), encoding="cp1252")
    assert_is_the_clean_table(guessed)
    assert_is_the_clean_table(named)
    assert "read as cp1252, which gives 'café'" in guessed.warnings[0]
    assert not named.warnings


@pytest.mark.parametrize("cell", ["", "n/a", "NaN", "inf", "1e999", "#DIV/0!", "about 3", "0.7.5", "10²", "1_0"])
@pytest.mark.parametrize("others", ["a,1,2,3\n", "a,1,2,3\n\nc,4,5,6\n"])
def test_one_bad_cell_is_named_and_does_not_make_a_text_column(read, cell, others):
    rows, lines = others.count(",") // 3, others.count("\n")
    with pytest.raises(InputError, match=rf"row {rows + 1} \(line {lines + 2}\), column 'y'"):
        read(f"id,x,y,z\n{others}b,1,{cell},3\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,z\noops,2,3\n4,5,6\n7,8,9\n", r"row 1 \(line 2\), column 'x': 'oops'"),
        ("x,y\nn/a,n/a\n4,5\n7,8\n", r"row 1 \(line 2\), column 'x'"),
        ("x,y\nn/a,n/a\n\n4,5\n7,8\n", r"row 1 \(line 2\), column 'x'"),
        ("id,x,y,z\na,1,2,3 ms\nb,2,1,4 ms\n", "column 'z': '3 ms'"),
        ("id,x,y,model\na,1,2,m\nb,2\n", r"row 2 \(line 3\), column 'y': the cell is empty"),
        ('id,x,y\na,"1,234",2\nb,5,1\n', "row 1 .*column 'x': '1,234' may be 1234 or 1.234"),
        ("id,x,y\na,1,2\nb,1,5,2\nc,3,1\n", "line 3: 4 cells"),
        ('id,x,y\n"a,1,2\nb,2,1\n', "line 2: a quote is not closed"),
        ("1,2\n3,4\n", "line 1: numbers where the column names belong"),
        ("a,1,2\nb,3,4\n", "add a header row"),
        ("a,grpo,1,2\nb,soup,3,4\n", "add a header row"),
        ("id,x,y\na,0,5,0,7\nb,0,1,0,9\n", "line 2: 5 cells"),
        ("id,x,X\na,1,2\n", "2 columns are named 'x'"),
        ("id,x,y\na,1,2\na,2,1\n", "row 2 .*'a' is also that of row 1"),
        ("id,x,y\na,1,2\n,2,1\n", "row 2 .*give the policy an id"),
        ("id,x,y\na,1,2\nb,2,1\nTotal,9,9\n", "looks like a row of totals"),
        ("id,x\na,1\n", "at least two objectives"),
        ("id,x,y\n", "is empty"),
        ("", "is empty"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        ('{"x": 1, "y": 2}\n{"x": 2}\n', r"row 2 \(line 2\), column 'y': the cell is empty"),
        ('[{"x": 1, "y": NaN}]', "row 1, column 'y': nan is not"),
        ('[{"x": 1, "y": 2}, {"x": 1, "y": true}]', "row 2, column 'y': True is not"),
        ('[{"x": 1, "y": 2},\n]', "line 2: not valid JSON.*remove the comma"),
        ('{"x": 1, "y": 2}\n{"x": 1, "y', "line 2: not valid JSON"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(InputError, match=message) as error:
        read(content)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("x;y\n1,234;1\n2,345;2\n", [1.234, 2.345]),
        ("x,y\n1.234,1\n2.345,2\n", [1.234, 2.345]),
        ("x;y\n1.234;1,5\n999;2\n", [1234, 999]),
        ('x,y\n"1,234",1.5\n999,2\n', [1234, 999]),
        ("x,y\n50%,1\n7.5%,2\n", [50, 7.5]),
    ],
)
def test_other_cells_settle_the_decimal_mark(read, content, column):
    assert read(content).values[:, 0].tolist() == column


def test_ids_are_the_first_text_column_or_row_numbers(read):
    assert read("x,y\n1,2\n\n1,2\n").ids == ("1", "2")
    assert read("x,y\n1,2\n").ids == ("1",)
    assert read("rate;rank,x,y\n1e-4;8,1,2\n1e-5;8,2,1\n").ids == ("1e-4;8", "1e-5;8")
    assert read("x,size,y,note\n1,7b,2,p\n2,13b,1,q\n").ids == ("7b", "13b")
    assert read("id,x,y\n001,1,2\n002,2,1\nbase,0,0\n").ids == ("001", "002", "base")
    assert read('[{"id": "7", "r": {"x": 1, "y": 2}}]').ids == ("7",)
    counted = read("id,x,y\n1,1,2\n2,2,1\n")
    assert counted.objectives == ("id", "x", "y")
    assert "'id' is numeric" in counted.warnings[0]


def test_objectives_and_directions_can_be_named(read):
    table = read("id,Help Score,junk,cost\na,1,n/a,3\nb,2,5,4\n", objectives=["cost", "help_score"], minimize=["COST"])
    assert (table.objectives, table.minimized) == (("cost", "Help Score"), (True, False))
    assert table.values.tolist() == [[3, 1], [4, 2]]
    for options, message in [
        ({"minimize": ["cots"]}, "--minimize.*did you mean 'cost'"),
        ({"objectives": ["help", "help"]}, "named twice"),
        ({"objectives": ["help", "policy"]}, "row 1 .*column 'policy'"),
    ]:
        with pytest.raises(InputError, match=message):
            read(CLEAN, **options)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read(CLEAN)
    monkeypatch.setattr(tables, "MAX_BYTES", 2**20)
    for content in (b"1" * (2**20 + 1), gzip.compress(b"1" * 2**21)):
        with pytest.raises(InputError, match="limit of 1 MiB"):
            read(content)


def test_the_public_fronts(shared_data):
    paths = sorted((shared_data / "fronts").glob("*.csv"))
    assert paths
    for path in paths:
        assert np.array_equal(read_table(path).values, np.loadtxt(path, delimiter=",", skiprows=1))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(st.text('ab ,;"\t\n|'), *[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    delimiter=st.sampled_from(",;\t"),
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, rows, delimiter):
    rows = [(f"p{index}{text}.", x, y) for index, (text, x, y) in enumerate(rows)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("id", "x", "y"), *rows])
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    path.write_bytes(text.getvalue().encode())
    table = read_table(path)
    assert [(name, *values) for name, values in zip(table.ids, table.values.tolist(), strict=True)] == rows


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    cell=st.text("0129.e-+", max_size=8) | st.from_regex(r"-?[0-9]{1,4}\.[0-9]{2,4}(e-?[0-9]{1,3})?", fullmatch=True)
)
def test_the_quick_way_to_read_a_column_agrees_with_the_careful_one(cell):
    # That is a mean with its spread, which is no single number.
    assume("+-" not in cell)
    expected = np.array([parse_number(cell) or (None, None)], dtype=float)
    assert np.array_equal(Column("x", [cell], typed=False).numbers, expected, equal_nan=True)
