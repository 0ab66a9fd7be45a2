# Arrival delays of the flights that left New York in 2013 (the nycflights13 data, CC0).
# `make demo` fetches the file and runs: cqrspark run conf/flights.yaml
# Paths are relative to where the command runs. docs/settings.md explains the settings.

input: out/flights.csv.zip
label_col: arr_delay
# These two are known only after landing, and would give the label away.
exclude_cols: [arr_time, air_time]

coverage: 0.9          # or a list, such as [0.8, 0.9, 0.99]
test_fraction: 0.2     # rows kept from the model, to measure its coverage

model: out/flights/model
report: out/flights/report
output: out/flights/scored
mode: overwrite        # the old output goes only once the new one is whole
