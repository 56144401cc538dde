name: skewed
df: 4.0  # of the chi-squared distribution
