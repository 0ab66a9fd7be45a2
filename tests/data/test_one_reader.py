"""A CSV file's cell and a text feature are read by the same code."""

import numpy as np
import pyarrow as pa
import pytest

from cqrspark.data.encoding import Encoding
from cqrspark.data.kind import Feature
from cqrspark.lake.csv.cells import CsvOptions
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.lake.csv.reader import split_files
from cqrspark.lake.csv.values import typed_table


def as_cell(text):
    options = CsvOptions(decimal=".")
    cells = split_files(iter([("f.csv", f"a;b\n{text};1\n{text};2\n".encode())]), "f.csv", options)
    return typed_table(cells, "f.csv", options, ColumnUse()).table["a"]


def as_feature(text, kind, **how):
    return Encoding((Feature("a", kind, **how),), "UTC").matrix({"a": pa.array([text])})[0, 0]


@pytest.mark.parametrize(
    ("text", "number"),
    [("1’234.5", 1234.5), ("-$1,200", -1200), ("$\u22125", -5), ("1 000 €", 1000), ("2e3", 2000)],
)
def test_a_number(text, number):
    assert as_cell(text)[0].as_py() == number
    assert as_feature(text, "number_text", vocabulary=("", "$", "€"), spelling=".") == number


def test_two_signs_make_no_number():
    assert as_cell("--5").type == pa.string()
    assert np.isnan(as_feature("--5", "number_text", vocabulary=("",), spelling="."))


@pytest.mark.parametrize(
    ("text", "seconds"), [("1970-01-01T23:59:60Z", 86_400), ("1970-01-01 02:00+01:30", 1800)]
)
def test_a_time(text, seconds):
    assert as_cell(text).cast(pa.int64())[0].as_py() == seconds * 10**6
    assert as_feature(text, "timestamp_text", spelling="UTC") == seconds
