import io
import itertools
import json
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rs_gym
from rs_gym.tables import cells

LONG = "name,value\nCafé,1.5\nNA,-2\n007,300\nCafé,2.25\nNA,4e-3\n"
WIDE = "Café,NA,007\n1.5,-2,300\n2.25,4e-3\n"
AS_IT_IS = ["no-summaries", "real-extremes"]
CLEAN = {"Café": [1.5, 2.25], "NA": [-2, 0.004], "007": [300]}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "results"

    def run(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return {name: list(values) for name, values in rs_gym.read_table(path, **options).items()}

    return run


def numbered(text):
    return "".join(f"{k or ''},{line}\n" for k, line in enumerate(text.splitlines()))


SAVED = {
    "a byte order mark": lambda t: t.encode("utf-8-sig"),
    "tabs": lambda t: t.replace(",", "\t"),
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda t: re.sub(r"(\d)\.(\d+)", r'"\1,\2"', t),
    "sep hint": lambda t: "sep=;\n" + t.replace(",", ";"),
    **{
        repr(end): lambda t, end=end: t.replace("\n", end)
        for end in ("\r\n", "\r", "\r\r\n", "\n\n")
    },
    "no last newline": str.strip,
    "title": lambda t: "Trial of 2024,,\n,,\n" + t,
    "title with a comma": lambda t: "Trial, in March\n" + t.replace(",", ";"),
    "empty rows and columns": lambda t: "\n" + "".join(f",{line},,\n,,\n" for line in t.split()),
    "spaces": lambda t: t.replace(",", " , ").replace("name", " NAME"),
    "row numbers": numbered,
    "Markdown": lambda t: "".join(
        f"| {line.replace(',', ' | ')} |\n" + "|---|:--|\n" * (k == 0)
        for k, line in enumerate(t.split())
    ),
    "minus sign and split accents": lambda t: t.replace("-2", "−2").replace("é", "e\u0301"),
}


@pytest.mark.parametrize("text", [LONG, WIDE])
@pytest.mark.parametrize("how", SAVED)
def test_however_it_was_saved_it_reads_as_the_clean_file(read, text, how):
    assert read(SAVED[how](text)) == CLEAN


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("Name,Value\n1,5\n2,6\n1,7\n", {}, {"1": [5, 7], "2": [6]}),
        ("0.1,0.10,1e3\n5,6,7\n", {}, {"0.1": [5], "0.10": [6], "1e3": [7]}),
        ("run,a,b\n1,5,6\n2,7,8\n", {}, {"a": [5, 7], "b": [6, 8]}),
        ('"a","b"\n"1",5,6\n"2",7,8\n', {}, {"a": [5, 7], "b": [6, 8]}),
        ("Exported:,today\na,b,c\n5,6,7\n", {}, {"a": [5], "b": [6], "c": [7]}),
        ("day,a,b,note\nMon,5,6,ok\n", {"wide": True}, {"a": [5], "b": [6]}),
        ("k,X ,y\n1,a,2\n1,b,\n", {"alternative": "x", "value": " Y"}, {"a": [2], "b": []}),
        ("a;b\n1.234,5;1 000\n", {}, {"a": [1234.5], "b": [1000]}),
        ("a;b\n1,234;5\n", {}, {"a": [1.234], "b": [5]}),
        ("a\tb\n1,234\t5\n", {"decimal": "."}, {"a": [1234], "b": [5]}),
        ("m,y\na,1\nb,2\nTotal,3\n", {}, {"a": [1], "b": [2]}),
        ("a,b\n1,2\nlate,4\n", {"where": "@value!=late"}, {"a": [1], "b": [2, 4]}),
        ("m,t,k\na,6,2\nb,8,4\n", {"value": "t/k"}, {"a": [3], "b": [2]}),
        ('"m" "y"\n"p" "a b" 1.5\n"q" "c" 2\n', {}, {"a b": [1.5], "c": [2]}),
        ("   name  test score\n  a b     1,5\n    c       2\n", {}, {"a b": [1.5], "c": [2]}),
        ("m:y\na:1\nb:2\n", {"delimiter": ":"}, {"a": [1], "b": [2]}),
        ("m,y,out\na,1,3;3\nb,2,7;9\n", {"alternative": "m"}, {"a": [1], "b": [2]}),
        ('plan,revenue\na,-$12.50\nb,"$1,250.00"\n', {}, {"a": [-12.5], "b": [1250]}),
        ("plan;Umsatz\na;12,50 €\nb;1.250,00 €\n", {}, {"a": [12.5], "b": [1250]}),
        ("a,b\n850 ns,1.5 µs\n", {}, {"a": [850], "b": [pytest.approx(1500)]}),
        ("a (ms),b (s)\n850,1.5\n", {}, {"a (ms)": [850], "b (s)": [1500]}),
        ("m,time,unit\na,850,ms\nb,1.5,s\n", {}, {"a": [850], "b": [1500]}),
        ("m,score\na,3.1 ± 0.2\nb,3.4 +/- 0.3\n", {}, {"a": [3.1], "b": [3.4]}),
        ("arm,visitors,conversions\na,90,\nb,80,\n", {}, {"a": [], "b": []}),
        ("model,seed,accuracy\na,1,\nb,1,\n", {}, {"a": [], "b": []}),
        ("size,y\n7B,1\n13B,2\n", {}, {"7B": [1], "13B": [2]}),
        ("m,score\na,C\na,I\nb,C\n", {"value": "score=C"}, {"a": [1, 0], "b": [1]}),
        ("m,x,z\na,1,2\nb,2,0\n", {"value": "x", "trials": "x+z"}, {"a": [1, 0, 0], "b": [1, 1]}),
        ("m,y,k\na,1,2\na,4,1\nb,2,0\n", {"weight": "k"}, {"a": [1, 1, 4], "b": []}),
        ("m,y,y\na,1,2\nb,3,4\n", {"value": "@3"}, {"a": [2], "b": [4]}),
        ("Łódź;b\n5;6\n".encode("cp1250"), {"encoding": "cp1250"}, {"Łódź": [5], "b": [6]}),
    ],
)
def test_layouts_and_numbers(read, content, options, expected):
    assert read(content, **options) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a\n1\n2\n", "two or more columns"),
        ("name,value\na,1\na,2\n", "at least 2 alternatives"),
        ("name,value\na,1\n\nb,-\nb,2\n", r"row 4, column 2 \('value'\): '-' is not a number"),
        ("a,b\n1,2\n3,inf\n", "row 3, column 2"),
        ("a,b\n1,2\n3,1e999\n", "row 3, column 2.*beyond"),
        ("a,b\n1,2\n3,5%\n", "row 3, column 2"),
        ("a;b\n1,5;2.5\n", "row 2, column 2.*decimal mark"),
        ("a\tb\n1,234\t5\n", "row 2, column 1.*decimals or thousands"),
        ("a;b\n1.234;950\n", "decimals or thousands"),
        ("name,value\na,1,5\nb,2,5\n", "row 2, column 3.*beyond the header"),
        ("name,value\n,1\nb,2\n", "row 2, column 1.*no name"),
        ('name,value\na,1\n"b,2\nb,3\n', "row 3 has a quote"),
        ("a,a\n1,2\n", "used twice"),
        ("a,,b\n1,2.5,3\n", "column 2: its name is missing"),
        ("a,1\nb,2\na,3\n", "needs a header"),
        ("name,value\na,1\nb,2\nTotal,4\n", "row 4.*summary"),
        ("model,n,accuracy\na,90,80 (1.3)\nb,90,81 (1.2)\n", "row 2, column 3.*not a number"),
        ("dose,growth\n1,0.3\n2,0.5\n1,0.2\n2,0.9\n", "ambiguous"),
        ("Tag,a,b\nMon,5,6\nDie,4,7\n", "ambiguous"),
        ('[{"name": "a", "value": 1},\n {"name": "b", "value": 2}', "line 2 is not valid JSON"),
        ('{"name": "a", "value": 1}\n{"name": "b", "value": }', "line 2 is not valid JSON"),
        ('{"name": "a", "value": 1}\n[2]', "record 2 has no keys"),
        ("a b c\n1 2 3\n4   6\n", "row 3 has fewer cells"),
        ("plan,revenue\na,$12.50\nb,€12.00\n", "row 3.*is in €, and other results in \\$"),
        ("plan,time\na,5 ms\nb,7\n", "row 3.*in no unit"),
        ('{\n "a": [1, 2],\n "b": [3, 4]\n}', "JSON, not a table"),
        ("arm,visitors,conversions\na,10,2.5\nb,10,3\n", "row 2: the number of successes"),
        ("arm,n,mean,sd\na,3,1,-1\nb,3,1,1\n", "row 2: the deviation"),
        ("arm,mean,sd\na,1.5,1\nb,2.5,1\n", "--trials"),
        ("arm,visitors,clicks\na,1e9,5\nb,10,3\n", "limit of 20,000,000"),
        ("model,seed\na,1\nb,7\na,3\n", "not plain.*--alternative COLUMN"),
        ("user_id,score\n17,1.5\n17,2.5\n23,4\n", "not plain.*--alternative COLUMN"),
        ("name,value\néé,1\néé,2\n".encode() + b"\xff,3", "row 4 is not valid UTF-8"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0" + bytes(range(256)), "not "),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@given(
    st.lists(st.floats(-1e100, 1e100), min_size=2, max_size=8), st.sampled_from([",.", ";,", "\t."])
)
def test_numbers_come_back_exactly(read, values, marks):
    rows = [f"n{k}{marks[0]}{repr(x).replace('.', marks[1])}" for k, x in enumerate(values)]
    found = read("\n".join([f"name{marks[0]}value", *rows]), assume=AS_IT_IS)
    assert np.ravel(list(found.values())).tolist() == values


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "results.xlsx"
    for row in (["Title"], [], ["Café", "NA", 7], [1.5, "-2", 300], [2.25, 0.004]):
        book.active.append(row)
    book.create_sheet("Notes").append(["Who", "me"])
    book.save(path)
    table = rs_gym.read_table(path)
    assert ([list(v) for v in table.values()], table.skipped) == (list(CLEAN.values()), 1)
    assert list(table) == ["Café", "NA", "7"]
    for bad, message in (("#DIV/0!", "#DIV/0!"), ("=1+1", "formula"), (True, "True")):
        book.active["C5"] = bad
        book.save(path)
        with pytest.raises(ValueError, match=f"row 5, column 3.*{message}"):
            rs_gym.read_table(path)
    book.create_sheet("More").append([1, 2])
    book.save(path)
    with pytest.raises(ValueError, match="several sheets"):
        rs_gym.read_table(path)
    assert list(rs_gym.read_table(path, sheet="More")) == ["1", "2"]


