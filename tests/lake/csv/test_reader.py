import bz2
import datetime as dt
import gzip
import io
import zipfile

import pytest

from cqrspark import DataError
from cqrspark.lake.csv.cells import CsvOptions
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.lake.csv.reader import split_files
from cqrspark.lake.csv.values import typed_table
from cqrspark.settings import Settings

pytestmark = pytest.mark.core

CLEAN = """id,city,price,rooms,sold
007,Köln,1234.5,3,2024-01-31
010,"São Paulo, SP",-0.25,,2024-02-01
123,Málaga,80,4,2024-03-05
"""
EXPECTED = {
    "id": ["007", "010", "123"],
    "city": ["Köln", "São Paulo, SP", "Málaga"],
    "price": [1234.5, -0.25, 80.0],
    "rooms": [3, None, 4],
    "sold": [dt.date(2024, 1, 31), dt.date(2024, 2, 1), dt.date(2024, 3, 5)],
}
GERMAN = """id;city;price;rooms;sold
007;Köln;1.234,5;3;31.01.2024
010;São Paulo, SP;-0,25;;01.02.2024
123;Málaga;80;4;05.03.2024
"""


def parse(data, use, **options):
    data, chosen = data.encode() if isinstance(data, str) else data, CsvOptions.of(options)
    return typed_table(split_files(iter([("f.csv", data)]), "f.csv", chosen), "f.csv", chosen, use)


def read(data, kinds=None, **options):
    return parse(data, ColumnUse().with_kinds(kinds or {}), **options).table.to_pydict()


def zipped(name):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(name), CLEAN)
    return buffer.getvalue()


def with_dates(*dates):
    text = CLEAN
    for old, new in zip(["2024-01-31", "2024-02-01", "2024-03-05"], dates, strict=True):
        text = text.replace(old, new)
    return text


