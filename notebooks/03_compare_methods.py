# Databricks notebook source
# MAGIC %md
# MAGIC # Which method, which learner, and how many rows to train on?
# MAGIC The study of Sesia and Candès (2019), with the two older methods as baselines.
# MAGIC Put your own table in place of this one, whose noise is skewed and grows with `x`.

# COMMAND ----------

import io

from matplotlib import pyplot

from cqrspark import compare
from cqrspark.lake import get_spark

table = (
    get_spark()
    .range(4000)
    .selectExpr("rand(1) x", "-ln(rand(2)) noise")
    .selectExpr("x", "sin(6 * x) + (0.1 + x) * noise y")
)

# COMMAND ----------

comparison = compare(table, label_col="y", learners=["boosting", "linear"], splits=3)
print(comparison)

# COMMAND ----------

figure, axes = pyplot.subplots(figsize=(9, 9))
axes.imshow(pyplot.imread(io.BytesIO(comparison.plot())))
axes.axis("off")
