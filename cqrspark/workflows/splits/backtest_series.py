"""A backtest's coverage by how far ahead a row lies, and by how much its series sells."""

from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.calibration import Calibration
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.scored_rows import score_names
from cqrspark.conformal.spark_scores import SparkScores
from cqrspark.progress import log
from cqrspark.report.description import SERIES_SLICES
from cqrspark.spark.aggregates import collect
from cqrspark.transforms.series.baseline import NEW
from cqrspark.transforms.series.state import SeriesState
from cqrspark.workflows.evaluate.slices import Slicing, by_ranges

# These columns of the series stay beside the scores.
SLICED_BY = ("steps_ahead", "volume")
# The horizon is cut into at most so many ranges of steps.
_MOST_RANGES = 7


async def measure_series(
    scores: SparkScores, rule: Rule, calibration: Calibration, series: SeriesState
) -> tuple[float, dict[str, list[dict[str, Any]]]]:
    """The share of the rows whose series was new, and the slices that `facts["backtest"]` shows.

    A slice has its name, its rows, and its coverage at each level.
    """
    levels, is_known = len(calibration.working_levels), F.col("steps_ahead") > NEW
    volume = F.when(is_known, F.col("volume"))
    cuts = [
        _by_steps_ahead(F.when(is_known, F.col("steps_ahead")), series.config.horizon),
        by_ranges("by_volume", volume, series.volume_quintiles, is_time=False),
    ]
    frame, counts = scores.coverage_counts(score_names((*rule.shape, levels)), calibration)
    rows = (await collect(_counted(frame, cuts, counts))).sort_by("code").to_pylist()
    slices = {
        cut.dimension: [
            {
                "slice": cut.name(row["code"]) if row["code"] >= 0 else "new series",
                "rows": row["rows"],
                "coverage": [round(row[f"covered_{i}"] / row["rows"], 6) for i in range(levels)],
            }
            for row in rows
            if row["cut"] == place
        ]
        for place, cut in enumerate(cuts)
    }
    new = sum(row["rows"] for row in rows if row["cut"] == 0 and row["code"] < 0)
    return round(new / scores.rows, 6), slices


def log_series(slices: dict[str, list[dict[str, Any]]], levels: Sequence[float]) -> None:
    """Show what `measure_series` found, at the highest level."""
    for key, own in slices.items():
        shares = "; ".join(f"{each['slice']}: {each['coverage'][-1]:.1%}" for each in own)
        log.info("At %g, by %s: %s", levels[-1], SERIES_SLICES[key], shares)


def _by_steps_ahead(steps: Column, horizon: int) -> Slicing:
    size = -(-horizon // _MOST_RANGES)
    last = -(-horizon // size)
    code = F.when(steps > horizon, last).otherwise(F.floor((steps - 1) / size))

    def name(code: int) -> str:
        first, end = code * size + 1, min((code + 1) * size, horizon)
        return (
            f"over {horizon}" if code == last else f"{first} to {end}" if first < end else f"{end}"
        )

    return Slicing("by_steps_ahead", F.coalesce(code, F.lit(-1)), name)


def _counted(frame: DataFrame, cuts: list[Slicing], counts: list[Column]) -> DataFrame:
    codes = F.posexplode(F.array(*(cut.code.cast("int") for cut in cuts))).alias("cut", "code")
    covered = (count.alias(f"covered_{i}") for i, count in enumerate(counts))
    return frame.select("*", codes).groupBy("cut", "code").agg(F.count("*").alias("rows"), *covered)
