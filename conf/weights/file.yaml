kind: file
path: null  # or a list, for several matrices
normalize: row  # row, spectral, none
directed: true
self_links: drop  # drop, keep

# The other options of sarscore.read_weights; null leaves each to be detected.
format: null
columns: null
first_id: null
header: null
skip_rows: null
separator: null
decimal: null
encoding: null
sheet: null
