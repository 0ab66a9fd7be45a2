"""Series, such as a store's product. Each keeps its recent labels, and is forecast from them.

    rows ─ reader.py ─► labels.py ─ summary.py, kin.py, prior.py ─► columns.py ─► the learner
           ids, steps   the state   what was known at an origin     a row's columns

A fit starts in `history.py`. There `choosing.py` makes the `SeriesConfig` of `config.py`, and
`in_spark.py` runs the line above on the whole history. `state.py` is what a model stores, and
`update.py` what a batch does to it. `baseline.py` and `transform.py` put the label into its series'
own unit, so that all series share one learner.
"""
