# Tonight's rows of a Delta table get their interval columns, in place.
#   spark-submit jobs/score.py --config conf/nightly.yaml --where "day = '2026-01-31'"
# Running a night again, or an older one, refreshes its rows and no others.

input: main.sales.orders            # a catalog table; a path works too
model: /Volumes/main/sales/models/delivery

mode: merge                         # write the new columns back into the input
key_cols: [order_id]                # null or duplicate keys are refused before any write

# To write another table, put these lines in place of `mode: merge`, and pass the night's condition
# to both --where and --set replace_where=
# mode: overwrite
# output: main.sales.order_intervals
# partition_by: [day]
# keys_only: true
