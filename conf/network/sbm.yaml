name: sbm
blocks: 3
within: 10.0  # probability within / n inside a block
between: 5.0  # probability between / n^1.1 across blocks
normalize: row