def test_size_limits(read, monkeypatch):
    assert cells.MAX_ROWS > 2_000_000
    with pytest.raises(ValueError, match="limit of 5,000,000 rows"):
        read("a,b\n" * (cells.MAX_ROWS + 1))
    monkeypatch.setattr(cells, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="past the limit"):
        read(LONG)


@pytest.mark.parametrize(
    ("encoding", "header", "names"),
    [
        ("utf-16", "name,value", "Café tea"),
        ("utf-16-be", "name,value", "coffee tea"),
        ("utf-32", "name,value", "Café tea"),
        ("gbk", "品种,产量", "甲 乙"),
        ("gbk", "name,value", "小麦 玉米 水稻"),
        ("cp1250", "odmiana,plon", "Łódź Kraków"),
        ("cp1250", "odrůda,výnos", "Žatec Plzeň"),
        ("cp1250", "name,value", "Győr Pécs"),
        ("cp1253", "name,value", "Άλφα Βήτα"),
        ("cp1253", "όνομα,τιμή", "Αθήνα Πάτρα"),
        ("cp1251", "name,value", "да нет"),
        ("cp932", "名前,値", "東京 大阪"),
        ("cp1252", "name,value", "España Niño"),
        ("cp1252", "name,value", "Tromsø Bodø"),
        ("cp1252", "variété,rendement", "Blé Maïs"),
    ],
)
def test_another_encoding_must_be_named(read, encoding, header, names):
    rows = [f"{name},{k}.5" for k in range(2) for name in names.split()]
    content = "\n".join([header, *rows]).encode(encoding)
    with pytest.raises(ValueError, match="give --encoding"):
        read(content)
    assert list(read(content, encoding=encoding)) == names.split()


