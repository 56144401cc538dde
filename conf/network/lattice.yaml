name: lattice
contiguity: rook  # or queen
normalize: row
