example: null  # a bundled example's name, in place of a path
path: null
id: null  # the column that the weights' ids refer to
time: null  # the column of periods, which makes a panel

# The options of sarscore.read_table; null leaves each to be detected.
separator: null
decimal: null
encoding: null
header: null
skip_rows: null
sheet: null
layer: null
na_values: null
format: null
