# Databricks notebook source
# MAGIC %md
# MAGIC # Night after night on a Delta table
# MAGIC One call is a whole night. The first fits a model. Each later one judges the earlier
# MAGIC intervals, brings the products up to date, and merges the day's intervals into the table.
# MAGIC On Databricks, set `folder` to a directory in a volume.

# COMMAND ----------

import tempfile

import cqrspark
from cqrspark.lake import get_spark, read_table, write_table

spark = get_spark("delta")
folder = tempfile.mkdtemp()

# The sales of 500 products. Each has its own size, and rises and falls at its own pace.
sales = (
    spark.range(21_000, numPartitions=2)
    .selectExpr("int(id / 500) day", "id % 500 product", "rand(1) < 0.2 on_offer")
    .selectExpr("*", "(10 + product) * (2 + sin(product + day / (5 + product % 9))) usual")
    .selectExpr("*", "round(usual * if(on_offer, 1.5, 1) * exp(0.1 * randn(2))) sold")
    .drop("usual")
)
write_table(sales, f"{folder}/sales", format="delta")

# COMMAND ----------

settings = {
    "input": f"{folder}/sales",
    "label_col": "sold",
    "time_col": "day",
    "series_cols": "product",
    "horizon": 1,
    "model": f"{folder}/model",
    "history": f"{folder}/history",
    "output_format": "delta",
    "report": f"{folder}/report",
}
# The days are numbered here. With dates, `as_of` is today unless you give it.
for day in (40, 41):
    night = cqrspark.nightly(as_of=day, **settings)
    print(night)

# COMMAND ----------

# A job that runs this notebook fails here, and so sends its alert.
assert night.passed, night.alerts
read_table(spark, f"{folder}/sales", where="day = 41").frame.show(5)

# COMMAND ----------

night  # noqa: B018 (a notebook shows the page of all the nights)
