# Arrival delays of the flights that left New York in 2013 (the nycflights13 data, CC0).
# `make demo` fetches the file and runs: cqrspark run conf/flights.yaml
# Paths are relative to where the command runs. docs/reference/settings.md explains the settings.

input: out/flights.csv.zip
label_col: arr_delay
# These two are known only after landing, and would give the label away.
exclude_cols: [arr_time, air_time]

# Learn from January to November, and score December.
time_col: time_hour
where: month <= 11
score_where: month = 12

coverage: 0.9          # or a list, such as [0.8, 0.9, 0.99]
test_fraction: 0.1     # the latest rows of the history, on which the report is made

model: out/flights/model
report: out/flights/report
output: out/flights/scored
mode: overwrite        # the old output goes only once the new one is whole
