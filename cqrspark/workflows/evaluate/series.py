"""What an evaluation shows of series: coverage by how much they sell, and a few of them drawn."""

from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from cqrspark.conformal.columns import PREDICTION, bound_names
from cqrspark.data.batch import Batch
from cqrspark.data.schema import Schema
from cqrspark.report.series import DrawnSeries
from cqrspark.saved.contents import ModelContents
from cqrspark.spark import shipping
from cqrspark.spark.aggregates import aggregate, collect
from cqrspark.spark.udf import batch_column
from cqrspark.transforms.series.state import SeriesState
from cqrspark.workflows.evaluate.slices import Slicing, by_ranges

# At most so many rows of a series are drawn, which are its earliest.
_DRAWN_ROWS = 400
# Its past is drawn for so many times as many steps, but for at least the second number.
_PAST_FACTOR, _LEAST_PAST = 3, 40


def series_in(model: ModelContents, schema: Schema) -> SeriesState | None:
    """The model's series, if the table has the columns that they read."""
    series, names = model.source.series, {feature.name for feature in schema.features}
    return series if isinstance(series, SeriesState) and names.issuperset(series.inputs) else None


def with_series(frame: DataFrame, schema: Schema, series: SeriesState) -> DataFrame:
    """The rows with the struct `series`: its `id`, its `volume`, and the row's time as `at`."""
    spark, inputs = frame.sparkSession, schema.batch(F.col, series.inputs)
    types = {"id": "long", "volume": "double", "at": "double"}
    found = batch_column(spark, _described, shipping.shipped(spark, series), inputs, types)
    return frame.withColumn("series", found)


def by_volume(series: SeriesState) -> Slicing:
    """Slice into fifths of the series, by their recent mean label."""
    cut = by_ranges("volume", F.col("series.volume"), series.volume_quintiles, is_time=False)
    return cut._replace(name=lambda code: cut.name(code) if code >= 0 else "new series")


async def series_to_draw(rows: DataFrame, cut: Slicing) -> list[int]:
    """The ids of one series from each fifth. An id is a hash, so the least is a random one."""
    ids = await aggregate(
        rows, *(F.min(F.when(cut.code == i, F.col("series.id"))) for i in range(5))
    )
    return [each for each in ids if each is not None]


async def drawn_series(
    rows: DataFrame, schema: Schema, series: SeriesState, ids: list[int], level: float
) -> list[DrawnSeries]:
    """Those series' rows with their intervals at a level, and the labels that came before."""
    numbers: list[Column] = [
        *map(F.col, ("series.at", "label", PREDICTION.name(), *bound_names(level)))
    ]
    names = (F.col(schema.column_of(name)).cast("string") for name in series.names)
    # A whole number has become a double, and is to be shown as it was.
    title = F.concat_ws(", ", *(F.regexp_replace(name, r"^(-?\d+)\.0$", "$1") for name in names))
    own = rows.where(F.col("series.id").isin(ids) & F.col("series.at").isNotNull())
    own = own.select("series.id", title.alias("title"), F.array(*numbers).alias("numbers"))
    place = F.row_number().over(Window.partitionBy("id").orderBy("numbers", "title"))
    found = (
        await collect(own.withColumn("place", place).where(f"place <= {_DRAWN_ROWS}"))
    ).to_pylist()
    by_id: dict[int, list[Any]] = {each: [] for each in ids}
    for row in sorted(found, key=lambda row: row["place"]):
        by_id[row["id"]].append(row)
    return [_with_past(series, own) for own in by_id.values() if own]


def _with_past(series: SeriesState, rows: list[dict[str, Any]]) -> DrawnSeries:
    labels, steps = series.labels, series.config.reader.steps
    numbers = np.array([row["numbers"] for row in rows], float)
    place, (first, last) = labels.places(np.array([rows[0]["id"]])), steps.of(numbers[[0, -1], 0])
    (stop,) = labels.stops_at(place, np.array([first - 1]))
    length = min(max(_PAST_FACTOR * (last - first + 1), _LEAST_PAST), _PAST_FACTOR * _DRAWN_ROWS)
    past = slice(max(labels.starts[place[0]], stop - length), stop)
    earlier = np.column_stack([steps.times(labels.steps[past]), labels.labels[past]])
    return DrawnSeries(rows[0]["title"], steps.is_calendar, earlier.tolist(), numbers.tolist())


def _described(series: SeriesState, batch: Batch) -> dict[str, np.ndarray]:
    rows = series.config.reader.read(batch.features)
    volumes = np.append(series.volumes, np.nan)[series.labels.places(rows.ids)]
    return {"id": rows.ids, "volume": volumes, "at": rows.times}
