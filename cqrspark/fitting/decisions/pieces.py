"""Keeping pieces of bundles from calibrating totals. A day's error says little of a week's."""

from collections.abc import Callable

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from cqrspark.conformal.bundle_sizes import BundleSizes
from cqrspark.errors import DataError
from cqrspark.progress import log


def sizes_in(every: DataFrame) -> BundleSizes:
    sizes = every.where("bundle IS NOT NULL").groupBy("bundle").agg(F.count("*").alias("rows"))
    return BundleSizes.of(*np.array(sorted(sizes.groupBy("rows").count().collect()), float).T)


def without_pieces(
    bundles: DataFrame, sizes: BundleSizes | None, are_enough: Callable[[int], bool], is_batch: bool
) -> DataFrame:
    """The bundles that may calibrate, by their `rows`.

    Args:
        sizes: Those of the history. Without them, only bundles that all have one row are pieces.
        are_enough: Whether so many bundles can calibrate.
        is_batch: Raise `DataError` if too few are known to be whole. A fit has no earlier
            corrections to keep, and takes what there is.
    """
    fewest = sizes.fewest if sizes else 2
    count, short = bundles.agg(F.count("*"), F.count_if(F.col("rows") < fewest)).collect()[0]
    if not (short and (sizes.has_pieces(short, count) if sizes else short == count)):
        return bundles
    if sizes and sizes.is_regular and are_enough(count - short):
        log.info("%s bundles have too few rows to be whole, and serve no total", f"{short:,}")
        return bundles.where(F.col("rows") >= fewest)
    if not is_batch:
        return bundles
    raise DataError(
        f"{short:,} of these {count:,} bundles have fewer rows than most of the history's had, so "
        "they seem to be pieces. To renew the totals, recalibrate on whole bundles."
    )
