name: heavy_tailed
df: 6.0  # of Student's t
