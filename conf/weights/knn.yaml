kind: knn
k: ???
coordinates: null  # [x,y] or [longitude,latitude]; null takes the centroids of a map
lonlat: null  # whether the coordinates are degrees
power: 0.0  # a link weighs its distance to the power -power
path: null  # a table or map to build from, if not the data
id: null  # its column of ids, if not data.id
by_period: false  # in a panel, build one matrix for each period
normalize: row  # row, spectral, none
