# Databricks notebook source
# MAGIC %md
# MAGIC # Night after night on a Delta table
# MAGIC Each night: check yesterday's intervals, recalibrate, and merge today's into the table.
# MAGIC On Databricks, set `folder` to a directory in a volume.

# COMMAND ----------

import tempfile

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor
from cqrspark.lake import get_spark, read_table, write_table

spark = get_spark("delta")
folder = tempfile.mkdtemp()
table, model_path = f"{folder}/orders", f"{folder}/model"

# From day 11 on, deliveries are twice as erratic.
orders = (
    spark.range(14_000, numPartitions=2)
    .selectExpr("id", "int(id / 1000) day", "20 * rand(1) km", "randn(2) z")
    .selectExpr("*", "10 + 2 * km + if(day < 11, 1, 2) * (1 + km / 2) * z minutes")
    .drop("z")
)
write_table(orders, table, format="delta", mode="overwrite")

# COMMAND ----------

estimator = ConformalQuantileRegressor(label_col="minutes", feature_cols="km", time_col="day")
estimator.fit(read_table(spark, table, where="day < 10")).save(model_path, overwrite=True)

# COMMAND ----------

for day in (11, 12, 13):
    model = ConformalQuantileModel.load(model_path)
    yesterday = read_table(spark, table, where=f"day = {day - 1}").frame
    print(f"Day {day - 1}:", model.evaluate(yesterday).verdict)

    model = model.recalibrate(yesterday)
    model.save(model_path, overwrite=True)

    today = read_table(spark, table, where=f"day = {day}")
    scored = model.transform(today.frame.drop(*model.output_cols)).select("id", *model.output_cols)
    write_table(scored, table, mode="merge", source=today, key_cols="id", model_id=model.id)

# COMMAND ----------

print(model)
read_table(spark, table, where="day = 13").frame.show(5)
