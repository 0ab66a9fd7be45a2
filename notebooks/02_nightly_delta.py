# Databricks notebook source
# MAGIC %md
# MAGIC # Night after night on a Delta table
# MAGIC Fit once, by a backtest. Then each night: check yesterday's intervals, bring the
# MAGIC products up to date, and merge today's into the table.
# MAGIC On Databricks, set `folder` to a directory in a volume.

# COMMAND ----------

import tempfile

from cqrspark import ConformalQuantileModel, ConformalQuantileRegressor
from cqrspark.lake import get_spark, read_table, write_table

spark = get_spark("delta")
folder = tempfile.mkdtemp()
table, model_path = f"{folder}/sales", f"{folder}/model"

# The sales of 500 products. Each has its own size, and rises and falls at its own pace.
sales = (
    spark.range(21_500, numPartitions=2)
    .selectExpr("id", "int(id / 500) day", "id % 500 product", "rand(1) < 0.2 on_offer")
    .selectExpr("*", "(10 + product) * (2 + sin(product + day / (5 + product % 9))) usual")
    .selectExpr("*", "round(usual * if(on_offer, 1.5, 1) * exp(0.1 * randn(2))) sold")
    .drop("usual")
)
write_table(sales, table, format="delta", mode="overwrite")

# COMMAND ----------

estimator = ConformalQuantileRegressor(
    label_col="sold", time_col="day", series_cols="product", horizon=1, key_cols="id"
)
estimator.fit(read_table(spark, table, where="day < 40")).save(model_path, overwrite=True)

# COMMAND ----------

for day in (41, 42):
    model = ConformalQuantileModel.load(model_path)
    yesterday = read_table(spark, table, where=f"day = {day - 1}").frame
    print(f"Day {day - 1}:", model.evaluate(yesterday).verdict)

    model = model.recalibrate(yesterday, adapt=True)
    model.save(model_path, overwrite=True)

    today = read_table(spark, table, where=f"day = {day}")
    scored = model.transform(today.frame.drop(*model.output_cols)).select("id", *model.output_cols)
    write_table(scored, table, mode="merge", source=today, key_cols="id", model_id=model.id)

# COMMAND ----------

print(model)
read_table(spark, table, where="day = 42").frame.show(5)
