"""The last step of a fit: one run of the model, whose scores are cached for exact selection."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.distribution.in_spark import with_draws, with_tied_places
from cqrspark.conformal.distribution.ties import Ties
from cqrspark.conformal.forecast import Forecast
from cqrspark.conformal.rule import Rule
from cqrspark.conformal.spark_scores import CachedScores, score_names
from cqrspark.data.kind import doubles
from cqrspark.fitting.decisions.row_figures import figure_names, row_figures
from cqrspark.progress import step
from cqrspark.settings import Settings
from cqrspark.spark import caching, shipping
from cqrspark.spark.checksum import Part, RowChecksum
from cqrspark.spark.udf import batch_column
from cqrspark.workflows.rows.labelled import LabelledRows


class Forecasting(Protocol):
    def forecast(self, columns: Sequence[Any]) -> Forecast: ...


class _Job(NamedTuple):
    source: Forecasting
    rule: Rule
    figures: list[str]  # that decisions need
    ties: Ties | None


@contextmanager
def scores_of(
    part: Part,
    rows: LabelledRows,
    source: Forecasting,
    inputs: Sequence[str],
    rule: Rule,
    settings: Settings,
    ties: Ties | None = None,
) -> Iterator[CachedScores]:
    """`inputs` are the part's columns that `source` reads. A distribution needs `ties`."""
    names = score_names((*rule.shape, len(settings.coverage)))
    frame = _scored(part, inputs, _Job(source, rule, figure_names(settings), ties), names)
    with step(f"Calibrating on {part.tally.rows:,} rows"), caching.cached(frame) as frame:
        scores = CachedScores.counted(frame, names, part)
        if ties and ties.spans.size:
            scores = replace(scores, frame=with_tied_places(frame))
        keys_recur = settings.keys_recur(feature.name for feature in rows.features)
        yield replace(scores, counts=replace(scores.counts, keys_recur=keys_recur))
        if not caching.is_cached(frame):
            part.confirm(RowChecksum.of(part.frame))


def _scored(part: Part, inputs: Sequence[str], job: _Job, names: np.ndarray) -> DataFrame:
    frame = with_draws(part.frame, job.ties)
    handle = shipping.shipped(frame.sparkSession, job)
    outputs = dict.fromkeys([*names.flat, *job.figures], "double")
    outputs |= dict.fromkeys(["flat", "outside"], "boolean")
    columns = [F.col(name) for name in (*inputs, "label", *(["draw"] if job.ties else []))]
    result = batch_column(frame.sparkSession, _conformity, handle, columns, outputs)
    # Joining on a number takes under half the time of joining on the group's text.
    by = ["group", "group_hash"] if "group" in frame.columns else []
    frame = frame.withColumn("group_hash", F.xxhash64("group")) if by else frame
    has_keys = (
        (by or "bundle" in frame.columns)
        and "key" in frame.columns
        and part.independent != part.tally.rows
    )
    kept = [*by, *(["key"] if has_keys else []), "hash"]
    kept += ["window", "time"] if "window" in frame.columns else []
    kept += ["draw"] if job.ties else []
    kept += ["weight"] if "weight" in frame.columns else []
    kept += ["bundle", "label"] if "bundle" in frame.columns else []
    scores = frame.select(*kept, (F.col("label") < 0).alias("negative"), result.alias("result"))
    return scores.select(*kept, "negative", "result.*")


def _conformity(job: _Job, columns: list[Any]) -> dict[str, np.ndarray]:
    draws = doubles(columns.pop()) if job.ties else None
    label = doubles(columns.pop())
    band, _, curve, limits = forecast = job.source.forecast(columns)
    scores = job.rule.conformity(band, label, limits)
    named = {name: scores[place] for place, name in np.ndenumerate(score_names(scores.shape[:3]))}
    if curve:
        named |= row_figures(job.figures, forecast, job.rule, label, job.ties, draws)
    is_outside = (limits.clip(label) != label) | (label > job.rule.highest)
    if not job.rule.never_negative:  # that limit gives way to a negative label
        is_outside |= label < job.rule.lowest
    return {**named, "flat": job.rule.score.flat(band), "outside": is_outside}