RECORDS = [
    {"model": model, "run": {"seed": seed, "split": split}, "score": score}
    for score, (model, seed, split) in enumerate(itertools.product("ab", (1, 2), ("train", "test")))
]


@pytest.mark.parametrize(
    ("where", "scores"),
    [
        ("run.split=test", [1, 3, 5, 7]),
        ({"run.split": "TEST", "run.seed": 2.0}, [3, 7]),
        (["run.split!=test", "run.seed<2"], [0, 4]),
        (["score=0", "score=5"], [0, 5]),
        (["@row>=4", "@row!=6", "@row<7"], [3, 4]),
    ],
)
def test_records_however_they_come_and_conditions_on_them(read, where, scores):
    texts = json.dumps(RECORDS, indent=1), json.dumps({"about": {}, "runs": RECORDS})
    found = [read(text, where=where) for text in (*texts, "\n".join(map(json.dumps, RECORDS)))]
    for table in (*found, rs_gym.read_table(RECORDS, where=where)):
        assert [*table["a"], *table["b"]] == scores


@pytest.mark.parametrize(
    ("where", "message"),
    [("run.split=tset", "did you mean 'test'"), ("model", "COLUMN=VALUE"), ("model<b", "numbers")],
)
def test_a_wrong_condition_is_named(where, message):
    with pytest.raises(ValueError, match=message):
        rs_gym.read_table(RECORDS, where=where)


