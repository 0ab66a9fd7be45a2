"""The start page runs, and prints what it shows."""

import re

import pytest

from tests.servers import ROOT

FLIGHTS = ROOT / "out/flights.csv.zip"
STEP = re.compile(r"```python\n(.*?)```\n```text\n(.*?)```", re.DOTALL)
VARYING = re.compile(r"[Mm]odel \w{12}|written to \S+|(time zone|fitted) .*|[-+|]{2,}")
NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*")


def words_and_numbers(text):
    text = VARYING.sub("", text).replace("|", " ")
    numbers = [float(number.replace(",", "")) for number in NUMBER.findall(text)]
    return NUMBER.sub("#", text).split(), numbers


@pytest.mark.slow
def test_each_step_prints_what_the_page_shows(spark, tmp_path, capsys):
    if not FLIGHTS.exists():
        pytest.skip("run make out/flights.csv.zip")
    page = (ROOT / "docs/start.md").read_text(encoding="utf-8")
    steps, names = STEP.findall(page), {}
    assert len(steps) == page.count("```python")
    for code, shown in steps:
        code = code.replace("out/flights.csv.zip", str(FLIGHTS))
        exec(code.replace("out/start", str(tmp_path)), names)
        words, numbers = words_and_numbers(capsys.readouterr().out)
        shown_words, shown_numbers = words_and_numbers(shown)
        assert words == shown_words
        # Another release of LightGBM grows slightly different trees.
        for number, expected in zip(numbers, shown_numbers, strict=True):
            assert number == pytest.approx(
                expected, rel=0.15, abs=0.02 if 0.5 < expected < 1 else 2
            )
    names["flights"].unpersist()
