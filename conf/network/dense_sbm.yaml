name: dense_sbm
blocks: 3
growth: 0.5  # degrees grow as n^growth
normalize: row
