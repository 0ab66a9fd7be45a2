"""Series, such as a store's product. Each keeps its recent labels, and is forecast from them.

    rows ─ reader.py ─► labels.py ─ summary.py, kin.py, prior.py ─► columns.py ─► the learner
           ids, steps   the state   what was known at an origin     a row's columns

`choosing.py` makes the `SeriesConfig` of `config.py`, and `state.py` is what a model stores.
`in_spark.py` has Spark do the same for a whole history. `baseline.py` and `transform.py` put the
label into its series' own unit, so that all series share one learner.
"""
