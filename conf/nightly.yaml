# The whole night: judge the earlier intervals, recalibrate or refit, and score the day ahead.
#   cqrspark nightly conf/nightly.yaml
#   spark-submit jobs/nightly.py conf/nightly.yaml --as-of 2026-01-31
# The first night fits the model. Any night can be run again. docs/reference/nightly.md has the rules.

input: main.sales.orders            # a catalog table; a path works too
label_col: minutes
time_col: day
key_cols: [order_id]                # by these a row's interval finds its label
horizon: 1 day                      # rows from as_of until this much later are scored

model: /Volumes/main/sales/models/delivery
output: main.sales.order_intervals  # without this line, the intervals are merged into the input
history: main.sales.order_interval_history
report: /Volumes/main/sales/reports/delivery

gate: true                          # write nothing if tonight's features are broken
