# Databricks notebook source
# MAGIC %md
# MAGIC # Quick start
# MAGIC Fit, score and check prediction intervals for delivery times. On Databricks, first install
# MAGIC the wheel, as docs/guides/deploying.md shows. Locally, run this file with Python.

# COMMAND ----------

from cqrspark import ConformalQuantileRegressor
from cqrspark.lake import get_spark

spark = get_spark()
deliveries = (
    spark.range(20_000)
    .selectExpr("id", "20 * rand(1) km", "if(rand(2) < 0.3, 'bike', 'van') vehicle", "randn(3) z")
    .selectExpr("*", "10 + if(vehicle = 'bike', 4, 2) * km + (1 + km / 2) * z minutes")
    .drop("z")
)
history, later = deliveries.where("id < 15000"), deliveries.where("id >= 15000")

# COMMAND ----------

estimator = ConformalQuantileRegressor(label_col="minutes", exclude_cols="id", coverage=[0.8, 0.9])
model = estimator.fit(history)
print(model)

# COMMAND ----------

# MAGIC %md Longer trips are less certain, and get wider intervals.

# COMMAND ----------

model.transform(later).show(5)

# COMMAND ----------

# MAGIC %md As a cell's last value, the report shows its page.

# COMMAND ----------

report = model.evaluate(later)
report  # noqa: B018
