"""What the distribution needs of Spark: the commonest labels, and a draw for each row."""

from pyspark.sql import Column, Window
from pyspark.sql import functions as F

from cqrspark.conformal.outputs.distribution.ties import LOOKED_AT, Ties
from cqrspark.data.kind import doubles
from cqrspark.spark.aggregates import collect
from cqrspark.spark.checksum import Part

# Multiples of this number lie evenly around a circle, however many there are.
_GOLDEN = (5**0.5 - 1) / 2


async def ties_in(part: Part) -> Ties:
    """The values that many of the part's labels share."""
    counted = part.frame.groupBy("label").count()
    table = await collect(counted.orderBy(F.desc("count"), F.xxhash64("label")).limit(LOOKED_AT))
    return Ties.of(doubles(table["label"]), doubles(table["count"]), part.rows)


def draw_column(ties: Ties) -> Column:
    """A uniform draw that depends on a row's content. Identical rows get evenly spread ones."""
    draw = F.shiftrightunsigned(F.xxhash64("hash"), 11) / 2.0**53
    if ties.spans.size:
        draw += F.row_number().over(Window.partitionBy("hash").orderBy("hash")) * _GOLDEN
    return draw % 1
