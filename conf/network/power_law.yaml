name: power_law
degree: 5.0
exponent: 2.5  # P(k followers) falls as k^-exponent
normalize: row
