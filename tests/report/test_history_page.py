"""The nightly job's page, from rows of its history."""

import pandas as pd

from cqrspark.report.history_page import render

NIGHT = dict.fromkeys(("reason", "refit", "drift", "broken_feed", "alert"))
NIGHT |= {"model_id": "0" * 12, "rows_written": 7, "level": 0.9, "by": "period"}
NIGHT |= {"rows": 100, "mean_width": 2.0, "interval_score": 3.0}


def test_a_period_counts_as_it_was_last_judged_and_texts_stay_text():
    rows = [
        {"as_of": "2", "slice": "1", "coverage": 0.1, "drift": "Drift in '<script>'."},
        {"as_of": "3", "slice": "1", "coverage": 0.9, "refit": "refused", "reason": "Worse."},
        {
            "as_of": "3",
            "slice": "2",
            "coverage": 0.5,
            "rows": 300,
            "refit": "refused",
            "reason": "Worse.",
        },
        {"as_of": "4", "by": "overall", "rows": 0, "broken_feed": "3", "alert": "Held <b>back."},
    ]
    page = render(pd.DataFrame([NIGHT | row for row in rows]), "<i>", whole_page=True)
    assert "<td>400</td><td>60.0%</td>" in page
    assert "The night of 4 needs attention." in page
    assert "<td>3</td><td>refit refused</td><td>Worse.</td>" in page
    assert not any(tag in page for tag in ("<script>", "<b>", "<i>"))
