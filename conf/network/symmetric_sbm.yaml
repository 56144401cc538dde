name: symmetric_sbm
blocks: 3
within: 10.0
between: 5.0
normalize: spectral  # keeps W symmetric
