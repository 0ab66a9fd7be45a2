from pathlib import Path

import pandas as pd

from cqrspark import ConformalQuantileModel
from cqrspark.conformal import columns as listed
from cqrspark.conformal.columns import Output
from cqrspark.workflows.rows import not_features as earlier_outputs

STORED = Path(__file__).parents[1] / "released/format_1"


def test_a_listed_column_appears_everywhere_by_its_name(spark, monkeypatch):
    width = Output("width", lambda b: b.intervals.upper - b.intervals.lower, per_level=True)
    longer = (listed.STATUS, listed.PREDICTION, width, listed.LOWER, listed.UPPER)
    for module in (listed, earlier_outputs):
        monkeypatch.setattr(module, "OUTPUTS", longer)
    model = ConformalQuantileModel.load(STORED / "keys")
    names = ["k_interval_status", "k_prediction", "k_width_90", "k_lower_90", "k_upper_90"]
    scored = model.predict_pandas(pd.read_parquet(STORED / "rows.parquet"))
    in_spark = model.transform(spark.read.parquet(str(STORED / "rows.parquet")))
    assert model.output_cols == list(scored) == in_spark.columns[-5:] == names
    assert scored["k_width_90"].equals(scored["k_upper_90"] - scored["k_lower_90"])
    assert earlier_outputs.earlier_outputs(names)[0] == sorted(names)