SAVED = {
    "clean": CLEAN,
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2 -1": bz2.compress(CLEAN.encode(), 1),
    "zip": zipped("a.csv"),
    "zip of a file without a name": zipped(""),
    "semicolons": GERMAN,
    "sep line": "sep=;\r\n" + GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "title": "Sales, 2024\n\n" + CLEAN,
    "padded title": "Sales;;;;\n;;;;\n" + GERMAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,\n"),
    "padded": GERMAN.replace(";", " ; "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "thousands": CLEAN.replace("1234.5", '"$1,234.50"'),
    "us dates": with_dates("1/31/2024", "2/1/2024", "3/5/2024"),
    "compact dates": with_dates("20240131T000000", "20240201T000000", "20240305T000000"),
    "month names": with_dates("31-Jan-24", '"Feb 1, 2024"', "5 March 2024"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(name):
    assert read(SAVED[name]) == EXPECTED


def test_quoted_newlines_times_and_flags():
    found = read('note,at,utc,ok\n"a\r\nb",1/31/2024 1:05 PM,2024-01-01T01:00:00+02:00,TRUE\n')
    assert found == {
        "note": ["a\nb"],
        "at": [dt.datetime(2024, 1, 31, 13, 5)],
        "utc": [dt.datetime(2023, 12, 31, 23, tzinfo=dt.timezone.utc)],
        "ok": [True],
    }


@pytest.mark.parametrize(
    ("text", "message", "remedy", "expected"),
    [
        (
            "x\n1\n2\noops\n",
            "line 4, column 'x': 'oops'.*null_values",
            {"null_values": "oops"},
            [1, 2, None],
        ),
        ("x\n1\n2\noops\n", "text_cols", {"text_cols": "x"}, ["1", "2", "oops"]),
        ("x,y\n01/02/2024,1\n", "date_order", {"date_order": "dmy"}, [dt.date(2024, 2, 1)]),
        ("x;y\n1.234;1\n", r"input_options\.decimal", {"decimal": ","}, [1234]),
        ('x,y\n"1,234",1\n', r"input_options\.decimal", {"decimal": "."}, [1234]),
        ("x,y\na,1\nTotal,1\n", "line 3.*skip_footer", {"skip_footer": 1}, ["a"]),
        ("x,y\na,1\nTotal,1\n", "row of totals", {"skip_footer": 0}, ["a", "Total"]),
        ("x\ty\n1.234\t1\n", r"input_options\.decimal", {"decimal": "."}, [1.234]),
        ('x,y\n1,"a\n2,b"\n', "multiline", {"multiline": True}, [1]),
        ("1,,,\n2,3,4,5\n", "skip_rows|header=false", {"header": False}, [1, 2]),
        ("1,2\n3,4\n", "header=false", {"header": False}, [1, 3]),
    ],
)
def test_ambiguity_names_an_option_that_settles_it(text, message, remedy, expected):
    with pytest.raises(DataError, match=message):
        read(text)
    assert next(iter(read(text, **remedy).values())) == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n3\n4,5\n", "line 3 has 1 cells"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        ("a,b\n1,2,3\n4,5,6\n7,8,9\n", "line 2 has 3 cells"),
        ('a,b\n1,"x\n2,y\n', "line 2: a quote is never closed"),
        ("a,A\n1,2\n", "2 columns named 'a'"),
        ("d,x\n2024-01-01,1\n2024-01-02,1\n2024-02-30,1\n", "line 4.*among dates"),
        ("a,b\nKöln,Zürich Málaga".encode() + b"\xe9\n", "line 2: the text is not UTF-8"),
        ('a,b,c\n1,"Big box,3\n2,small,4\n4,"tall",6\n', "line 2: a quote joins 3 lines"),
        (gzip.compress(b"a,b\n" * 99, mtime=0)[:12] + b"junk" * 9, "cannot be unpacked"),
        (b"PK\x03\x04junk", "cannot be unpacked"),
        (b"a,b\n\x00\x01,2\n1,2\n", "not a text file"),
        pytest.param(zipped("a.csv")[:40] + zipped("a.csv")[60:], "cannot be unpacked", id="cut"),
        pytest.param("a" + "," * 20_000 + "\n1\n", "the limit is 20,000", id="wide"),
        pytest.param("a" + "," * 9999 + "\n1" * 1000, "9,999 empty cells", id="padded"),
    ],
)
def test_no_row_is_silently_lost(data, message):
    with pytest.raises(DataError, match=message):
        read(data)


def test_a_model_decides_the_kind_of_its_columns():
    found = read("code,n\n12,007\n", kinds={"code": "text", "N": "number"})
    assert found == {"code": ["12"], "n": [7]}


def test_an_unnamed_index_and_a_column_of_lists():
    assert read(",y\na,1\nb,2\n") == {"_c0": ["a", "b"], "y": [1, 2]}
    assert read('price,tags\n1.459,"1,2"\n')["price"] == [1.459]


def test_many_dates_are_dates_and_many_codes_are_not():
    days = [dt.date(2020, 1, 1) + dt.timedelta(i) for i in range(900)]
    codes = [f"{i}-A7-3" for i in range(900)]
    lines = (f"{day},{code}\n" for day, code in zip(days, codes, strict=True))
    assert read("day,code\n" + "".join(lines)) == {"day": days, "code": codes}


def test_words_among_dates_leave_the_column_text(caplog):
    text = "seen,label\n" + "2024-01-31,1\n2024-02-01,2\nnot recorded,3\n" * 20
    with caplog.at_level("INFO", "cqrspark"):
        assert read(text)["seen"][:3] == ["2024-01-31", "2024-02-01", "not recorded"]
    assert "'seen' holds words such as 'not recorded' among dates, and stays text" in caplog.text
    for role in ({"time_col": "seen"}, {"key_cols": ["seen", "shop"]}):
        with pytest.raises(DataError, match="among dates"):
            parse(text, ColumnUse.of_settings(Settings(**role)))


def test_other_code_pages():
    text = "город,x\n" + "Москва и область,1\nНижний Новгород,2\nСанкт-Петербург,3\n" * 3
    assert read(text.encode("cp1251")) == read(text)
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["a"] == ["Łódź"]


def test_a_long_file_comes_in_one_piece():
    """Each piece would be a task of its own on a cluster."""
    typed = parse("price,day\n" + "1.50,2024-01-31\n" * 3000, ColumnUse())
    whole = typed.table.append_column("as typed", typed.cells["price"])
    assert [len(batch) for batch in whole.to_batches()] == [3000]
