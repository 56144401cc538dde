kind: file
path: null  # or a list, for several matrices
normalize: row  # row, spectral, none
directed: true
self_links: drop  # drop, keep

# The other options of sarscore.read_weights; null leaves each to be detected.
values: null  # weight, binary, inverse; by default weight, with a warning for distances or times
flow: null  # source_to_target turns every link round; by default a link from a to b makes b act on a
format: null
columns: null
first_id: null
header: null
skip_rows: null
separator: null
decimal: null
encoding: null
sheet: null
