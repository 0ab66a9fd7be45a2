"""Everything that runs on Spark, and the Spark-free code that its tasks call."""
