"""Text that holds numbers, dates or differently spelt categories."""

import logging
import math
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cqrspark.data.encoding import Encoding
from cqrspark.data.inference import read_as
from cqrspark.data.kind import Feature
from cqrspark.data.text.categories import TextCounts
from cqrspark.data.text.hashing import identities
from cqrspark.data.text.numbers import NumberText
from cqrspark.lake.csv.cells import CsvOptions, split_cells
from cqrspark.lake.csv.column_use import ColumnUse
from cqrspark.lake.csv.values import typed_table
from tests.tables import covered, fit, fit_and_score, scored

pytestmark = pytest.mark.core
NAN = math.nan


def read(texts, zone="UTC"):
    return read_as(Feature("x", "text"), TextCounts.of(pa.array(texts)), zone, drop_ids=True)


def encoded(feature, *texts):
    return Encoding((feature,), "UTC").matrix({"x": pa.array(texts, pa.string())})[:, 0].tolist()


@pytest.mark.parametrize(
    ("pattern", "later", "number"),
    [
        ("{}.5", " -12.25 ", -12.25),
        ("{}.5", "1e3", 1000),
        ("{} CC", "1248 cc", 1248),
        ("{}.4 kmpl", "23.4kmpl", 23.4),
        ("${},200", "-$1,234,567.5", -1234567.5),
        ("{},5 €", "1.234,5 €", 1234.5),
        ("{}%", "7", 7),
        ("{} CC", "1.2 L", NAN),
        ("{}.5", "unknown", NAN),
        ("{}.5", "", NAN),
    ],
)
def test_numbers_in_text(pattern, later, number):
    feature = read([pattern.format(n) for n in range(1, 100)])
    np.testing.assert_equal(encoded(feature, later, None), [number, NAN])


@pytest.mark.parametrize(
    "codes",
    [
        [f"{n:05}" for n in range(400, 500)],
        [f"+4930{n}" for n in range(123400, 123500)],
        [f"{n}{chr(65 + n % 26)}{chr(65 + n % 7)}" for n in range(100, 300)],
        [f"SKU-{n}" for n in range(100)],
        ["1", "2", "3"],
        ["1Fam", "1Fam", "2fmCon", "Duplex", "Twnhs"],
    ],
)
def test_codes_stay_categories(codes):
    assert read(codes * 3).kind == "text"


@pytest.mark.parametrize("pattern", ["{}", "row {}"])
def test_an_id_that_never_repeats_is_left_out(pattern):
    assert read([pattern.format(n) for n in range(1000)]) is None


def test_a_number_in_text_is_as_good_as_the_number(spark, caplog):
    rng = np.random.default_rng(0)
    size = rng.integers(600, 3000, 5000)
    numbers = pd.DataFrame({"engine": size, "label": size / 100 + rng.normal(size=5000)})
    numbers["id"] = range(5000)  # As a key, it gives both fits the same split.
    with caplog.at_level(logging.INFO, "cqrspark"):
        model, from_text = fit_and_score(
            spark, numbers.assign(engine=[f"{n} CC" for n in size]), key_cols="id"
        )
    assert "Read as numbers in text, beside 'cc': engine" in caplog.text
    assert from_text["width"].equals(fit_and_score(spark, numbers, key_cols="id")[1]["width"])
    assert from_text["width"].mean() < 3.6

    tonight = pd.DataFrame({"engine": ["n/a", "1.2 L", None, " ", "900 CC"], "label": 0.0})
    with pytest.warns(UserWarning, match="counts as missing: 2 in 'engine'"):
        found = scored(model, tonight)["prediction"]
    assert found[:4].nunique() == 1
    assert found[4] == pytest.approx(9, abs=0.5)
    assert scored(model, tonight.assign(engine=900))["prediction"][0] == found[4]


@pytest.mark.parametrize(
    ("trained", "real", "numbers"),
    [
        (["1%", "7%", "59%"], [0.01, 0.07, 0.59, -0.07, 0, 1, 7], [1, 7, 59, -7, 0, 1, 7]),
        (["0,5 %", "2,3 %", "5 %"], [0.005, 0.023, 0.5, 2.3], [0.5, 2.3, 0.5, 2.3]),
        (["0.1%", "80%", "250%"], [0.001, 0.8, 2.5, 80], [0.1, 80, 250, 80]),
        (["0%"], [0, 0.07], [0, 0.07]),
        (["1 kg", "7 kg", "59%"], [0.07], [0.07]),
    ],
)
def test_a_real_number_among_percentages_may_be_a_fraction(trained, real, numbers):
    column = NumberText().from_pandas(pd.Series(real), "UTC")
    assert encoded(read(trained * 2), *column.to_pylist()) == numbers