def test_parquet(tmp_path, monkeypatch):
    (path := tmp_path / "t.parquet").write_bytes(b"PAR1\0\0")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pyarrow", None)
        with pytest.raises(ValueError, match="pip install pyarrow"):
            rs_gym.read_table(path)
    pytest.importorskip("pyarrow")
    with pytest.raises(ValueError, match="damaged"):
        rs_gym.read_table(path)
    pd.read_csv(io.StringIO(LONG), keep_default_na=False).to_parquet(path)
    assert {name: list(values) for name, values in rs_gym.read_table(path).items()} == CLEAN


@pytest.mark.parametrize("odd", ["", "NA", " 7.25 ", "1e3"])
def test_a_long_column_of_fractions_reads_as_a_short_one_does(read, odd):
    cells = [repr(x) for x in np.random.default_rng(0).normal(size=30_000).tolist()]
    cells[25_000] = odd
    text = "name,value\n" + "".join(f"{'ab'[k % 2]},{cell}\n" for k, cell in enumerate(cells))
    assert read(text, assume=AS_IT_IS)["a"] == [
        float(cell) for cell in cells[::2] if cell not in ("", "NA")
    ]
    with pytest.raises(ValueError, match=r"row 30002, column 2.*'x' is not a number"):
        read(text + "a,x\n")


@pytest.mark.parametrize("rows", [30, 60_000])  # past a size, pandas converts the numbers itself
def test_a_large_text_reads_as_a_small_one_does(read, rows):
    values = np.random.default_rng(0).normal(size=rows)
    lines = [
        f"{'07' if k % 2 else '7'};{x!r}".replace(".", ",") for k, x in enumerate(values.tolist())
    ]
    found = read("\n".join(["name;value", *lines, "7;NA"]))
    assert found == {"7": values[::2].tolist(), "07": values[1::2].tolist()}


def test_a_very_long_cell_in_a_column_that_is_not_used(read):
    rows = ["model,score,response", f'a,1.5,"{"word, " * 30_000}"', "b,2.5,x", "a,2,y", "b,3,z"]
    assert read("\n".join(rows)) == {"a": [1.5, 2], "b": [2.5, 3]}


@pytest.mark.parametrize("how", ["a frame", "Parquet"])
def test_typed_columns_keep_their_values(tmp_path, how):
    def table(frame, *columns, **options):
        if how == "Parquet":
            arrow, parquet = map(pytest.importorskip, ["pyarrow", "pyarrow.parquet"])
            bare = arrow.Table.from_pandas(frame).replace_schema_metadata()  # as others write it
            parquet.write_table(bare, frame := tmp_path / "t.parquet")
        return rs_gym.read_table(frame, *columns, **options)

    ids = [10**18 + k for k in range(4)]
    frame = pd.DataFrame(
        {
            "model": pd.array([*ids, None], "Int64"),
            "lr": np.float32([0.1, 0.1, 0.05, 0.2, 0.3]),
            "retries": pd.array([None] * 5, "Int64"),
            "score": [1.5, 2.25, 1.75, 2.5, 2.0],
        }
    )
    assert list(table(frame, "model", "score", where="model!=")) == list(map(str, ids))
    assert list(table(frame, "model", "score", where="lr<=0.1")) == list(map(str, ids[:3]))


def test_formulas_are_read_only_once_they_have_been_worked_out(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b"], ["=1+1", "=2+2"], ["=1+2", "=2+3"]):
        book.active.append(row)
    book.save(source := io.BytesIO())

    def saved(value, on_opening):
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
            for name in old.namelist():
                part = re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, old.read(name))
                new.writestr(name, part.replace(b'fullCalcOnLoad="1"', on_opening))
        return tmp_path / "t.xlsx"

    with pytest.raises(ValueError, match=r"row 2, column 1.*formula"):  # as XlsxWriter saves it
        rs_gym.read_table(saved(0, b'fullCalcOnLoad="1"'))
    assert rs_gym.read_table(saved(7, b""))["a"].tolist() == [7, 7]


def test_a_column_that_is_named_0_can_be_the_block():
    frame = pd.DataFrame([[1, "a", 0.5], [2, "a", 0.7], [1, "b", 0.2], [2, "b", 0.3]])
    table = rs_gym.read_table(frame, alternative=1, value=2, block=0)
    assert table.blocks == {"a": ["1", "2"], "b": ["1", "2"]}
