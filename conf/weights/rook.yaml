kind: contiguity
rule: rook
path: null  # a table or map to build from, if not the data
id: null  # its column of ids, if not data.id
normalize: row  # row, spectral, none
