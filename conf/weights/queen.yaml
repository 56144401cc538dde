kind: contiguity
rule: queen
snap: null  # borders at most this far apart meet; by default only rounding is allowed for
path: null  # a table or map to build from, if not the data
id: null  # its column of ids, if not data.id
by_period: false  # in a panel, build one matrix for each period
normalize: row  # row, spectral, none
