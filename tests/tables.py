"""Small tables and models whose right answers can be worked out on paper."""

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor
from cqrspark.saved import model_format
from cqrspark.spark import compat, runtime

QUANTILES = ["lo", "med", "hi"]


def frame(spark, columns, partitions=2):
    table = pa.table(dict(columns))
    # pandas 1 holds every time in nanoseconds, which Spark lacks.
    fields = (
        f.with_type(pa.timestamp("us", f.type.tz)) if str(f.type).startswith("timestamp[ns") else f
        for f in table.schema
    )
    table = table.cast(pa.schema(fields))
    if runtime.is_connect(spark) or spark.version < "4" or not len(table):
        return compat.from_arrow(spark, table).repartition(partitions)
    # Each batch then is a partition, and no query has to shuffle the rows or hold them in its plan.
    batches = {
        "spark.sql.execution.arrow.localRelationThreshold": "0",
        "spark.sql.execution.arrow.maxRecordsPerBatch": str(-(-len(table) // partitions)),
    }
    with runtime.temporary_conf(spark, batches):
        return compat.from_arrow(spark, table.combine_chunks())


def banded(spark, triples, **columns):
    lo, med, hi = (pa.array(values, pa.float64()) for values in zip(*triples, strict=True))
    return frame(spark, {"lo": lo, "med": med, "hi": hi, **columns})


def ladder(spark, rows, partitions=2):
    """Labels 1..n, with every quantile 0."""
    zeros = [F.lit(0.0).alias(name) for name in QUANTILES]
    return spark.range(1, rows + 1, numPartitions=partitions).select(
        F.col("id").cast("double").alias("label"), *zeros
    )


def keyed_ladder(spark, keys, copies):
    """Each row of a ladder so many times, with its label as the key `k`."""
    rows = ladder(spark, keys * copies)
    return rows.withColumns(dict.fromkeys(["label", "k"], F.ceil(F.col("label") / copies)))


def calibrated(rows, **settings):
    return ConformalQuantileRegressor(quantile_cols=QUANTILES, **settings).fit(rows)


def score(spark, model, *triples, **columns):
    rows = banded(spark, triples or [(0, 0, 0)], **columns, n=range(len(triples) or 1))
    return sorted(model.transform(rows).collect(), key=lambda row: row.n)


def interval(row, level=90):
    return row[f"lower_{level}"], row[f"upper_{level}"]


def shops_pandas(rows, seed=0, shift=0.0):
    """The noise grows with `size`, and `city` shifts the label."""
    rng = np.random.default_rng(seed)
    size, city = rng.random(rows), rng.integers(0, 3, rows)
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "size": size,
            "staff": rng.integers(1, 9, rows),
            "city": np.array(["Oslo", "Köln", "Lima"], object)[city],
            "day": (np.datetime64("2024-01-01") + rng.integers(0, 4, rows)).astype(object),
            "label": 10 * size + 3 * city + (0.2 + 2 * size) * rng.normal(size=rows) + shift,
        }
    )


def shops(spark, rows, seed=0, shift=0.0, partitions=2):
    return frame(spark, shops_pandas(rows, seed, shift), partitions)


def products_and_truth(rows, products, seed=0, unlike=0.0):
    """The rows, and their labels' centres and deviations. The products' levels deviate by 5."""
    rng = np.random.default_rng(seed)
    levels, deviations = rng.normal(0, 5, products), np.exp(rng.normal(0, unlike, products))
    product, x = rng.integers(0, products, rows), rng.random(rows)
    centre, deviation = levels[product] + 3 * x, deviations[product]
    table = pd.DataFrame({"product": product, "x": x, "label": rng.normal(centre, deviation)})
    return table, centre, deviation


def products_pandas(rows, products, seed=0):
    return products_and_truth(rows, products, seed)[0]


def by_id(scored):
    return compat.collect_arrow(scored).to_pandas().sort_values("id", ignore_index=True)


def covered(scored, level=90):
    return scored["label"].between(scored[f"lower_{level}"], scored[f"upper_{level}"]).mean()


def fit(spark, rows, **settings):
    """The estimator's fit of a pandas frame."""
    return ConformalQuantileRegressor(**settings).fit(frame(spark, rows, 1))


def scored(model, rows):
    """The rows with their outputs and their `width`."""
    rows = pd.concat([rows, model.predict_pandas(rows)], axis=1)
    return rows.assign(width=rows["upper_90"] - rows["lower_90"])


def fit_and_score(spark, rows, fresh=3000, **settings):
    """The last rows are the fresh ones. The model is saved and loaded before it scores them."""
    model = reloaded(fit(spark, rows[:-fresh], **settings))
    return model, scored(model, rows[-fresh:])


def reloaded(model):
    saved = model_format.dumps(model._contents)
    return ConformalQuantileModel(model_format.loads(saved, "a model", trust_code=True))
