"""Running work on Spark: shared queries, caches, UDFs, selection, and what differs by version."""
