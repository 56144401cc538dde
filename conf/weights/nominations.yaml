kind: nominations
columns: ???  # first choice first
key: null  # the column that nominations refer to, if not the id
within: null  # a column, such as the school, that nominations stay inside
rank_weights: null
unknown: raise  # raise, drop
path: null  # a table or map to build from, if not the data
id: null  # its column of ids, if not data.id
by_period: false  # in a panel, build one matrix for each period
normalize: row  # row, spectral, none
