kind: contiguity
rule: queen
path: null  # a table or map to build from, if not the data
id: null  # its column of ids, if not data.id
by_period: false  # in a panel, build one matrix for each period
normalize: row  # row, spectral, none