def test_percentages_score_alike_as_text_and_from_a_csv_file(spark, caplog):
    rng = np.random.default_rng(0)
    rate = rng.integers(1, 60, 1000)
    texts = ["none" if each == 30 else f"{each}%" for each in rate]
    rows = pd.DataFrame({"rate": texts, "label": rate + rng.normal(size=1000)})
    model, later = fit(spark, rows, learner="linear"), rows[rate != 30].reset_index(drop=True)
    cells = split_cells(later.to_csv(index=False), "f.csv", CsvOptions())
    with caplog.at_level(logging.INFO, "cqrspark"):
        from_file = typed_table(cells, "f.csv", CsvOptions(), ColumnUse()).table.to_pandas()
    assert "'rate' holds percentages, so 7% is read as 0.07" in caplog.text
    assert scored(model, from_file)["prediction"].equals(scored(model, later)["prediction"])


def test_iso_text_is_read_on_the_models_clock():
    feature = read(["2024-01-01T10:00:00", "2024-01-02 11:30"], "Europe/Oslo")
    noon = pd.Timestamp("2024-07-01 12:00").timestamp()
    texts = ["2024-07-01 12:00", "2024-07-01T10:00:00Z", "2024-07-01T05:00:00.5-05:00"]
    np.testing.assert_equal(encoded(feature, *texts, "2024-02-30", "soon"), [noon] * 3 + [NAN] * 2)


def test_later_dates_in_text_are_covered(spark):
    rng = np.random.default_rng(0)
    days = pd.to_datetime("2023-01-01") + pd.to_timedelta(rng.integers(0, 700, 6000), "D")
    label = 10 * (days.weekday > 4) + rng.normal(size=6000)
    rows = pd.DataFrame({"day": days.strftime("%Y-%m-%d"), "label": label})
    later = scored(fit(spark, rows[days < "2024-09"]), rows[days >= "2024-09"])
    assert covered(later) > 0.86
    assert later["width"].mean() < 3.7


def test_an_unseen_spelling_falls_back_to_its_folded_match():
    feature = read(["Lyon"] * 4 + ["lyon "] * 3 + ["Gießen"] * 2)
    found = encoded(feature, "Lyon", "lyon ", "LYON", " GIESSEN", "Nice")
    np.testing.assert_equal(found, [0, 1, 0, 2, NAN])


def decomposed(*texts):
    return [unicodedata.normalize("NFD", text) for text in texts]


def test_both_forms_of_an_accent_are_one_category():
    towns = ["KÖLN", "Köln", "Malmö", "서울", "Йошкар-Ола"]
    both = read([*towns, *decomposed(*towns)])
    assert both.vocabulary == tuple(sorted(towns))
    for feature in (both, read(towns * 2), read(decomposed(*towns) * 2)):
        for later in (towns, decomposed(*towns)):
            assert encoded(feature, *later) == [0, 1, 2, 4, 3]
        np.testing.assert_equal(
            encoded(feature, *decomposed("MALMÖ ", "Malmo"), None), [2, NAN, NAN]
        )


def test_an_older_vocabulary_keeps_both_forms_and_finds_the_one_that_it_lacks():
    older = replace(read(["a", "a"]), vocabulary=("Köln", *decomposed("Köln", "Malmö")))
    assert encoded(older, "Köln", *decomposed("Köln", "KÖLN"), "Malmö", "MALMÖ") == [0, 1, 1, 2, 2]


def test_both_forms_of_an_accent_are_one_unit():
    feature = read(decomposed(*(f"{n} pièces" for n in range(1, 100))))
    assert encoded(feature, "3 pièces", *decomposed("4 pièces")) == [3, 4]


def test_only_a_composed_hash_is_the_same_for_both_forms():
    texts = pa.array(["x", "Café", *decomposed("Café", "CAFÉ"), None])[1:]
    counts = {"exact": 3, "folded": 2, "composed exact": 2, "composed folded": 1}
    for identity, count in counts.items():
        *hashes, null = identities(texts, identity)
        assert len(set(hashes)) == count and math.isnan(null)


def test_a_texts_hash_depends_on_nothing_but_the_text():
    texts = pa.array(["ab", "ba", None, "", "AB ", "ab"])
    exact, folded = identities(texts, "exact"), identities(texts, "folded")
    assert len({*exact[[0, 1, 3, 4]]}) == 4
    assert math.isnan(exact[2])
    assert folded[0] == folded[4] == exact[5] == identities(texts[5:], "exact")[0]
    assert exact[0] == 6485623833232407  # saved models hold these
